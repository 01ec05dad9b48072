"""Policy `default` beside the paper's programs on the paper's workload, and its speed on a large network.

    python benchmarks/default_acceptance.py migratable|survivable [--network SOURCE] [--seeds N] [--unsplit]
    python benchmarks/default_acceptance.py scale --network Kdl.graphml [--mbps LOW HIGH] [--unsplit]

Times are CPU times of `Admission.add`, verification included, with no deadline. The paper's policies always
split. Exits with 1 if `default` misses a target: with split flows, within half a point of `cfp`, no lower
than `scfp-heuristic` and within 5 points of `scfp`; at scale, under 1 GB.
"""

import argparse
import math
import resource
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from optimizer.admission import Admission
from optimizer.files import load_network
from optimizer.flows import workload
from optimizer.model import Event, Network

POINTS_ALLOWED = {"migratable": {"cfp": 0.5}, "survivable": {"scfp": 5.0, "scfp-heuristic": 0.0}}


class Tally:
    def __init__(self) -> None:
        self.cpu_ms: list[float] = []
        self.by_outcome: defaultdict[str, list[float]] = defaultdict(list)
        self.tunnels: Counter[int] = Counter()
        self.steps: Counter[int] = Counter()

    def play(self, network: Network, policy: str, events: Iterable[Event]) -> float:
        """The percentage of guaranteed flows that is accepted."""
        admission, accepted = Admission(network, policy, deadline_s=math.inf), []
        for event in events:
            if event.remove:
                admission.commit(admission.remove(event.remove).steps)
            elif event.add and event.add.guaranteed:
                started = time.process_time()
                decision = admission.add(event.add)
                self.cpu_ms.append(1000 * (time.process_time() - started))
                admission.commit(decision.steps)
                outcome = "refused" if decision.refusal else "moved" if len(decision.steps) > 1 else "direct"
                self.by_outcome[outcome].append(self.cpu_ms[-1])
                accepted.append(decision.refusal is None)
                self.steps[len(decision.steps)] += outcome == "moved"
                self.tunnels.update(
                    len(new.allocation.tunnels) for s in decision.steps for new in s.values() if new
                )
        return 100 * float(np.mean(accepted))

    def show(self) -> None:
        for outcome, times in sorted(self.by_outcome.items()):
            median, p95 = np.percentile(times, [50, 95])
            figures = f"median {median:.1f} ms, p95 {p95:.0f}, max {max(times):.0f}"
            print(f"  {outcome:8}{len(times):6} requests, {figures}")
        for label, counts in (("tunnels of a flow", self.tunnels), ("steps where flows moved", +self.steps)):
            if counts:
                print(f"  {label}: mean {np.mean(list(counts.elements())):.1f}, max {max(counts)}")


def acceptance(network: Network, options: argparse.Namespace) -> bool:
    accepted = {}
    for policy in ("default", *(() if options.unsplit else POINTS_ALLOWED[options.part])):
        tally, percents = Tally(), []
        for seed in range(options.seeds):
            drawn = workload.with_random_capacities(network, seed)
            events = workload.online_events(drawn, seed, guarantee=options.part, split=not options.unsplit)
            percents.append(tally.play(drawn, policy, events))
        accepted[policy] = float(np.mean(percents))
        print(f"{policy}: {accepted[policy]:.2f}% accepted; by seed {np.round(percents, 1)}", flush=True)
        if policy == "default":
            tally.show()
    allowed = POINTS_ALLOWED[options.part]
    return all(accepted["default"] >= accepted[other] - allowed[other] for other in accepted.keys() & allowed)


def scale(network: Network, options: argparse.Namespace) -> bool:
    flows = workload.random_requests(network, 1, 1000, demand_mbps=options.mbps, split=not options.unsplit)
    Tally().play(network, "default", [Event(add=flows[0])])  # imports are no part of deciding
    tally = Tally()
    percent = tally.play(network, "default", (Event(add=flow) for flow in flows))
    quarters_s = np.round(np.reshape(tally.cpu_ms, (4, -1)).sum(axis=1) / 1000, 2)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{len(network.nodes)} nodes: {percent:.1f}% accepted; each 250 took {quarters_s} s; {peak_mb:.0f} MB"
    )
    tally.show()
    return peak_mb < 1000


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", default="migratable", choices=[*POINTS_ALLOWED, "scale"])
    parser.add_argument("--network", default="sndlib/nobel-us")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--mbps", type=float, nargs=2, default=(1.0, 2.0), help="the rates at scale")
    parser.add_argument("--unsplit", action="store_true")
    options = parser.parse_args()
    measure = scale if options.part == "scale" else acceptance
    return 0 if measure(load_network(options.network).network, options) else 1


if __name__ == "__main__":
    sys.exit(main())
