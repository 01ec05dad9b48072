"""The process that sends and counts numbered packets for all of a lab's probes.

It reads one JSON command a line and answers each. Its sockets are opened inside the hosts' namespaces, and
it writes whole frames, so a probe can fit any match and takes no port from the user's programs. Arrival
times are the kernel's, so this process's own delays in reading do not count as gaps.
"""

import heapq
import json
import os
import select
import socket
import struct
import sys
import time
from array import array
from bisect import bisect
from collections import Counter
from contextlib import suppress
from itertools import count
from typing import Any

from emulation.frames import TRAILER, Frames, announcement, read_trailer
from emulation.system import network_namespace

READ_EVERY_S = 0.01
OVERDUE_S = 0.5
DELAY_BINS_PER_MS = 10
MOST_BEHIND_S = 0.05
"""A sender that was held up for longer skips ahead: catching up would be a burst above its rate."""
_ETH_P_IP, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 0x0800, 32, 33, 35
_NO_ARRIVAL: tuple[float | None, str | None] = (None, None)
_TIMESPEC = struct.Struct("ll")


class Stream:
    """One probe's sender and its counts."""

    def __init__(self, port: socket.socket, frames: Frames) -> None:
        self.port = port
        self.frames = frames
        self.interval_s = 0.0
        self.turn = 0
        self.seen = bytearray()
        self.sent_at = array("d")
        self.delays: Counter[int] = Counter()
        self.duplicates = 0
        self.first_sent = self.last_sent = self.last_arrival = self.longest_gap_s = 0.0

    def send(self) -> None:
        self.last_sent = time.time()
        self.first_sent = self.first_sent or self.last_sent
        with suppress(OSError):  # a host whose link is down loses the packet
            self.port.send(self.frames.numbered(len(self.seen)))
        self.seen.append(0)
        self.sent_at.append(self.last_sent)

    def arrive(self, number: int, at: float) -> None:
        if number >= len(self.seen) or self.seen[number]:
            self.duplicates += 1
            return
        self.seen[number] = 1
        self.delays[round((at - self.sent_at[number]) * 1000 * DELAY_BINS_PER_MS)] += 1
        since = self.last_arrival or (self.first_sent if number else at)
        self.longest_gap_s = max(self.longest_gap_s, at - since)
        self.last_arrival = at

    def counts(self) -> dict[str, Any]:
        silent_end_s = (
            0.0 if self.seen[-1:] == b"\1" else self.last_sent - (self.last_arrival or self.first_sent)
        )
        return {
            "sent": len(self.seen),
            "received": self.seen.count(1),
            "duplicates": self.duplicates,
            "overdue": self.seen.count(0, 0, bisect(self.sent_at, time.time() - OVERDUE_S)),
            "frame_bytes": self.frames.size,
            "seconds": self.last_sent - self.first_sent + self.interval_s,
            "longest_gap_ms": 1000 * max(self.longest_gap_s, silent_end_s),
            "delay_ms": self._delay_ms(0.5),
            "longest_delay_ms": self._delay_ms(1.0),
        }

    def _delay_ms(self, quantile: float) -> float | None:
        left = quantile * self.delays.total()
        for delay in sorted(self.delays):
            if (left := left - self.delays[delay]) <= 0:
                return delay / DELAY_BINS_PER_MS
        return None


class LoggedStream:
    """A sender that keeps each packet's times until they are taken, and so can run for any length of time.

    With `anywhere`, a packet has arrived once any host has seen it.
    """

    def __init__(self, port: socket.socket, frames: Frames, anywhere: bool) -> None:
        self.port = port
        self.frames = frames
        self.anywhere = anywhere
        self.interval_s = 0.0
        self.turn = 0
        self._taken = 0
        self._sent_at = array("d")
        self._arrivals: dict[int, tuple[Any, str | None]] = {}

    def send(self) -> None:
        self._sent_at.append(time.time())
        with suppress(OSError):  # a host whose link is down loses the packet
            self.port.send(self.frames.numbered(self._taken + len(self._sent_at) - 1))

    def arrive(self, number: int, at: float, interface: str) -> None:
        if number >= self._taken or self.anywhere:
            self._arrivals.setdefault(number, (at, interface))

    def take(self, before: float) -> list[tuple[int, float, float | None, str | None]]:
        """Hand over and forget the packets sent before a time: number, sent, arrived, and where.

        With `anywhere`, a packet that arrived after it was taken comes again, as if sent at its arrival.
        """
        stragglers = sorted(number for number in self._arrivals if number < self._taken)
        sent = [(number, self._arrivals[number][0]) for number in stragglers]
        due = bisect(self._sent_at, before)
        sent += enumerate(self._sent_at[:due], self._taken)
        del self._sent_at[:due]
        self._taken += due
        return [(number, at, *self._arrivals.pop(number, _NO_ARRIVAL)) for number, at in sent]


