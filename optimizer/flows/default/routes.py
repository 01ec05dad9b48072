"""The cheapest route for one tunnel: a path and, for a survivable flow, a detour at each hop."""

import heapq
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, pairwise

import numpy as np

from optimizer.flows.default import distances
from optimizer.flows.default.effort import Effort
from optimizer.flows.default.room import Room
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Detour, Failure, Network, Service, Tunnel, link_key

Path = tuple[str, ...]
Route = Tunnel
"""A tunnel of 1 Mbit/s, which stands for its path and detours at any rate."""

NO_FAILURE: Failure = frozenset()
TIE_BREAK = 1e-3
HOP_SHARE = 0.25
"""A detour's hop on capacity that other backups hold anyway, beside 1 more for capacity that is new."""
MAX_PATH_SEARCHES = 48
"""How many working paths one search may look for before it gives up."""


@dataclass(frozen=True)
class Prices:
    """What 1 Mbit/s costs on each arc.

    A detour pays the `tolls` of its failures. Among equals it is short, and shares the backups in `booked`.
    A path also pays for `leaving` each arc listed there, which takes more searches to get right.
    """

    working: Vector
    booked: Ledger
    tolls: Mapping[Failure, Vector] = field(default_factory=dict)
    leaving: Mapping[int, float] = field(default_factory=dict)


