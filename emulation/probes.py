"""Streams of numbered packets, which measure loss, rate and the longest gap."""

import json
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

from emulation.fabric import Host
from emulation.frames import LARGEST_BYTES, SMALLEST_BYTES
from emulation.system import LabError, favour

PACKETS_PER_S = 500
"""Slow probes use smaller frames to keep this rate, so that a gap of a few milliseconds shows."""
QUIET_S = 0.3


@dataclass(frozen=True)
class Measurement:
    """Counts are packets, and rates count whole Ethernet frames. A gap is the time between two arrivals."""

    sent: int
    received: int
    duplicates: int
    frame_bytes: int
    seconds: float
    longest_gap_ms: float
    delay_ms: float | None = None
    """The median one-way delay."""
    longest_delay_ms: float | None = None
    overdue: int = 0
    """Of the packets lost so far, those that can no longer be on their way."""

    @property
    def lost(self) -> int:
        return self.sent - self.received

    @property
    def sent_mbps(self) -> float:
        return self._mbps(self.sent)

    @property
    def delivered_mbps(self) -> float:
        return self._mbps(self.received)

    def describe(self) -> dict[str, Any]:
        return {
            "sent": self.sent,
            "lost": self.lost,
            "delivered": self.received,
            "sent_mbps": round(self.sent_mbps, 4),
            "delivered_mbps": round(self.delivered_mbps, 4),
            "longest_gap_ms": round(self.longest_gap_ms, 1),
            "delay_ms": self.delay_ms,
            "longest_delay_ms": self.longest_delay_ms,
        }

    def _mbps(self, packets: int) -> float:
        return packets * self.frame_bytes * 8 / 1e6 / self.seconds if self.seconds else 0.0


NOTHING = Measurement(0, 0, 0, 0, 0.0, 0.0)


class Probe:
    """A running stream. As a context manager it stops at the end of the block; then read `result`."""

    def __init__(self, traffic: "Traffic", number: int) -> None:
        self._traffic = traffic
        self._number = number
        self._result: Measurement | None = None

    def __enter__(self) -> "Probe":
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    @property
    def result(self) -> Measurement:
        """The final counts or, while it runs, those so far, in which packets on their way count as lost."""
        return self._result or Measurement(**self._traffic.call("counts", probe=self._number))

    def set_rate(self, mbps: float) -> None:
        self._traffic.call("rate", probe=self._number, mbps=mbps)

    def stop(self) -> Measurement:
        """Stop sending, and wait until every packet is in or none has come for a while."""
        if self._result is None:
            self.set_rate(0)
            latest, changed = self.result, time.monotonic()
            while latest.lost and time.monotonic() - changed < QUIET_S:
                time.sleep(0.01)
                earlier, latest = latest, self.result
                if latest.received > earlier.received:
                    changed = time.monotonic()
            self._result = latest
            self.discard()
        return self._result

    def discard(self) -> None:
        """Stop sending at once, for a stream whose counts are of no interest."""
        self._traffic.call("forget", probe=self._number)
        self._traffic.running.remove(self)


class LoggedProbe:
    """A running stream that gives each packet's times in place of totals."""

    def __init__(self, traffic: "Traffic", number: int) -> None:
        self._traffic = traffic
        self._number = number

    def set_rate(self, mbps: float) -> None:
        self._traffic.call("rate", probe=self._number, mbps=mbps)

    def take(self, before: float) -> list[list[Any]]:
        """The packets sent before a `time.time()`, each once: number, sent, arrived, and on which interface.

        The last two are None for a packet that has not arrived.
        """
        return self._traffic.call("take", probe=self._number, before=before)

    def discard(self) -> None:
        self._traffic.call("forget", probe=self._number)


class Traffic:
    """The lab's end of the probe agent. Safe to use from several threads."""

    def __init__(self, env: Mapping[str, str]) -> None:
        self.running: list[Probe] = []
        self._numbers = count(1)
        self._lock = threading.Lock()
        self._agent = subprocess.Popen(
            [sys.executable, "-m", "emulation.probe_agent"],
            cwd=Path(__file__).parent.parent,
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.pid = self._agent.pid
        favour(self.pid)

    def start(
        self,
        src: Host,
        dst: Host,
        mbps: float,
        match: Mapping[str, Any],
        frame_bytes: int | None,
        connections: int,
    ) -> Probe:
        number = self._start(src, dst, mbps, match, frame_bytes, connections)
        self.running.append(probe := Probe(self, number))
        return probe

    def start_logged(
        self,
        src: Host,
        dst: Host,
        mbps: float,
        match: Mapping[str, Any],
        frame_bytes: int,
        connections: int = 1,
        anywhere: bool = False,
    ) -> LoggedProbe:
        """With `anywhere`, a packet counts as arrived at any host that `listen` has been called for."""
        number = self._start(src, dst, mbps, match, frame_bytes, connections, logged=True, anywhere=anywhere)
        return LoggedProbe(self, number)

    def listen(self, host: Host) -> None:
        self.call("listen", host=_plain(host))

    def _start(
        self,
        src: Host,
        dst: Host,
        mbps: float,
        match: Mapping[str, Any],
        frame_bytes: int | None,
        connections: int,
        **logging: bool,
    ) -> int:
        size = frame_bytes or round(mbps * 1e6 / 8 / PACKETS_PER_S)
        shape = {
            "match": dict(match),
            "size": min(max(size, SMALLEST_BYTES), LARGEST_BYTES),
            "connections": connections,
        }
        number = next(self._numbers)
        self.call("start", probe=number, src=_plain(src), dst=_plain(dst), mbps=mbps, **shape, **logging)
        return number

    def announce(self, host: Host) -> None:
        self.call("announce", host=_plain(host))

    def stop_all(self) -> None:
        for probe in self.running:
            probe.set_rate(0)
        for probe in list(self.running):
            probe.stop()

    def call(self, command: str, **arguments: Any) -> Any:
        assert self._agent.stdin
        assert self._agent.stdout
        with self._lock:
            try:
                print(json.dumps([command, arguments]), file=self._agent.stdin, flush=True)
                return json.loads(self._agent.stdout.readline())
            except (OSError, ValueError):
                raise LabError("the process that sends the probes has stopped") from None

    def reap(self) -> None:
        """Collect the agent, once the workspace has ended it."""
        with suppress(OSError, ValueError):
            self._agent.communicate()


def _plain(host: Host) -> dict[str, Any]:
    return {**asdict(host), "interface": host.interface}
