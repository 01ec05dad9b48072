"""The controller at sizes that no Mininet here can carry: very many services, and very many switches.

    python benchmarks/model_scale.py Kdl.graphml [--services 50000] [--hosts 1000] [--samples 60]

The core, its store and its workers are the real ones, on the real clock. The switches are a model that keeps
tables and confirms at once; its memory counts as the controller's. Each switch has one host. Kdl, with 754
switches, is in the Internet Topology Zoo. The flows are synthetic. Each case runs in a process of its own.

Exits with 1 unless:
- among the many services on germany50, the repair of the busiest link leaves each with its guarantee;
- the median add on the large network takes at most 3 times that on germany50;
- the event loop never stalls for over 100 ms, and the controller and its workers stay under 1 GB.
"""

import warnings

with warnings.catch_warnings():  # as `ryu-manager` does, before all else
    warnings.simplefilter("ignore")
    import eventlet

    eventlet.monkey_patch()

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from statistics import median

from lab_support import CLIENTS, Json, Targets, germany50, peak_mb, synthetic_flows

from controller.core import Core
from controller.green import GreenLoop
from controller.requests import Requests
from controller.rules import Entries, Key, MeterCount, Mod
from controller.settings import Settings
from controller.solvers import WORKERS
from controller.store import Store, StoreLock
from controller.tasks import Future
from controller.worker import WorkerProcess
from optimizer.files import load_network
from optimizer.model import LinkKey, Network, Service, link_name

MBPS = 0.004
FEW = 100
SLEEP_S = 0.005
HOST_PORT = 1


class Tables:
    """Switches that take every message, and answer after one turn of the event loop."""

    def __init__(self, loop: GreenLoop) -> None:
        self._loop = loop
        self._entries: dict[int, Entries] = defaultdict(dict)

    async def read(self, dpid: int) -> Entries:
        await self._loop.in_background(lambda: None)
        return dict(self._entries[dpid])

    async def send(self, dpid: int, waves: Sequence[Sequence[Mod]]) -> dict[Key, str]:
        for verb, entry in (mod for wave in waves for mod in wave):
            if verb == "delete":
                del self._entries[dpid][entry.key]
            else:
                self._entries[dpid][entry.key] = entry
        await self._loop.in_background(lambda: None)
        return {}

    async def meter_counts(self, dpid: int, meter_ids: Sequence[int]) -> dict[int, MeterCount]:
        await self._loop.in_background(lambda: None)
        return dict.fromkeys(meter_ids, MeterCount(1.0, 0.0, 0))

    def mark(self, dpid: int, port: int) -> Future[None]:
        return self._loop.in_background(lambda: None)


