"""How much faster two workers finish a sweep than one, and whether its memory grows with its runs.

Each time is that of the whole command, start-up and report included. The speed-up needs two idle cores.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

TARGET = 1.6
SPEED_SWEEP = {
    "networks": {"source": "sndlib/nobel-us", "capacity_mbps": [100, 1000]},
    "workload": "flows",
    "policies": ["mcfp", "scfp"],
    "metrics": "acceptance",
}
MEMORY_SWEEP = {"networks": "ring:3", "workload": {"kind": "flows", "requests": 1, "critical_ratio": 1}}


def sweep(folder: Path, content: dict[str, object], *options: str) -> tuple[float, float, dict[str, float]]:
    """The command's seconds, the peak megabytes of its largest process, and its figures that are no times."""
    (folder / "sweep.json").write_text(json.dumps(content))
    command = [sys.executable, "-m", "steadyflow", "sweep", "sweep.json", "--fresh", "--json", *options]
    with (folder / "out").open("w") as out, (folder / "log").open("w") as log:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=out, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit((folder / "log").read_text())
    figures = json.loads((folder / "out").read_text())["figures"]
    return seconds, usage.ru_maxrss / 1024, {key: figures[key] for key in figures if not key.endswith("_ms")}


@contextmanager
def workers(count: int, dask: bool) -> Iterator[list[str]]:
    """The options that give a sweep this many workers."""
    if not dask:
        yield ["--workers", str(count)]
        return
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=count, threads_per_worker=1, **loopback) as cluster:
        yield ["--scheduler", cluster.scheduler_address]


def speed(folder: Path, seeds: int, dask: bool) -> bool:
    print(f"Load average at the start: {os.getloadavg()[0]:.1f}, on {os.cpu_count()} cores")
    seconds, figures = {}, {}
    for count in (1, 2):
        with workers(count, dask) as options:
            seconds[count], _, figures[count] = sweep(folder, {**SPEED_SWEEP, "seeds": seeds}, *options)
        print(f"{2 * seeds} runs on {count} {'Dask' if dask else 'local'} worker(s): {seconds[count]:.1f} s")
    ratio, same = seconds[1] / seconds[2], figures[1] == figures[2]
    print(f"Speed-up {ratio:.2f} (target {TARGET}); the results are {'the same' if same else 'DIFFERENT'}")
    return ratio >= TARGET and same


def memory(folder: Path) -> bool:
    peaks = []
    for seeds in (250, 5000):
        peaks.append(sweep(folder, {**MEMORY_SWEEP, "seeds": seeds}, "--workers", "1")[1])
        print(f"{seeds:,} runs: {peaks[-1]:.0f} MB")
    return peaks[1] < 1.1 * peaks[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--dask", action="store_true", help="use a Dask cluster on loopback")
    parser.add_argument("--memory", action="store_true", help="measure memory instead of speed")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = memory(Path(folder)) if given.memory else speed(Path(folder), given.seeds, given.dask)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
