"""The tail of `scfp` on germany50: on the paper's workload, and with ten times its guaranteed load.

    python benchmarks/flows_saturated.py [--requests 400] [--seed 1]

Times are CPU times of `Admission.add`, with no deadline, from the first refusal on. Exits with 1 above 1 GB.
"""

import argparse
import math
import resource
import sys
import time

import numpy as np

from optimizer.admission import Admission
from optimizer.files import load_network
from optimizer.flows import workload


def measure(label: str, requests: int, seed: int, critical_ratio: float, mean_lifetime_s: float) -> None:
    network = workload.with_random_capacities(load_network("sndlib/germany50").network, seed)
    admission = Admission(network, "scfp", deadline_s=math.inf)
    events = workload.online_events(
        network, seed, requests, critical_ratio=critical_ratio, mean_lifetime_s=mean_lifetime_s
    )
    rows: list[tuple[float, bool, int]] = []
    for event in events:
        started = time.process_time()
        decision = admission.add(event.add) if event.add else admission.remove(event.remove or "")
        cpu_ms = 1000 * (time.process_time() - started)
        if event.add and event.add.guaranteed and (rows or decision.refusal):
            rows.append((cpu_ms, decision.refusal is None, len(admission.ledger.movable())))
        admission.commit(decision.steps)
    if not rows:
        print(f"{label}: nothing was refused; ask for more requests")
        return
    times, accepted, flows = np.array(rows).T
    print(
        f"{label}: {len(rows)} requests beside {flows.mean():.0f} flows, {accepted.mean():.0%} accepted; "
        f"median {np.median(times):.1f} ms, p95 {np.percentile(times, 95):.0f} ms, "
        f"maximum {times.max():.0f} ms",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--requests", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    measure("paper's load", options.requests, options.seed, 0.5, 1000)
    measure("saturated", options.requests, options.seed, 1.0, 5000)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"peak memory {peak_mb:.0f} MB (limit 1000)")
    sys.exit(peak_mb >= 1000)
