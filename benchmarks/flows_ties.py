"""What the rule of thumb for the second objective layer loses, and what the exact layer would cost.

    python benchmarks/flows_ties.py [--seeds 2]

Each accepted request of the paper's workload is also decided with `exact_ties=True`, from the same state.
"""

import argparse
import math
import time

import numpy as np

from optimizer.admission import Admission, Decision
from optimizer.files import load_network
from optimizer.flows import workload
from optimizer.flows.best_effort import best_effort_rates
from optimizer.flows.paper import Mcfp, PaperPolicy, Scfp
from optimizer.model import Service


def decide(admission: Admission, request: Service) -> tuple[Decision, float, float]:
    """The decision, its CPU time in ms, and the best-effort throughput that it leaves."""
    started = time.process_time()
    decision = admission.add(request)
    cpu_ms = 1000 * (time.process_time() - started)
    after = admission.ledger.copy()
    for step in decision.steps:
        after.apply(step)
    return decision, cpu_ms, sum(best_effort_rates(after).values())


def measure(policy: type[PaperPolicy], name: str, seeds: int) -> None:
    rows = []
    for seed in range(seeds):
        network = workload.with_random_capacities(load_network(f"sndlib/{name}").network, seed)
        quick, exact = (Admission(network, policy(exact_ties), math.inf) for exact_ties in (False, True))
        for event in workload.online_events(network, seed, 300):
            if event.add and event.add.guaranteed:
                decision, quick_ms, quick_mbps = decide(quick, event.add)
                if decision.refusal is None:
                    _, exact_ms, exact_mbps = decide(exact, event.add)
                    rows.append((1 - quick_mbps / exact_mbps if exact_mbps else 0.0, quick_ms, exact_ms))
            else:
                decision = quick.add(event.add) if event.add else quick.remove(event.remove or "")
            quick.commit(decision.steps)
            exact.commit(decision.steps)
    loss, quick_times, exact_times = np.array(rows).T
    print(
        f"{policy.__name__.lower()} on {name}: {(loss > 1e-7).mean():.1%} of {len(loss)} admissions lose "
        f"best-effort throughput; mean loss {loss.mean():.2%}, worst {loss.max():.1%}; "
        f"exact ties take {exact_times.mean() / quick_times.mean():.0f} times as long",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=2)
    seeds = parser.parse_args().seeds
    for policy, name in ((Mcfp, "nobel-us"), (Mcfp, "cost266"), (Scfp, "nobel-us")):
        measure(policy, name, seeds)