class Agent:
    def __init__(self) -> None:
        self.streams: dict[int, Stream | LoggedStream] = {}
        self._ports: dict[int, socket.socket] = {}
        self._listeners: dict[int, socket.socket] = {}
        self._sinks: dict[int, socket.socket] = {}
        self._due: list[tuple[float, int, int]] = []
        self._turns = count(1)

    def announce(self, host: dict[str, Any]) -> None:
        self._port(host).send(announcement(host))

    def listen(self, host: dict[str, Any]) -> None:
        if host["pid"] not in self._listeners:
            with network_namespace(f"/proc/{host['pid']}/ns/net"):
                listener = self._listeners[host["pid"]] = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
                with suppress(PermissionError):
                    listener.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 16 << 20)
                listener.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
                listener.bind((host["interface"], _ETH_P_IP))
                listener.setblocking(False)

    def start(
        self,
        probe: int,
        src: dict[str, Any],
        dst: dict[str, Any],
        mbps: float,
        logged: bool = False,
        anywhere: bool = False,
        **shape: Any,
    ) -> None:
        frames = Frames(probe, src, dst, **shape)
        self.listen(dst)
        with network_namespace(f"/proc/{dst['pid']}/ns/net"):
            if frames.protocol == "udp":  # so that the host does not answer "port unreachable"
                sink = self._sinks[probe] = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
                sink.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
                with suppress(OSError):
                    sink.bind((dst["ip"], frames.dst_port))
        port = self._port(src)
        self.streams[probe] = LoggedStream(port, frames, anywhere) if logged else Stream(port, frames)
        self.rate(probe, mbps)

    def rate(self, probe: int, mbps: float) -> None:
        """A rate of zero stops the sender."""
        stream = self.streams[probe]
        stream.turn = next(self._turns)
        if mbps:
            stream.interval_s = stream.frames.size * 8 / (mbps * 1e6)
            heapq.heappush(self._due, (time.monotonic(), stream.turn, probe))

    def counts(self, probe: int) -> dict[str, Any]:
        self._receive()
        stream = self.streams[probe]
        assert isinstance(stream, Stream)
        return stream.counts()

    def take(self, probe: int, before: float) -> list[tuple[int, float, float | None, str | None]]:
        self._receive()
        stream = self.streams[probe]
        assert isinstance(stream, LoggedStream)
        return stream.take(before)

    def forget(self, probe: int) -> None:
        del self.streams[probe]
        if sink := self._sinks.pop(probe, None):
            sink.close()

    def serve(self) -> None:
        """Until standard input ends, which it also does when the lab is killed."""
        pending, next_read = b"", 0.0
        while True:
            now = time.monotonic()
            self._send(now)
            if now >= next_read:
                self._receive()
                next_read = now + READ_EVERY_S
            wake = min(self._due[0][0], next_read) if self._due else now + 0.1
            if select.select([sys.stdin], [], [], max(wake - time.monotonic(), 0.0002))[0]:
                if not (chunk := os.read(sys.stdin.fileno(), 65536)):
                    return
                *lines, pending = (pending + chunk).split(b"\n")
                for line in lines:
                    command, arguments = json.loads(line)
                    print(json.dumps(getattr(self, command)(**arguments)), flush=True)

    def _port(self, host: dict[str, Any]) -> socket.socket:
        if host["pid"] not in self._ports:
            with network_namespace(f"/proc/{host['pid']}/ns/net"):
                port = self._ports[host["pid"]] = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
                with suppress(PermissionError):  # on the kernel datapath, queued packets count against it
                    port.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 64 << 20)
                port.bind((host["interface"], 0))
        return self._ports[host["pid"]]

    def _send(self, now: float) -> None:
        while self._due and self._due[0][0] <= now:
            due, turn, probe = heapq.heappop(self._due)
            stream = self.streams.get(probe)
            if stream and stream.turn == turn:
                stream.send()
                heapq.heappush(self._due, (max(due, now - MOST_BEHIND_S) + stream.interval_s, turn, probe))

    def _receive(self) -> None:
        for listener in self._listeners.values():
            with suppress(OSError):  # nothing more to read, or the interface is down
                while True:
                    frame, extras, _, address = listener.recvmsg(2048, 64)
                    probe, number = read_trailer(frame[-TRAILER.size :])
                    if not (stream := self.streams.get(probe)):
                        continue
                    seconds, nanoseconds = _TIMESPEC.unpack(extras[0][2])
                    at, interface = seconds + nanoseconds / 1e9, address[0]
                    delivered = (interface, frame[:6]) == (stream.frames.dst_interface, stream.frames.dst_mac)
                    if isinstance(stream, Stream):
                        if delivered:
                            stream.arrive(number, at)
                    elif delivered or stream.anywhere:
                        stream.arrive(number, at, interface)


if __name__ == "__main__":
    Agent().serve()
