"""What data centres and links have left in each slot, and the quickest routes through it."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from optimizer.mobility.coverage import Access
from optimizer.mobility.instance import SLACK, Instance, Request, Route, Schedule, SlotPlan, Tree
from optimizer.planning import NoneFound

_MOST_TREES = 2000


class Trip(NamedTuple):
    """One service of one user, over its slots. `home` is the data centre that it has before them."""

    request: Request
    slots: range
    mbps: float
    home: int | None


def trips_of(instance: Instance) -> list[Trip]:
    earlier = instance.before.routes if instance.before else {}
    return [
        Trip((user, k), slots, service.mbps, earlier[user, k].datacenter if (user, k) in earlier else None)
        for user in range(len(instance.problem.users))
        if (slots := instance.slots_of(user))
        for k, service in enumerate(instance.services)
    ]


def routing_ms(options: Sequence[Access], trees: Sequence[Tree]) -> list[float]:
    """To each data centre, by the better access."""
    (_, one, one_ms, _, _), (_, other, other_ms, _, _) = options[0], options[-1]
    return [
        by_one if (by_one := one_ms + ms[one]) <= (by_other := other_ms + ms[other]) else by_other
        for ms, _ in trees
    ]


def route_to(options: Sequence[Access], trees: Sequence[Tree], datacenter: int) -> Route:
    lengths, arcs = trees[datacenter]
    one, other = options[0], options[-1]
    access = one if one.delay_ms + lengths[one.node] <= other.delay_ms + lengths[other.node] else other
    return Route(access, arcs[access.node], datacenter)


def trip_ms(instance: Instance, trip: Trip, routes: Sequence[Route]) -> float:
    """Routing (5.1) and reconfiguration (5.2)."""
    total, home = 0.0, routes[0].datacenter if trip.home is None else trip.home
    for route in routes:
        total += instance.delay_ms(route) + instance.reconfiguration_ms[home][route.datacenter]
        home = route.datacenter
    return total


def total_ms(instance: Instance, schedule: Schedule) -> float:
    return sum(
        trip_ms(instance, trip, [schedule[slot].routes[trip.request] for slot in trip.slots])
        for trip in trips_of(instance)
    )


class Room:
    """Shortest paths are searched again only when a link fills up, so a trip costs a few look-ups a slot."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.schedule: Schedule = {slot: SlotPlan() for slot in instance.slots}
        capacities = [math.inf if each.mbps is None else each.mbps for each in instance.problem.datacenters]
        self.datacenters_mbps = {slot: list(capacities) for slot in instance.slots}
        self.arcs_mbps = {slot: list(instance.capacities_mbps) for slot in instance.slots}
        self._largest_mbps = max(service.mbps for service in instance.services)
        narrow = {arc for arc, mbps in enumerate(instance.capacities_mbps) if mbps < self._largest_mbps}
        self._nearly_full = {slot: set(narrow) for slot in instance.slots}
        self._trees: dict[frozenset[int], list[Tree]] = {}

    def trees(self, slot: int, mbps: float) -> list[Tree]:
        if not self._nearly_full[slot]:
            return self.instance.quickest
        left = self.arcs_mbps[slot]
        if not (closed := frozenset(arc for arc in self._nearly_full[slot] if left[arc] < mbps - SLACK)):
            return self.instance.quickest
        if closed not in self._trees:
            if len(self._trees) >= _MOST_TREES:
                self._trees.clear()
            lengths = [math.inf if arc in closed else ms for arc, ms in enumerate(self.instance.delays_ms)]
            self._trees[closed] = self.instance.trees(lengths)
        return self._trees[closed]

    def offers_ms(self, trip: Trip, slot: int) -> list[float]:
        """The routing delay to each data centre, which is infinite where there is no room."""
        delays_ms = routing_ms(self.instance.accesses[slot][trip.request[0]], self.trees(slot, trip.mbps))
        need, left = trip.mbps - SLACK, self.datacenters_mbps[slot]
        if min(left) >= need:
            return delays_ms
        return [ms if mbps >= need else math.inf for ms, mbps in zip(delays_ms, left, strict=True)]

    def fits(self, trip: Trip, routes: Sequence[Route]) -> bool:
        need = trip.mbps - SLACK
        return all(
            self.datacenters_mbps[slot][route.datacenter] >= need
            and all(self.arcs_mbps[slot][arc] >= need for arc in route.arcs)
            for slot, route in zip(trip.slots, routes, strict=True)
        )

    def serve(self, trip: Trip, datacenters: Iterable[int]) -> None:
        """Book the quickest route that has room to the data centre of each slot."""
        user, accesses = trip.request[0], self.instance.accesses
        steps = zip(trip.slots, datacenters, strict=True)
        self.book(trip, [route_to(accesses[slot][user], self.trees(slot, trip.mbps), j) for slot, j in steps])

    def book(self, trip: Trip, routes: Sequence[Route]) -> None:
        for slot, route in zip(trip.slots, routes, strict=True):
            self.schedule[slot].routes[trip.request] = route
            self.datacenters_mbps[slot][route.datacenter] -= trip.mbps
            left = self.arcs_mbps[slot]
            for arc in route.arcs:
                left[arc] -= trip.mbps
                if left[arc] < self._largest_mbps:
                    self._nearly_full[slot].add(arc)

    def stuck(self, trip: Trip, slot: int) -> NoneFound:
        what = self.instance.describe(trip.request, slot)
        return NoneFound(f"earlier users have left no link or data centre with room for {what}")
