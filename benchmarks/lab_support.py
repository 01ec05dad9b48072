"""What the controller's load benchmarks share: synthetic flows, concurrent clients, stalls and targets."""

import random
import re
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from emulation.api import Api
from optimizer.files import load_network
from optimizer.model import Network

if TYPE_CHECKING:  # Mininet does not load under eventlet, which the model's benchmark runs on
    from emulation.lab import Lab

T = TypeVar("T")
Json = dict[str, Any]
CLIENTS = 20
STALL_LIMIT_MS = 100
MEMORY_LIMIT_MB = 1000
WATCH_PORT = 8070
"""Free, as each benchmark has a network namespace of its own."""
WATCHED = {
    "OS_DEFAULT__APP_LISTS": str(Path(__file__).resolve().with_name("lab_watch_app.py")),
    "WATCH_PORT": str(WATCH_PORT),
}
"""The environment that loads lab_watch_app.py into the controller's process."""


def germany50() -> Network:
    return load_network("sndlib/germany50", capacity_mbps=100).network


def udp(port: int) -> Json:
    return {"protocol": "udp", "dst_port": port}


def synthetic_flows(network: Network, mbps: float) -> Iterator[Json]:
    """Requests between random nodes, the same in every run. Every fourth is survivable."""
    draw, nodes = random.Random(1), list(network.node_index)
    for number in count():
        src, dst = draw.sample(nodes, 2)
        yield {
            "id": f"f{number}",
            "src": src,
            "dst": dst,
            "mbps": mbps,
            "guarantee": "survivable" if number % 4 == 3 else "migratable",
            "match": udp(10_000 + number % 50_000),
        }


def peak_mb(pid: int) -> list[float]:
    """The peak resident memory of a process and of each of its descendants."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    peaks = [int(found[1]) * 1024 / 1e6] if found else []
    for entry in Path("/proc").glob("[0-9]*/status"):
        try:
            is_child = f"\nPPid:\t{pid}\n" in entry.read_text()
        except OSError:
            continue
        if is_child:
            peaks += peak_mb(int(entry.parent.name))
    return peaks


def rate_per_s(request: Callable[[T], object], items: Iterable[T], clients: int = CLIENTS) -> float:
    """Make a request for each item, from so many clients at once, and return how many were made a second."""
    started = time.monotonic()
    with ThreadPoolExecutor(clients) as pool:
        made = len(list(pool.map(request, items)))
    return made / (time.monotonic() - started)


def admit_all(lab: "Lab", flows: Iterable[Json], clients: int = CLIENTS) -> float:
    """Admit the flows, and return the requests a second."""
    return rate_per_s(lambda flow: lab.api.admit(**flow), flows, clients)


def remove_all(lab: "Lab", flows: Iterable[Json]) -> float:
    """Release the flows, and return the requests a second."""
    return rate_per_s(lambda flow: lab.api.remove(flow["id"]).expect(200, 204), flows)


class Watch:
    """The client of lab_watch_app.py. `stalls` has the event loop's longest stall in each phase."""

    def __init__(self) -> None:
        self.stalls: dict[str, Json] = {}
        self._api = Api(f"http://127.0.0.1:{WATCH_PORT}")

    def ask(self, path: str) -> Any:
        return self._api.request("POST", path).expect(200)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the stalls within this block under `name`. Phases may be repeated, but not nested."""
        self.ask("/stall")
        yield
        stall = self.ask("/stall")
        self.stalls[name] = max(self.stalls.get(name, stall), stall, key=lambda each: each["wall_ms"])


class Targets:
    """Prints figures against their targets, and remembers a miss."""

    def __init__(self) -> None:
        self.exit_status = 0

    def at_most(self, what: str, value: float, limit: float) -> None:
        self._report(f"{what}: {value:.2f} (target: at most {limit:g})", value <= limit)

    def at_least(self, what: str, value: float, limit: float) -> None:
        self._report(f"{what}: {value:.2f} (target: at least {limit:g})", value >= limit)

    def memory(self, what: str, peaks_mb: list[float]) -> None:
        parts = " + ".join(f"{peak:.0f}" for peak in peaks_mb)
        self.at_most(f"{what}, MB ({parts})", sum(peaks_mb), MEMORY_LIMIT_MB)

    def stalls(self, stalls: dict[str, Json]) -> None:
        """Judge wall time. Where CPU time is far less, the process waited for the disk or for a core."""
        print(f"\n{'longest stall of the event loop, ms':44}{'wall':>8}{'CPU':>8}")
        for name, stall in stalls.items():
            print(f"{name:44}{stall['wall_ms']:8.1f}{stall['cpu_ms']:8.1f}")
        longest_ms = max(stall["wall_ms"] for stall in stalls.values())
        self.at_most("longest stall, ms", longest_ms, STALL_LIMIT_MS)

    def _report(self, text: str, met: bool) -> None:
        print(text if met else f"{text} MISSED")
        if not met:
            self.exit_status = 1
