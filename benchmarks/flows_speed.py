"""The paper's policies beside their literal LPs (sparse, HiGHS, no presolve), on the paper's workload.

    python benchmarks/flows_speed.py [--seeds 3]

A policy's time is that of `Admission.add`, verification included. The literal LP gets a sample of the same
states, and only its first layer, with no best-effort flows: the smaller baseline. Times are CPU times. The
ratio divides the literal mean by the larger of the policy's two means: over the sample, and over all.
Exits with 1 if an answer differs or a target is missed.
"""

import argparse
import math
import sys
import time
from statistics import fmean

from optimizer.admission import Admission
from optimizer.files import load_network
from optimizer.flows import workload
from optimizer.flows.programs.literal import solve_literally

CASES = [("mcfp", "cost266", 20, 5), ("scfp", "nobel-us", 50, 12), ("scfp", "nobel-eu", 100, 40)]
"""Policy, network, the ratio to reach, and how many requests make one sample."""


def measure(policy: str, name: str, target: int, every: int, seeds: int) -> bool:
    all_ms, sample_ms, literal_ms, differing = [], [], [], 0
    for seed in range(seeds):
        network = workload.with_random_capacities(load_network(f"sndlib/{name}").network, seed)
        admission = Admission(network, policy, deadline_s=math.inf)
        for event in workload.online_events(network, seed):
            started = time.process_time()
            decision = admission.add(event.add) if event.add else admission.remove(event.remove or "")
            if event.add and event.add.guaranteed:
                all_ms.append(1000 * (time.process_time() - started))
                if len(all_ms) % every == 0:
                    sample_ms.append(all_ms[-1])
                    started = time.process_time()
                    optimum = solve_literally(admission.ledger, admission.policy.terms(event.add), policy)
                    literal_ms.append(1000 * (time.process_time() - started))
                    if optimum is None or decision.refusal:
                        differing += (optimum is None) != (decision.refusal is not None)
                    else:
                        differing += abs(optimum.migration_cost - decision.migration_cost) > 1e-4
            admission.commit(decision.steps)
    ratio = fmean(literal_ms) / max(fmean(all_ms), fmean(sample_ms))
    print(
        f"{policy} on {name}: {fmean(all_ms):.2f} ms over {len(all_ms)} requests; on {len(sample_ms)}, "
        f"{fmean(sample_ms):.2f} ms, literal {fmean(literal_ms):.1f} ms, {differing} answers differ; "
        f"{ratio:.0f} times faster (target {target})",
        flush=True,
    )
    return ratio >= target and not differing


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    met = [measure(*case, seeds) for case in CASES]
    sys.exit(not all(met))
