"""The Evolved Packet Core workload of Sections 5.1 and 5.3."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import networkx as nx

from optimizer.errors import InputError
from optimizer.model import Network
from optimizer.periods.schema import ChainEntry, DemandEntry, Epc, FunctionEntry
from optimizer.periods.sites import graph_of, zones

MESSAGES_PER_HOUR = (  # Table 11
    (2.2e7, 1.3e7, 7.5e6, 2.5e7),
    (1.6e7, 6.0e6, 1.2e7, 2.2e7),
    (1.3e7, 5.0e6, 1.4e7, 1.8e7),
    (1.3e7, 5.0e6, 1.0e7, 1.7e7),
    (1.0e7, 4.0e6, 1.2e7, 1.6e7),
)
CHAINS_PER_SITE = 18 / 39
MOST_CHAINS = 500
MOST_MMES = 5000
MME_EVENTS_PER_HOUR = 500_000
FUNCTION_CORES = 4.0
MESSAGE_BITS = 192 * 8
MESSAGES_SENT = {"tap": 6, "mme": 10, "hss": 2, "pgw": 2, "sgw": 3}
"""For each signalling event."""


@dataclass
class Workload:
    functions: list[FunctionEntry] = field(default_factory=list)
    demands: list[DemandEntry] = field(default_factory=list)
    chains: list[ChainEntry] = field(default_factory=list)


def epc_workload(epc: Epc, sites: Network, traffic_mbps: Mapping[str, float], periods: int) -> Workload:
    """Chains from aggregation points (TAPs) to exchanges (IXPs). Rows and TAPs repeat when they run out.

    By default the TAPs are the sites with the most traffic, and the IXPs the best connected of the others.
    Both lie in the largest part of the network that has no bridge, so that the chains can be protected.
    """
    rows = epc.messages or MESSAGES_PER_HOUR
    if any(len(row) != periods for row in rows):
        raise InputError(f"messages must be given, with {periods} numbers in each row: one for each period")
    zone = zones(sites, protected=True)
    largest, size = Counter(zone[node.name] for node in sites.nodes).most_common(1)[0]
    names = [node.name for node in sites.nodes if zone[node.name] == largest or size == 1]
    usual = max(1, min(MOST_CHAINS, round(CHAINS_PER_SITE * len(sites.nodes))))
    count = epc.chains or len(epc.taps) or len(epc.messages) or usual
    graph = graph_of(sites)
    taps = epc.taps or sorted(names, key=lambda name: -traffic_mbps.get(name, 0.0))[:count]
    hubs = sorted(names, key=lambda name: (name in taps, -graph.degree[name]))
    ixps = epc.ixps or hubs[: math.ceil(count / 5)]
    events = [[messages / epc.messages_per_event for messages in rows[n % len(rows)]] for n in range(count)]
    if sum(max(row) for row in events) > MOST_MMES * MME_EVENTS_PER_HOUR:
        raise InputError(f"that many messages need more than the limit of {MOST_MMES:,} MMEs")
    workload = Workload()
    for number, row in enumerate(events):
        tap = taps[number % len(taps)]
        hops = nx.single_source_shortest_path_length(graph, tap)
        ixp = min((name == tap, hops.get(name, math.inf), name) for name in ixps)[-1]
        _add_chain(workload, f"epc{number + 1}", tap, ixp, row, epc.max_delay_ms)
    return workload


def _add_chain(
    workload: Workload, name: str, tap: str, ixp: str, events: Sequence[float], max_delay_ms: float | None
) -> None:
    ends = {"tap": tap, "ixp": ixp}

    def function(role: str, cores: Sequence[float], first: int = 1, last: int | None = None) -> None:
        ends[role] = f"{name}-{role}"
        workload.functions.append(FunctionEntry(id=ends[role], cores=tuple(cores), first=first, last=last))

    def demand(src: str, dst: str, per_hour: Sequence[float]) -> str:
        bits = MESSAGE_BITS * MESSAGES_SENT[src[:3]]
        mbps = tuple(math.ceil(bits * count / 3600 / 1000) / 1000 for count in per_hour)  # whole kbit/s
        workload.demands.append(
            DemandEntry(id=f"{name}-{src}-{dst}", src=ends[src], dst=ends[dst], mbps=mbps)
        )
        return workload.demands[-1].id

    for role in ("sgw", "pgw", "hss"):
        function(role, [FUNCTION_CORES])
    branches = [tuple(demand(*hop, events) for hop in (("tap", "sgw"), ("sgw", "pgw"), ("pgw", "ixp")))]  # 50
    mmes = [math.ceil(count / MME_EVENTS_PER_HOUR) for count in events]
    each = [count / max(1, sharing) for count, sharing in zip(events, mmes, strict=True)]
    for number, (first, last) in enumerate(_lifetimes(mmes), 1):
        mme = f"mme{number}"
        function(mme, [FUNCTION_CORES * count / MME_EVENTS_PER_HOUR for count in each], first, last)
        hops = (("tap", mme), (mme, "hss"), ("hss", mme), (mme, "sgw"))  # 51 to 53, one after the other
        branches.append(tuple(demand(*hop, each) for hop in hops))
    workload.chains.append(ChainEntry(id=name, branches=tuple(branches), max_delay_ms=max_delay_ms))


def _lifetimes(counts: Sequence[int]) -> list[tuple[int, int]]:
    """First and last periods of instances, such that `counts` of them run. One that stops is gone.

    >>> _lifetimes([2, 1, 2])
    [(1, 3), (1, 1), (3, 3)]
    """
    lives = []
    for level in range(max(counts)):
        first = 1
        for running, run in groupby(count > level for count in counts):
            length = len(list(run))
            if running:
                lives.append((first, first + length - 1))
            first += length
    return lives
