"""Link delay in userspace, for kernels that have no netem.

nftables turns what a switch sends on a link into a tap device. A process reads it there, holds it for the
link's delay, and sends it on the link again with a mark that lets it pass. The cable, its carrier and its
shaper stay as they are.
"""

import fcntl
import heapq
import json
import os
import re
import select
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from emulation.functions.instance import MTU, raise_quietly
from emulation.system import LabError, favour, run, succeeds
from emulation.workspace import ROOT, Workspace

_MARK = 0x5F10
_TUNSETIFF, _TAP_WITHOUT_HEADER, _SO_SNDBUFFORCE = 0x400454CA, 0x1002, 32
_BATCH = 64
_MOST_HELD = 100_000


class Delays:
    """Delays what leaves each of the interfaces by its milliseconds. Raises LabError."""

    def __init__(self, delays_ms: Mapping[str, float], workspace: Workspace) -> None:
        self._table = f"steadyflow{workspace.number}"
        links = [
            (interface, f"dl{workspace.number & 0xFFFFFF:06x}-{index}", delay_ms)
            for index, (interface, delay_ms) in enumerate(delays_ms.items())
            if delay_ms
        ]
        self._process = subprocess.Popen(
            [sys.executable, "-m", "emulation.delay"],
            cwd=Path(__file__).parent.parent,
            env=workspace.env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        favour(self._process.pid)
        assert self._process.stdin
        assert self._process.stdout
        try:
            print(json.dumps(links), file=self._process.stdin, flush=True)
            if not self._process.stdout.readline():
                raise LabError("its process could not make tap devices")
            _remove_tables_of_dead_labs()
            chains = "".join(
                f'chain {tap} {{ type filter hook egress device "{interface}" priority 0; '
                f'meta mark != {_MARK} fwd to "{tap}"; }}\n'
                for interface, tap, _ in links
            )
            run("nft", "-f", "-", stdin=f"table netdev {self._table} {{\n{chains}}}\n")
        except (LabError, OSError) as error:
            self.close()
            raise LabError(f"userspace delay needs /dev/net/tun, nftables and Linux 5.16: {error}") from None

    def close(self) -> None:
        succeeds("nft", "delete", "table", "netdev", self._table)
        self._process.kill()
        self._process.communicate()


def _remove_tables_of_dead_labs() -> None:
    for number in re.findall(r"^table netdev steadyflow(\d+)$", run("nft", "list", "tables"), re.MULTILINE):
        if not (ROOT / number).exists():
            succeeds("nft", "delete", "table", "netdev", f"steadyflow{number}")


def _open_link(interface: str, tap: str) -> tuple[int, socket.socket]:
    reader = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(reader, _TUNSETIFF, struct.pack("16sH22x", tap.encode(), _TAP_WITHOUT_HEADER))
    run("ip", "link", "set", tap, "mtu", MTU, "txqueuelen", 10_000)
    raise_quietly(tap)
    sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, _MARK)
    sender.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 32 << 20)
    sender.bind((interface, 0))
    sender.setblocking(False)
    return reader, sender


def _relay() -> None:
    """Until standard input ends, which it also does when the lab is killed."""
    links, taps = {}, select.epoll()
    for interface, tap, delay_ms in json.loads(sys.stdin.readline()):
        reader, sender = _open_link(interface, tap)
        links[reader] = sender, delay_ms / 1000
        taps.register(reader, select.EPOLLIN)
    print(flush=True)
    held: list[tuple[float, int, socket.socket, bytes]] = []
    turns = count()
    # `select` waits to the microsecond, and `epoll` only to the millisecond.
    while sys.stdin not in select.select([taps, sys.stdin], [], [], _wait_s(held))[0]:
        for reader, _ in taps.poll(0):
            sender, delay_s = links[reader]
            with suppress(BlockingIOError):
                for _ in range(_BATCH):
                    frame = os.read(reader, 2048)
                    if len(held) < _MOST_HELD:
                        heapq.heappush(held, (time.monotonic() + delay_s, next(turns), sender, frame))
        now = time.monotonic()
        while held and held[0][0] <= now:
            _, _, sender, frame = heapq.heappop(held)
            with suppress(OSError):  # the link is down, or its queue is full
                sender.send(frame)


def _wait_s(held: list[tuple[float, int, socket.socket, bytes]]) -> float | None:
    return max(0.0, held[0][0] - time.monotonic()) if held else None


if __name__ == "__main__":
    _relay()
