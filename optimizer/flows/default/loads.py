"""Loads on arcs as the linear program sees them, and what they cost at its dual prices."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from optimizer.flows.default.routes import Route, failures_by_hop, route_of
from optimizer.ledger import EPSILON, Ledger, Usage, Vector
from optimizer.model import Booking, Failure, Network, Service


class Load(NamedTuple):
    """What 1 Mbit/s puts on each arc, and what each failure adds to that. A change may be negative."""

    working: dict[int, float]
    extra: dict[Failure, dict[int, float]]

    @property
    def arcs(self) -> tuple[dict[int, float], ...]:
        return (self.working, *self.extra.values())

    def during(self, failure: Failure, arc: int) -> float:
        extra = self.extra.get(failure)
        return self.working.get(arc, 0.0) + (extra.get(arc, 0.0) if extra else 0.0)

    def minus(self, other: "Load") -> "Load":
        extra = {
            failure: _difference(self.extra.get(failure, {}), other.extra.get(failure, {}))
            for failure in {**self.extra, **other.extra}
        }
        return Load(_difference(self.working, other.working), extra)


NOTHING = Load({}, {})


def load_of(network: Network, service: Service, route: Route) -> Load:
    """What the ledger would book for the route, worked out several times more quickly."""
    arcs = [network.arc_index[arc] for arc in pairwise(route.path)]
    ways = {detour.hop: detour.path for detour in route.detours}
    extra = {}
    for hop, failures in failures_by_hop(network, service, route.path).items():
        more = [network.arc_index[arc] for arc in pairwise(ways[hop])]
        for arc in arcs[hop:]:
            if arc in more:
                more.remove(arc)
        extra.update({failure: _counted(more) for failure in failures})
    return Load(_counted(arcs), extra)


def released_by_tunnels(ledger: Ledger, booking: Booking) -> list[Load]:
    """What each of a flow's tunnels is sure to free by leaving.

    One tunnel's detour may live on capacity that the same failure frees from another. The flow then holds
    less than its tunnels would singly, and none of them is credited with that arc under that failure.
    """
    tunnels, held = booking.allocation.tunnels, ledger.usage[booking.service.id]
    loads = [load_of(ledger.network, booking.service, route_of(tunnel)) for tunnel in tunnels]
    singly: defaultdict[tuple[Failure, int], float] = defaultdict(float)
    for tunnel, load in zip(tunnels, loads, strict=True):
        for failure, extra in load.extra.items():
            for arc, times in extra.items():
                singly[failure, arc] += times * tunnel.mbps
    for (failure, arc), mbps in singly.items():
        if mbps > held.extra.get(failure, {}).get(arc, 0.0) + EPSILON / 10:
            for load in loads:
                load.extra.setdefault(failure, {})[arc] = -load.working.get(arc, 0.0)
    return loads


class Tolls:
    """The dual prices of capacity. Working traffic pays those of every failure, a detour only its own."""

    def __init__(self, rows: Mapping[int, Mapping[Failure, int]], duals: Vector, arcs: int) -> None:
        self.working = np.zeros(arcs)
        self.during: dict[Failure, Vector] = {}
        for arc, by_failure in rows.items():
            for failure, row in by_failure.items():
                if (toll := -duals[row]) > 1e-7:
                    self.working[arc] += toll
                    self.during.setdefault(failure, np.zeros(arcs))[arc] = toll
        self._arcs = set(np.flatnonzero(self.working).tolist())

    def touch(self, usage: Usage) -> bool:
        return any(not self._arcs.isdisjoint(arcs) for arcs in (usage.working, *usage.extra.values()))

    def of(self, load: Load) -> float:
        total = sum(self.working[arc] * load.working[arc] for arc in self._arcs & load.working.keys())
        for failure, extra in load.extra.items():
            if failure in self.during:
                total += sum(self.during[failure][arc] * times for arc, times in extra.items())
        return float(total)


def _counted(arcs: list[int]) -> dict[int, float]:
    return {arc: float(arcs.count(arc)) for arc in arcs}


def _difference(plus: dict[int, float], minus: dict[int, float]) -> dict[int, float]:
    return {arc: rest for arc in {**plus, **minus} if (rest := plus.get(arc, 0.0) - minus.get(arc, 0.0))}
