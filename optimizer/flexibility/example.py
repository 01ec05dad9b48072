"""The demands and the readiness cost of the paper's example (sections IV-A and IV-B)."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from optimizer.flexibility.genetic import State
from optimizer.model import Network, Service
from optimizer.model.service import MIN_MBPS

REVENUE, PER_LINK, PER_UNSERVED_FLOW = 71.0, 11.0, 10.0
_WARM_UP = 100


def demands(network: Network, mean_flows: float, rng: np.random.Generator) -> Iterator[list[Service]]:
    """Endless synthetic demands, in their steady state. Each has one flow more or fewer than the last.

    The paper does not say how flows come and go. Here they do as with Poisson arrivals and exponential
    lifetimes, where the mean over changes is half a flow above the offered load.
    """
    names, load = [node.name for node in network.nodes], mean_flows - 0.5
    flows: list[Service] = []
    for number in count():
        if rng.random() * (load + len(flows)) < load:
            src, dst = (names[index] for index in rng.choice(len(names), 2, replace=False))
            flows.append(Service(id=f"f{number}", src=src, dst=dst, mbps=rng.uniform(MIN_MBPS, 1)))
        else:
            flows.pop(rng.integers(len(flows)))
        # The number of flows is odd and even by turns, so the start is put on either with equal chance.
        if number > _WARM_UP or (number == _WARM_UP and rng.random() < 0.5):
            yield list(flows)


def readiness_cost(state: State, flows: Sequence[Service]) -> float:
    """Eq. 34, per second. A flow that came after the state was chosen has no path in it."""
    unserved = sum(flow.id not in state.paths for flow in flows)
    return -REVENUE + PER_LINK * len(state.links) + PER_UNSERVED_FLOW * unserved
