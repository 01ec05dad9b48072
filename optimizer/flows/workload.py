"""The synthetic workloads of Yu, Xue and Zhang, "The Critical Network Flow Problem", section VII-A.

Each generator draws from a stream of its own, so one seed can serve them all. Requests keep their times and
ends when the other parameters change.
"""

import random
from dataclasses import replace

from optimizer.model import Event, Guarantee, Network, Service
from optimizer.model.service import MIN_MBPS


def with_random_capacities(network: Network, seed: int, mbps: tuple[float, float] = (100, 1000)) -> Network:
    """The network with each link's capacity drawn uniformly from a range."""
    draw = random.Random(f"capacities {seed}")
    return _with_capacities(network, [draw.uniform(*mbps) for _ in network.links])


def with_key_links(network: Network, seed: int, ratio: float) -> Network:
    """The network with only this share of its links protected. A larger share contains each smaller one."""
    keys = [link.key for link in network.links]
    random.Random(f"key links {seed}").shuffle(keys)
    return replace(network, key_links=frozenset(keys[: round(ratio * len(keys))]))


def with_background_load(network: Network, seed: int, load: float) -> Network:
    """The offline network: each link loses a random share, `load` on average, of its capacity."""
    draw = random.Random(f"load {seed}")
    shares = max(0.0, 2 * load - 1), min(1.0, 2 * load)
    left = [link.capacity_mbps * (1 - draw.uniform(*shares)) for link in network.links]
    return _with_capacities(network, [max(MIN_MBPS, mbps) for mbps in left])


def random_requests(
    network: Network,
    seed: int,
    requests: int = 500,
    *,
    critical_ratio: float = 1.0,
    demand_mbps: tuple[float, float] = (30, 300),
    guarantee: Guarantee = "migratable",
    split: bool = True,
) -> list[Service]:
    """Flows between random nodes: the offline experiment's requests, each to be tried on its own.

    A flow is guaranteed with probability `critical_ratio`, and otherwise best-effort with no limit.
    """
    draw = random.Random(f"requests {seed}")
    names = [node.name for node in network.nodes]
    services = []
    for number in range(requests):
        (src, dst), mbps = draw.sample(names, 2), draw.uniform(*demand_mbps)
        if draw.random() < critical_ratio:
            service = Service(id=f"f{number}", src=src, dst=dst, mbps=mbps, guarantee=guarantee, split=split)
        else:
            service = Service(id=f"f{number}", src=src, dst=dst, guarantee="best-effort")
        services.append(service)
    return services


def online_events(
    network: Network,
    seed: int,
    requests: int = 500,
    *,
    critical_ratio: float = 0.5,
    demand_mbps: tuple[float, float] = (30, 300),
    guarantee: Guarantee = "migratable",
    split: bool = True,
    mean_gap_s: float = 25.0,
    mean_lifetime_s: float = 1000.0,
) -> list[Event]:
    """Poisson arrivals with exponential lifetimes: each request's `add` and `remove`, in time order."""
    services = random_requests(
        network,
        seed,
        requests,
        critical_ratio=critical_ratio,
        demand_mbps=demand_mbps,
        guarantee=guarantee,
        split=split,
    )
    draw = random.Random(f"times {seed}")
    events, now = [], 0.0
    for service in services:
        now += draw.expovariate(1 / mean_gap_s)
        leaves = now + draw.expovariate(1 / mean_lifetime_s)
        events += [Event(at=now, add=service), Event(at=leaves, remove=service.id)]
    return sorted(events, key=lambda event: event.at)


def _with_capacities(network: Network, capacities_mbps: list[float]) -> Network:
    pairs = zip(network.links, capacities_mbps, strict=True)
    return replace(
        network, links=tuple(link.model_copy(update={"capacity_mbps": mbps}) for link, mbps in pairs)
    )