class Bench:
    """A controller on model switches. `stalls` has the event loop's longest stall in each phase."""

    def __init__(self, network: Network, folder: Path) -> None:
        self.network, self.loop = network, GreenLoop()
        self.stalls: dict[str, Json] = {}
        self._longest = {"wall_ms": 0.0, "cpu_ms": 0.0}
        settings = Settings(network=network, store=folder / "state.db", hold_down_s=0.1)
        workers = [WorkerProcess(settings.policy, settings.deadline_s) for _ in range(WORKERS)]
        workers[0].start()
        store = Store(StoreLock(settings.store))
        self.core = Core(settings, self.loop, store, Tables(self.loop), workers, None)
        self.requests = Requests(self.core)
        self._ends = {
            (node, neighbour): (network.dpids[node], port)
            for node, arcs in network.arcs_from.items()
            for port, (neighbour, _) in enumerate(arcs, start=HOST_PORT + 1)
        }
        eventlet.spawn_n(self.loop.run)
        eventlet.spawn_n(self._time_stalls)
        with self.phase("starting"):
            self._connect()
            for _ in network.nodes:
                self.attach_host()
            self.settle()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        eventlet.sleep(2 * SLEEP_S)
        self._longest = {"wall_ms": 0.0, "cpu_ms": 0.0}
        yield
        eventlet.sleep(2 * SLEEP_S)
        self.stalls[name] = self._longest

    def settle(self) -> None:
        while not self.core.settled:
            eventlet.sleep(SLEEP_S)

    def seconds_to_settle(self, act: Callable[[], object]) -> float:
        started = time.monotonic()
        act()
        self.settle()
        return time.monotonic() - started

    def attach_host(self) -> None:
        """One more host, on the next switch in turn."""
        number, dpids = len(self.core.topology.hosts), list(self.network.dpids.values())
        address = bytes([10, 0, *divmod(number + 1, 256)])
        end = (dpids[number % len(dpids)], HOST_PORT + 100 * (number // len(dpids)))
        self.core.topology.add_host("02:00:" + address.hex(":"), end, ".".join(map(str, address)))
        self.core.notice()
        eventlet.sleep(0)

    def add(self, flow: Json) -> None:
        self.loop.wait(self.requests.add(Service(**flow)))

    def fill(self, flows: Iterable[Json]) -> None:
        for _ in eventlet.GreenPool(CLIENTS).imap(self.add, flows):
            pass
        self.settle()

    def add_ms(self, flows: Iterable[Json]) -> float:
        """The median time from a request to its confirmation."""
        times = []
        for flow in flows:
            eventlet.sleep(0.02)
            started = time.perf_counter()
            self.add(flow)
            times.append((time.perf_counter() - started) * 1000)
        return median(times)

    def set_link(self, link: LinkKey, up: bool) -> None:
        for arc in (link, link[::-1]):
            self.core.topology.set_port(self._ends[arc], up, self.loop.now())
        self.core.notice()
        while (link in self.core.wiring.down) == up:
            eventlet.sleep(SLEEP_S)

    def _connect(self) -> None:
        for node, dpid in self.network.dpids.items():
            ports = [self._ends[node, neighbour][1] for neighbour, _ in self.network.arcs_from[node]]
            self.core.switch_connected(dpid, node, dict.fromkeys([HOST_PORT, *ports], True))
            eventlet.sleep(0)
        for (a, b), end in self._ends.items():
            self.core.topology.add_wire(end, self._ends[b, a])
            eventlet.sleep(0)

    def _time_stalls(self) -> None:
        while True:
            wall_s, cpu_s = time.monotonic(), time.process_time()
            eventlet.sleep(SLEEP_S)
            late_ms = (time.monotonic() - wall_s - SLEEP_S) * 1000
            if late_ms > self._longest["wall_ms"]:
                self._longest = {"wall_ms": late_ms, "cpu_ms": (time.process_time() - cpu_s) * 1000}


def unprotected_flows(network: Network) -> Iterator[Json]:
    """Most pairs of a sparse network have a bridge between them, and could not be protected."""
    return ({**flow, "guarantee": "migratable"} for flow in synthetic_flows(network, MBPS))


def time_adds(bench: Bench, arguments: argparse.Namespace) -> Json:
    flows = unprotected_flows(bench.network)
    with bench.phase("adding"):
        bench.fill(islice(flows, FEW))
        add_ms = bench.add_ms(islice(flows, arguments.samples))
    hops = median(len(booking.allocation.links) for booking in bench.core.executor.confirmed.values())
    return {"switches": len(bench.network.nodes), "median hops": hops, "add, ms": add_ms}


def time_hosts(bench: Bench, arguments: argparse.Namespace) -> Json:
    with bench.phase("attaching hosts"):
        while len(bench.core.topology.hosts) < arguments.hosts:
            bench.attach_host()
        bench.settle()
        attach_s = median(bench.seconds_to_settle(bench.attach_host) for _ in range(20))
    return {"hosts": arguments.hosts, "one more host, ms": attach_s * 1000}


def time_repair(bench: Bench, arguments: argparse.Namespace) -> Json:
    flows, confirmed = synthetic_flows(bench.network, MBPS), bench.core.executor.confirmed
    with bench.phase("filling"):
        fill_s = bench.seconds_to_settle(lambda: bench.fill(islice(flows, arguments.services)))
        add_ms = bench.add_ms(islice(flows, arguments.samples))
    crossings = Counter(link for booking in confirmed.values() for link in sorted(booking.allocation.links))
    [(link, crossing)] = crossings.most_common(1)
    with bench.phase("repairing"):
        repair_s = bench.seconds_to_settle(lambda: bench.set_link(link, up=False))
    unrepaired = sum(
        link in booking.allocation.links
        or not (booking.degraded or "no backup can").startswith("no backup can")
        for booking in confirmed.values()
    )
    with bench.phase("going back"):
        return_s = bench.seconds_to_settle(lambda: bench.set_link(link, up=True))
    return {
        "services": len(confirmed),
        "adds a second": arguments.services / fill_s,
        "add, ms": add_ms,
        f"crossing {link_name(link)}": crossing,
        "repair, s": repair_s,
        "unrepaired": unrepaired,
        "back home, s": return_s,
    }


CASES = {"germany50": time_adds, "large": time_adds, "hosts": time_hosts, "services": time_repair}


def run_case(arguments: argparse.Namespace) -> None:
    """Print one case's figures as JSON, and leave at once: the controller's green threads never end."""
    is_large = arguments.case == "large"
    network = load_network(arguments.large, capacity_mbps=100).network if is_large else germany50()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(network, Path(folder))
        figures = CASES[arguments.case](bench, arguments)
        result = {"figures": figures, "stalls": bench.stalls, "peaks": peak_mb(os.getpid())}
        bench.core.close()
    print(json.dumps(result), flush=True)
    os._exit(0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("large", help="the file or name of a network with many switches")
    parser.add_argument("--services", type=int, default=50_000)
    parser.add_argument("--hosts", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=60, help="timed adds in each case")
    parser.add_argument("--case", choices=CASES, help="run only this one, and print JSON")
    arguments = parser.parse_args()
    if arguments.case:
        run_case(arguments)
    results, targets = {}, Targets()
    for case in CASES:
        command = [sys.executable, __file__, *sys.argv[1:], "--case", case]
        results[case] = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        print(
            f"{case}: " + "; ".join(f"{k} {v:.6g}" for k, v in results[case]["figures"].items()), flush=True
        )
    figures = {case: result["figures"] for case, result in results.items()}
    targets.at_most("services left unrepaired", figures["services"]["unrepaired"], 0)
    ratio = figures["large"]["add, ms"] / figures["germany50"]["add, ms"]
    targets.at_most("an add on the large network, times that on germany50", ratio, 3)
    for case, result in results.items():
        targets.memory(f"{case}: peak memory", result["peaks"])
    targets.stalls(
        {f"{case}: {name}": stall for case in CASES for name, stall in results[case]["stalls"].items()}
    )
    return targets.exit_status


if __name__ == "__main__":
    sys.exit(main())