class RouteSearch:
    """Looks for routes on which there is room for `mbps`.

    A path's detours are known only once it has been tried. So the search takes the cheapest path, charges
    each of its arcs what the detour there cost, and looks again. That also leads it out of traps, where the
    shortest path leaves no backup.

    `known` holds detours from earlier searches, each under the path up to the far end of its link. One that
    still fits and pays no toll is used again, and new ones are added.
    """

    def __init__(
        self,
        room: Room,
        service: Service,
        mbps: float,
        prices: Prices,
        effort: Effort,
        known: dict[Path, Path],
    ) -> None:
        self._room, self._network, self._service, self._mbps = room, room.ledger.network, service, mbps
        self._prices, self._effort, self._known = prices, effort, known
        self._cost = np.where(room.free_mbps >= mbps - EPSILON, prices.working, np.inf)
        self._surcharge: dict[int, float] = {}

    def cheapest(
        self, banned: Collection[Route] = (), compare: int = 1, below: float = math.inf
    ) -> Route | None:
        """The cheapest of the first `compare` routes found that are not `banned` and cost `below` this."""
        best = None
        culprits: dict[Path, Sequence[int]] = {}
        order, searches = count(), 0
        queue: list[tuple[float, int, Path | None, frozenset[int]]] = [(0.0, next(order), None, frozenset())]
        queued: set[frozenset[int]] = set()
        while queue and compare:
            estimate, _, path, closed = heapq.heappop(queue)
            if estimate >= below:
                break
            if path is None:
                searches += 1
                if searches <= MAX_PATH_SEARCHES and (path := self._working_path(closed)):
                    heapq.heappush(queue, (self._cost_of(path), next(order), path, closed))
            elif path not in culprits:
                route, culprits[path] = self._protect(path)
                if route in banned:
                    culprits[path] = self._arcs(path)
                elif route:
                    compare -= 1
                    arcs, leaving = self._arcs(path), self._prices.leaving
                    if forfeit := sum(cost for arc, cost in leaving.items() if arc not in arcs):
                        culprits[path] = [arc for arc in arcs if arc not in leaving]
                    if (cost := self._cost_of(path) + forfeit) < below:
                        best, below = route, cost - 1e-9
                if culprits[path] or route is None or route.detours:
                    heapq.heappush(queue, (estimate, next(order), None, closed))
            else:  # any path that is to do better lacks one of the culprits
                for arc in culprits[path]:
                    if (narrower := closed | {arc}) not in queued:
                        queued.add(narrower)
                        heapq.heappush(queue, (estimate, next(order), None, narrower))
        return best

    def _cost_of(self, path: Path) -> float:
        return float(sum(self._cost[arc] + self._surcharge.get(arc, 0.0) for arc in self._arcs(path)))

    def _working_path(self, closed: frozenset[int]) -> Path | None:
        cost = self._cost.copy()
        for arc, charge in self._surcharge.items():
            cost[arc] += charge
        if closed:
            cost[list(closed)] = np.inf
        return self._path_from(self._service.src, cost)

    def _protect(self, path: Path) -> tuple[Route | None, Sequence[int]]:
        """The path with its detours; or else the arcs up to the first hop that has none."""
        arcs = self._arcs(path)
        detours = []
        for hop, failures in failures_by_hop(self._network, self._service, path).items():
            way = self._known.get(path[: hop + 2])
            toll = self._toll(arcs, hop, failures, way) if way else math.inf
            if way is None or toll > 0:
                way = self._detour(path[hop], arcs, hop, failures)
                if way is None:
                    self._surcharge[arcs[hop]] = self._dead_end_charge(path, hop, failures)
                    return None, arcs[: hop + 1]
                self._known[path[: hop + 2]] = way
                toll = self._toll(arcs, hop, failures, way)
            self._surcharge[arcs[hop]] = toll
            detours.append(Detour(hop, way))
        return Tunnel(path, 1.0, detours=tuple(detours)), ()

    def _detour(self, node: str, arcs: list[int], hop: int, failures: Sequence[Failure]) -> Path | None:
        booked, mbps = self._prices.booked, self._service.mbps
        room_mbps, price = np.full(len(self._cost), np.inf), np.zeros(len(self._cost))
        for failure in failures:
            np.minimum(room_mbps, self._room.during(failure), out=room_mbps)
            uncovered = (booked.extra_mbps.get(failure, 0.0) + mbps - booked.backup_mbps) / mbps
            price += TIE_BREAK * (HOP_SHARE + np.maximum(uncovered, 0.0)) + self._prices.tolls.get(
                failure, 0.0
            )
        price[arcs[hop + 1 :]] = 0.0  # the rest of the path is reserved already
        room_mbps[arcs[:hop]] -= self._mbps  # packets have crossed these once already
        price[room_mbps < self._mbps - EPSILON] = np.inf
        return self._path_from(node, price)

    def _toll(self, arcs: list[int], hop: int, failures: Sequence[Failure], way: Path) -> float:
        """What a detour pays, or infinity if it does not fit."""
        total = 0.0
        for failure in failures:
            room_mbps, tolls = self._room.during(failure), self._prices.tolls.get(failure)
            for arc in self._arcs(way):
                if room_mbps[arc] < self._mbps * (1 + (arc in arcs[:hop])) - EPSILON:
                    return math.inf
                if tolls is not None and arc not in arcs[hop + 1 :]:
                    total += tolls[arc]
        return total

    def _dead_end_charge(self, path: Path, hop: int, failures: Sequence[Failure]) -> float:
        """Infinite if no path could have a detour here; otherwise enough to try other arcs first."""
        alone = frozenset([link_key(path[hop], path[hop + 1])])
        if alone in failures:
            usable = self._room.during(alone) >= self._mbps - EPSILON
            if self._path_from(path[hop], np.where(usable, 1.0, np.inf)) is None:
                return math.inf
        return float(self._cost[np.isfinite(self._cost)].sum()) + 1.0

    def _path_from(self, node: str, cost: Vector) -> Path | None:
        self._effort.spend_on_search(len(cost))
        return distances.cheapest(self._network, node, self._service.dst, cost)

    def _arcs(self, path: Path) -> list[int]:
        return [self._network.arc_index[arc] for arc in pairwise(path)]


def failures_by_hop(network: Network, service: Service, path: Path) -> dict[int, list[Failure]]:
    """The failures that the service must outlive, under the hop at which its packets first meet each."""
    by_hop: dict[int, list[Failure]] = {}
    if service.guarantee == "survivable":
        met: set[Failure] = set()
        for hop, arc in enumerate(pairwise(path)):
            for failure in service.failures_at(network, link_key(*arc)):
                if failure not in met:
                    met.add(failure)
                    by_hop.setdefault(hop, []).append(failure)
    return by_hop


def route_of(tunnel: Tunnel) -> Route:
    return Tunnel(tunnel.path, 1.0, detours=tunnel.detours)


def detours_of(tunnels: Iterable[Tunnel]) -> dict[Path, Path]:
    """The tunnels' detours, as `known` for a search."""
    return {tunnel.path[: detour.hop + 2]: detour.path for tunnel in tunnels for detour in tunnel.detours}
