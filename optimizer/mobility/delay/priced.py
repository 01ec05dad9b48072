"""The default method for least delay.

A linear program mixes whole itineraries. Its duals are tolls on the data centres and links that are full, and
Homa's pass with those tolls finds better itineraries, until there are none: that also proves a bound. Nearly
all users end up with a single itinerary, and keep it. The exact program places the few that are left.

Tolls hardly depend on the number of users. So among thousands, a sample with its share of the capacity sets
them, half of the users are placed by those tolls, and the same is done for the rest in the room that is left.
"""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import add

import numpy as np

from optimizer.confined import Part
from optimizer.lp import Program
from optimizer.mobility.delay import program
from optimizer.mobility.delay.homa import best_sequence, serve_best
from optimizer.mobility.delay.room import Room, Trip, route_to, routing_ms, trip_ms, trips_of
from optimizer.mobility.instance import Instance, Outcome, Route, Schedule
from optimizer.planning import Budget, Infeasible, NoneFound

_SAMPLE = 600
_CLOSE_ENOUGH = 1e-4
_MOST_EXACT_SLOTS = 1500
"""The trips that are left go to the exact program if they have no more slots than this together."""
_FREED = 12
"""This many trips join those that are left, to give the exact program some choice."""


def least_delay(instance: Instance, budget: Budget, start: Schedule | None) -> Outcome:
    """The schedule is empty if none was found."""
    room, trips, bound = Room(instance), trips_of(instance), None
    if len(trips) > _SAMPLE:
        random.Random(0).shuffle(trips)
    with suppress(NoneFound):
        while len(trips) > _SAMPLE:
            market = Market(room, trips[-_SAMPLE:], _SAMPLE / len(trips))
            market.settle(Part(budget, budget.left_s / 2), start)
            bound = market.bound(trips) if bound is None else bound
            market.place(trips[: len(trips) // 2])
            trips = trips[len(trips) // 2 :]
        market = Market(room, trips)
        proved = market.settle(budget, start)
        bound = proved if bound is None else bound
        market.place_own(budget)
        return Outcome(room.schedule, bound)
    return Outcome({}, bound)


class Market:
    """Tolls for these trips, which have `share` of the room that is left."""

    def __init__(self, room: Room, trips: list[Trip], share: float = 1.0) -> None:
        self._room, self._instance, self._trips, self._share = room, room.instance, trips, share
        self._program = Program(presolve="off")
        self._one_each = self._program.add_rows(len(trips), [], 1, 1).tolist()
        self._limits = np.array([room.datacenters_mbps[s] + room.arcs_mbps[s] for s in room.schedule]).clip(0)
        self._rows = self._program.add_rows(self._limits.size, [], upper=share * self._limits.ravel())
        self._rows = self._rows.reshape(self._limits.shape)
        self._tolls = np.zeros(self._limits.shape)
        """In ms for each Mbit/s: by slot, for the data centres and then for the arcs."""
        self._offers: dict[int, tuple[int, list[Route]]] = {}
        self._shares = np.zeros(0)

    def settle(self, budget: Budget, start: Schedule | None) -> float:
        """Find the tolls, and return a bound on the delay of the market's own trips."""
        unserved_ms = 100 * len(self._instance.slots) * (100 + sum(self._instance.delays_ms))
        for index, trip in enumerate(self._trips):
            self._program.add_column(unserved_ms, rows={self._one_each[index]: 1})
            if start:
                self._offer(index, [start[slot].routes[trip.request] for slot in trip.slots])
        paying_ms, bound = [math.inf] * len(self._trips), 0.0
        while not budget.spent:
            columns, total_ms = self._program.columns, -self._share * self._revenue_ms()
            for index, (least_ms, routes) in enumerate(self._itineraries(self._trips)):
                total_ms += least_ms
                if least_ms < paying_ms[index] - 1e-6:
                    self._offer(index, routes)
            bound = max(bound, total_ms)
            if self._program.columns == columns:
                break
            if (solution := self._program.solve(budget=budget)).status != "optimal":
                break
            budget.progress(f"setting tolls: relaxation {solution.objective:.6g}, bound {bound:.6g}")
            self._shares, paying_ms = solution.values, solution.duals[self._one_each].tolist()
            self._tolls = (-solution.duals[self._rows]).clip(0)
            if solution.objective <= bound * (1 + _CLOSE_ENOUGH):
                break
        return bound

    def bound(self, trips: Sequence[Trip]) -> float:
        """Lagrange's bound on the delay of any trips in the whole room, which holds whatever the tolls."""
        return max(0.0, sum(least_ms for least_ms, _ in self._itineraries(trips)) - self._revenue_ms())

    def place(self, trips: Sequence[Trip]) -> None:
        """Book each trip where delay and tolls are least, or as near to that as there is room."""
        first, sites = self._instance.slots.start, len(self._instance.sites)
        for trip, (_, routes) in zip(trips, self._itineraries(trips), strict=True):
            if self._room.fits(trip, routes):
                self._room.book(trip, routes)
            else:
                tolls = self._tolls[trip.slots.start - first : trip.slots.stop - first, :sites]
                serve_best(self._room, trip, (trip.mbps * tolls).tolist())

    def place_own(self, budget: Budget) -> None:
        whole = dict(
            self._offers[c] for c in np.flatnonzero(self._shares > 0.999).tolist() if c in self._offers
        )
        if len(whole) < len(self._trips):
            for index in list(whole)[-_FREED:]:
                del whole[index]
        left = []
        for index, trip in enumerate(self._trips):
            if index in whole and self._room.fits(trip, whole[index]):
                self._room.book(trip, whole[index])
            else:
                left.append(trip)
        if left and not self._place_exactly(left, budget):
            self.place(left)

    def _revenue_ms(self) -> float:
        return float(self._tolls[self._tolls > 0] @ self._limits[self._tolls > 0])

    def _offer(self, index: int, routes: list[Route]) -> None:
        trip, sites = self._trips[index], len(self._instance.sites)
        rows = {self._one_each[index]: 1.0}
        for slot, route in zip(trip.slots, routes, strict=True):
            first = int(self._rows[slot - self._instance.slots.start, 0])
            rows[first + route.datacenter] = trip.mbps
            rows.update((first + sites + arc, trip.mbps) for arc in route.arcs)
        self._offers[self._program.add_column(trip_ms(self._instance, trip, routes), rows=rows)] = (
            index,
            routes,
        )

    def _itineraries(self, trips: Sequence[Trip]) -> Iterator[tuple[float, list[Route]]]:
        """For each trip the best one, with its delay and tolls together."""
        instance, sites, trees, fees = self._instance, len(self._instance.sites), {}, {}
        for slot, tolls in zip(instance.slots, self._tolls, strict=True):
            for k, service in enumerate(instance.services):
                narrow = np.array(instance.capacities_mbps) < service.mbps - 1e-9
                lengths = np.where(narrow, math.inf, instance.delays_ms + service.mbps * tolls[sites:])
                plain = not narrow.any() and not tolls[sites:].any()
                trees[slot, k] = instance.quickest if plain else instance.trees(lengths.tolist())
                fees[slot, k] = (service.mbps * tolls[:sites]).tolist()
        for trip in trips:
            user, k = trip.request
            steps = [(instance.accesses[slot][user], trees[slot, k], fees[slot, k]) for slot in trip.slots]
            offers = [list(map(add, routing_ms(options, tree), fee)) for options, tree, fee in steps]
            least_ms, chosen = best_sequence(offers, instance.reconfiguration_ms, trip.home)
            if least_ms == math.inf:
                who = instance.problem.users[user].id
                raise Infeasible(f"{who!r} would have to move between data centres that no path joins")
            yield least_ms, [route_to(*step[:2], j) for step, j in zip(steps, chosen, strict=True)]

    def _place_exactly(self, trips: list[Trip], budget: Budget) -> bool:
        room = self._room
        schedule: Schedule = {}
        if sum(len(trip.slots) for trip in trips) <= _MOST_EXACT_SLOTS:
            with suppress(Infeasible):
                schedule = program.solve(room, budget, trips).schedule
        for trip in trips if schedule else ():
            room.book(trip, [schedule[slot].routes[trip.request] for slot in trip.slots])
        return bool(schedule)
