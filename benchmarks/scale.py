"""Time and memory of `steadyflow simulate` on a large network, at N events and at ten times as many.

    python benchmarks/scale.py [NETWORK] [--events 1000] [--only WORKLOAD ...]

The requests are synthetic, and each run is the real command. A shared machine changes speed, so the long run
is paused now and then for a short one and for one with no events. `net` is the growth without that start-up
cost, which flatters the plain ratio.
"""

import argparse
import json
import os
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optimizer.files import load_network, network_to_data
from optimizer.files.export import yaml_text
from optimizer.model import Network

CAPACITY_MBPS = 10_000


@dataclass(frozen=True)
class Workload:
    """With `most_flows`, the oldest flow leaves whenever that many are there."""

    guarantee: str = "migratable"
    mbps: float = 1.0
    most_flows: int | None = None
    trace: bool = False


WORKLOADS = {
    "growing": Workload(),
    "survivable": Workload("survivable", mbps=0.2),
    "steady": Workload(most_flows=100),
    "traced": Workload(most_flows=30, trace=True),
}


def events(workload: Workload, nodes: list[str], count: int) -> list[dict[str, Any]]:
    rng = random.Random(1)
    listed: list[dict[str, Any]] = []
    added = 0
    while len(listed) < count:
        if workload.most_flows and added >= workload.most_flows:
            listed.append({"at": len(listed), "remove": f"f{added - workload.most_flows}"})
        src, dst = rng.sample(nodes, 2)
        flow = {
            "id": f"f{added}",
            "src": src,
            "dst": dst,
            "mbps": workload.mbps,
            "guarantee": workload.guarantee,
        }
        listed.append({"at": len(listed), "add": flow})
        added += 1
    return listed[:count]


class Run:
    """One `steadyflow simulate`. Once `finished` says so, it has `cpu_s`, `peak_mb` and `report`."""

    def __init__(self, scenario: Path, trace: bool) -> None:
        self.out, self.log = scenario.with_suffix(".json"), scenario.with_suffix(".log")
        command = [sys.executable, "-m", "steadyflow", "simulate", str(scenario), "--json"]
        with self.out.open("w") as out, self.log.open("w") as log:
            self.process = subprocess.Popen(command + ["--trace", os.devnull] * trace, stdout=out, stderr=log)

    def finished(self, wait: bool = False) -> bool:
        pid, status, usage = os.wait4(self.process.pid, 0 if wait else os.WNOHANG)
        if pid:
            self.process.returncode = os.waitstatus_to_exitcode(status)
            if self.process.returncode:
                sys.exit(self.log.read_text())
            self.cpu_s, self.peak_mb = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
            self.report = json.loads(self.out.read_text())
        return bool(pid)


def compare(
    network: Network, workload: Workload, count: int, folder: Path
) -> tuple[list[Run], list[Run], Run]:
    """Runs with no events and with `count`, spread over one with ten times as many."""
    empty, short, long = paths = [folder / f"{size}.yaml" for size in (0, count, 10 * count)]
    for path in paths:
        listed = events(workload, list(network.node_index), int(path.stem))
        path.write_text(yaml_text({"network": network_to_data(network), "events": listed}), encoding="utf-8")
    runs: dict[Path, list[Run]] = {empty: [], short: []}
    paused = Run(long, workload.trace)
    try:
        while not paused.finished():
            os.kill(paused.process.pid, signal.SIGSTOP)
            started = time.monotonic()
            for path, done in runs.items():
                done.append(Run(path, workload.trace))
                done[-1].finished(wait=True)
            os.kill(paused.process.pid, signal.SIGCONT)
            time.sleep(1.5 * (time.monotonic() - started))
    finally:
        paused.process.kill()
    return runs[empty], runs[short], paused


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "network", nargs="?", default="waxman:754,alpha=0.05,beta=0.15", help="a name or a file"
    )
    parser.add_argument("--events", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    arguments = parser.parse_args()
    network = load_network(arguments.network, capacity_mbps=CAPACITY_MBPS).network
    os.environ["OMP_NUM_THREADS"] = "1"
    print(f"{network.name}: {len(network.nodes)} nodes, {len(network.links)} links")
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as folder:
            empty, short, long = compare(network, WORKLOADS[name], arguments.events, Path(folder))
        start_s, short_s = (statistics.fmean(run.cpu_s for run in runs) for runs in (empty, short))
        net = (long.cpu_s - start_s) / (short_s - start_s)
        print(f"{name}: growth {long.cpu_s / short_s:.1f}x, net {net:.1f}x (start-up {start_s:.1f} s)")
        for run, cpu_s in ((short[0], short_s), (long, long.cpu_s)):
            figures = "{events:>7} events: {accepted} of {requests} admitted".format(**run.report)
            print(f"{figures}, {cpu_s:.1f} s of CPU, {run.peak_mb:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
