"""Least delay: Homa beside a literal Algorithm 5, its growth and memory, and the exact program's proof.

    python benchmarks/mobility_delay.py

Exits with 1 if an answer differs or a target is missed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from optimizer.mobility.delay.homa import homa
from optimizer.mobility.instance import Instance
from steadyflow.experiments.mobility import homa_speed, section_of


def homa_s(flights: int) -> float:
    section = section_of("delay", 0, flights)
    started = time.process_time()
    homa(Instance(section.network, section.forecasts("delay")[0][1]))
    return time.process_time() - started


def command(flights: int, method: str) -> tuple[float, float | None, float, float]:
    """The objective, the bound, seconds and megabytes of `steadyflow plan`, at low capacity."""
    mobility = {"objective": "delay", "flights": {"count": flights}, "datacenter_capacity": "low"}
    with tempfile.TemporaryDirectory() as folder:
        scenario, saved = Path(folder, "scenario.json"), Path(folder, "plan.json")
        network = {"source": "sndlib/cost266", "capacity_mbps": 2000}
        scenario.write_text(json.dumps({"network": network, "mobility": mobility}))
        words = ["plan", "mobility", str(scenario), "--method", method, "--save", str(saved)]
        quiet, started = subprocess.DEVNULL, time.monotonic()
        child = subprocess.Popen([sys.executable, "-m", "steadyflow", *words], stdout=quiet, stderr=quiet)
        megabytes, seconds = os.wait4(child.pid, 0)[2].ru_maxrss / 1024, time.monotonic() - started
        plan = json.loads(saved.read_text())
    print(f"{method}, {flights:,} flights: {plan['objective']:,.1f} ms, bound {plan['bound']}, ", end="")
    print(f"{seconds:.1f} s, {megabytes:.0f} MB", flush=True)
    return plan["objective"], plan["bound"], seconds, megabytes


def main() -> int:
    met = []
    for capacity in ("low", "medium", "high"):
        speed = homa_speed(0, "speed", 50, capacity)
        times = f"literal {speed['literal_s']:.2f} s, Homa {1000 * speed['homa_s']:.1f} ms"
        print(f"50 flights, {capacity}: {times}, ratio {speed['speedup']:.0f}, same: {bool(speed['same'])}")
        met.append(speed["same"] and speed["speedup"] >= 100)
    each_ms = {flights: 1000 * homa_s(flights) / flights for flights in (500, 1500, 5000)}
    print("Homa, ms a flight:", ", ".join(f"{ms:.2f} at {flights:,}" for flights, ms in each_ms.items()))
    objective, bound, seconds, _ = command(100, "exact")
    proved = bound is not None and objective <= bound * (1 + 1e-6) and seconds <= 60
    met += [each_ms[5000] <= 2 * each_ms[500], proved]
    met.append(command(5000, "homa")[3] <= 1000)
    objective, bound, _, _ = command(5000, "default")
    met.append(bound is not None and objective <= 1.005 * bound)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
