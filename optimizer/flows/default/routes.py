"""The cheapest route for one tunnel: a path and, for a survivable flow, a detour at each hop."""

import heapq
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from optimizer.flows.default.effort import Effort
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Detour, Failure, Service, Tunnel, link_key
from optimizer.paths import cheapest_path

Path = tuple[str, ...]
Route = Tunnel
"""A tunnel of 1 Mbit/s, which stands for its path and detours at any rate."""

NO_FAILURE: Failure = frozenset()
MAX_PATH_SEARCHES = 48
"""How many working paths one search may look for before it gives up."""


@dataclass(frozen=True)
class Prices:
    """What 1 Mbit/s costs on each arc: as working traffic, and as a detour during a failure."""

    working: Vector
    backup: Callable[[Failure], Vector]


class RouteSearch:
    """Looks for routes on which `ledger` has `mbps` to spare.

    A path's detours are known only once it has been tried. So the search takes the cheapest path, charges
    each of its arcs what the detour there cost, and looks again. That also leads it out of traps, where the
    shortest path leaves no backup.
    """

    def __init__(self, ledger: Ledger, service: Service, mbps: float, prices: Prices, effort: Effort) -> None:
        self._ledger, self._service, self._mbps = ledger, service, mbps
        self._prices, self._effort = prices, effort
        self._cost = np.where(ledger.free_mbps() >= mbps - EPSILON, prices.working, np.inf)
        self._surcharge = np.zeros_like(self._cost)

    def cheapest(self, banned: Collection[Route] = (), compare: int = 1) -> Route | None:
        """The cheapest of the first `compare` routes found that are not `banned`."""
        found: list[tuple[float, Route]] = []
        culprits: dict[Path, Sequence[int]] = {}
        order, searches = count(), 0
        queue: list[tuple[float, int, Path | None, frozenset[int]]] = [(0.0, next(order), None, frozenset())]
        queued: set[frozenset[int]] = set()
        while queue and len(found) < compare:
            estimate, _, path, closed = heapq.heappop(queue)
            if any(estimate >= cost - 1e-9 for cost, _ in found):
                break
            if path is None:
                searches += 1
                if searches <= MAX_PATH_SEARCHES and (path := self._working_path(closed)):
                    arcs = self._arcs(path)
                    estimate = float(self._cost[arcs].sum() + self._surcharge[arcs].sum())
                    heapq.heappush(queue, (estimate, next(order), path, closed))
            elif path not in culprits:
                route, culprits[path] = self._protect(path)
                if route in banned:
                    culprits[path] = self._arcs(path)
                elif route:
                    arcs = self._arcs(path)
                    found.append((float(self._cost[arcs].sum() + self._surcharge[arcs].sum()), route))
                heapq.heappush(queue, (estimate, next(order), None, closed))
            else:  # any path that is to do better lacks one of the culprits
                for arc in culprits[path]:
                    if (narrower := closed | {arc}) not in queued:
                        queued.add(narrower)
                        heapq.heappush(queue, (estimate, next(order), None, narrower))
        return min(found, key=lambda item: item[0])[1] if found else None

    def _working_path(self, closed: frozenset[int]) -> Path | None:
        cost = self._cost + self._surcharge
        if closed:
            cost[list(closed)] = np.inf
        return self._path_from(self._service.src, cost)

    def _protect(self, path: Path) -> tuple[Route | None, Sequence[int]]:
        """The path with its detours; or else the arcs up to the first hop that has none."""
        arcs = self._arcs(path)
        detours = []
        for hop, failures in failures_by_hop(self._ledger, self._service, path).items():
            room_mbps, price = self._during(failures)
            price[arcs[hop + 1 :]] = 0.0  # the rest of the path is reserved already
            spare_mbps = room_mbps.copy()
            spare_mbps[arcs[:hop]] -= self._mbps  # packets have crossed these once already
            cost = np.where(spare_mbps >= self._mbps - EPSILON, price, np.inf)
            if (way := self._path_from(path[hop], cost)) is None:
                self._surcharge[arcs[hop]] = self._dead_end_charge(path, hop, failures)
                return None, arcs[: hop + 1]
            self._surcharge[arcs[hop]] = cost[self._arcs(way)].sum()
            detours.append(Detour(hop, way))
        return Tunnel(path, 1.0, detours=tuple(detours)), ()

    def _during(self, failures: Sequence[Failure]) -> tuple[Vector, Vector]:
        """The room and the price of each arc for a detour that serves all these failures."""
        room_mbps, price = self._ledger.free_mbps_during(failures[0]), self._prices.backup(failures[0]).copy()
        for failure in failures[1:]:
            room_mbps = np.minimum(room_mbps, self._ledger.free_mbps_during(failure))
            price += self._prices.backup(failure)
        # A forced switch-over can leave an arc overbooked under some other failure. It takes no more.
        ledger = self._ledger
        room_mbps[ledger.working_mbps + ledger.backup_mbps > ledger.capacity_mbps + EPSILON] = 0.0
        return room_mbps, price

    def _dead_end_charge(self, path: Path, hop: int, failures: Sequence[Failure]) -> float:
        """Infinite if no path could have a detour here; otherwise enough to try other arcs first."""
        alone = frozenset([link_key(path[hop], path[hop + 1])])
        if alone in failures:
            usable = self._ledger.free_mbps_during(alone) >= self._mbps - EPSILON
            if self._path_from(path[hop], np.where(usable, 1.0, np.inf)) is None:
                return math.inf
        return float(self._cost[np.isfinite(self._cost)].sum()) + 1.0

    def _path_from(self, node: str, cost: Vector) -> Path | None:
        self._effort.spend_on_search(len(cost))
        return cheapest_path(self._ledger.network, node, self._service.dst, cost.tolist())

    def _arcs(self, path: Path) -> list[int]:
        return [self._ledger.network.arc_index[arc] for arc in pairwise(path)]


def failures_by_hop(ledger: Ledger, service: Service, path: Path) -> dict[int, list[Failure]]:
    """The failures that the service must outlive, under the hop at which its packets first meet each."""
    by_hop: dict[int, list[Failure]] = {}
    if service.guarantee == "survivable":
        met: set[Failure] = set()
        for hop, arc in enumerate(pairwise(path)):
            for failure in ledger.network.failures_with[link_key(*arc)]:
                if failure not in met and service.must_outlive(failure):
                    met.add(failure)
                    by_hop.setdefault(hop, []).append(failure)
    return by_hop


def backup_growth(ledger: Ledger, mbps: float, failure: Failure) -> Vector:
    """A detour's price: a little for each hop, and more for the share of it that no backup covers yet."""
    uncovered_mbps = ledger.extra_mbps.get(failure, 0.0) + mbps - ledger.backup_mbps
    return 0.25 + np.minimum(np.maximum(uncovered_mbps / mbps, 0.0), 1.0)
