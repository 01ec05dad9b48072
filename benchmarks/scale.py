"""Time and memory of `steadyflow simulate` on a large network, at N events and at ten times as many.

    python benchmarks/scale.py [NETWORK] [--events 1000] [--only WORKLOAD ...]

The requests are synthetic. Each run is a process of its own, and short ones count as the median of three.
`net` is the growth without what a run with no events costs, since start-up flatters the plain ratio.
"""

import argparse
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optimizer.files import load_network, network_to_data
from optimizer.files.export import yaml_text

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


def simulate(scenario: dict[str, Any], trace: bool) -> tuple[dict[str, Any], float, float]:
    """The command's report, its CPU time in seconds and its peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.yaml")
        path.write_text(yaml_text(scenario), encoding="utf-8")
        command = [sys.executable, "-m", "steadyflow", "simulate", str(path), "--json"]
        command += ["--trace", os.devnull] * trace
        with Path(folder, "report.json").open("w+") as report, Path(folder, "log").open("w+") as log:
            process = subprocess.Popen(
                command, stdout=report, stderr=log, env={**os.environ, "OMP_NUM_THREADS": "1"}
            )
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            sys.exit(Path(log.name).read_text())
        return (
            json.loads(Path(report.name).read_text()),
            usage.ru_utime + usage.ru_stime,
            usage.ru_maxrss / 1024,
        )


def median_of(repeats: int, scenario: dict[str, Any], trace: bool) -> tuple[dict[str, Any], float, float]:
    runs = [simulate(scenario, trace) for _ in range(repeats)]
    return runs[0][0], statistics.median(run[1] for run in runs), max(run[2] for run in runs)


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
    data = network_to_data(network)
    _, start_s, _ = median_of(3, {"network": data}, trace=False)
    print(f"{network.name}: {len(network.nodes)} nodes, {len(network.links)} links")
    print(f"A run with no events takes {start_s:.2f} s.")
    print(f"{'workload':<11} {'events':>7} {'admitted':>14} {'CPU s':>7} {'peak MB':>8}  growth")
    for name in arguments.only:
        workload, spent_s = WORKLOADS[name], []
        for count, repeats in ((arguments.events, 3), (10 * arguments.events, 1)):
            listed = events(workload, list(network.node_index), count)
            report, cpu_s, peak_mb = median_of(repeats, {"network": data, "events": listed}, workload.trace)
            spent_s.append(cpu_s)
            net = (cpu_s - start_s) / (spent_s[0] - start_s)
            growth = f"{cpu_s / spent_s[0]:.1f}x, {net:.1f}x net" if spent_s[1:] else ""
            admitted = f"{report['accepted']} of {report['requests']}"
            print(f"{name:<11} {count:>7} {admitted:>14} {cpu_s:>7.2f} {peak_mb:>8.0f}  {growth}", flush=True)


if __name__ == "__main__":
    main()
