"""The default method for least delay.

A linear program mixes whole itineraries. Its duals are tolls on the data centres and links that are full, and
Homa's pass with those tolls finds better itineraries, until there are none: that also proves a bound. Nearly
all users end up with a single itinerary, and keep it. The exact program places the few that are left.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from operator import add

import numpy as np
from numpy.typing import NDArray

from optimizer.lp import Program
from optimizer.mobility.delay import program
from optimizer.mobility.delay.homa import best_sequence, serve_best
from optimizer.mobility.delay.room import Room, Trip, route_to, routing_ms, trip_ms, trips_of
from optimizer.mobility.instance import Instance, Outcome, Route, Schedule
from optimizer.planning import Budget, Infeasible, NoneFound

_CLOSE_ENOUGH = 1e-4
_MOST_EXACT_SLOTS = 1500
"""The trips that are left go to the exact program if they have no more slots than this together."""
_FREED = 12
"""This many trips join those that are left, to give the exact program some choice."""


class Market:
    def __init__(self, instance: Instance) -> None:
        self._instance, self._trips, empty = instance, trips_of(instance), Room(instance)
        self._program = Program(presolve="off")
        self._one_each = self._program.add_rows(len(self._trips), [], 1, 1).tolist()
        self._limits = np.array([empty.datacenters_mbps[s] + empty.arcs_mbps[s] for s in instance.slots])
        self._rows = self._program.add_rows(self._limits.size, [], upper=self._limits.ravel())
        self._rows = self._rows.reshape(self._limits.shape)
        self._tolls = np.zeros(self._limits.shape)
        """In ms for each Mbit/s: by slot, for the data centres and then for the arcs."""
        self._offers: dict[int, tuple[int, list[Route]]] = {}
        self._shares: NDArray[np.float64] | None = None

    def solve(self, budget: Budget, start: Schedule | None) -> Outcome:
        """The schedule is empty if none was found."""
        unserved_ms = 100 * len(self._instance.slots) * (100 + sum(self._instance.delays_ms))
        for index, trip in enumerate(self._trips):
            self._program.add_column(unserved_ms, rows={self._one_each[index]: 1})
            if start:
                self._offer(index, [start[slot].routes[trip.request] for slot in trip.slots])
        paying_ms, bound = [math.inf] * len(self._trips), 0.0
        while not budget.spent:
            columns = self._program.columns
            bound = max(bound, self._reprice(paying_ms))
            if self._program.columns == columns or not (solution := self._program.solve(budget=budget)).found:
                break
            self._shares = solution.values
            budget.progress(f"relaxation {solution.objective:.6g}, bound {bound:.6g}")
            if solution.status != "optimal":
                break
            paying_ms, self._tolls = (
                solution.duals[self._one_each].tolist(),
                (-solution.duals[self._rows]).clip(0),
            )
            if solution.objective <= bound * (1 + _CLOSE_ENOUGH):
                break
        with suppress(NoneFound):
            return Outcome(self._round(budget), bound)
        return Outcome({}, bound)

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

    def _reprice(self, paying_ms: Sequence[float]) -> float:
        """Offer each trip its best itinerary, if that beats what it pays now. Returns Lagrange's bound."""
        instance, sites, trees, fees = self._instance, len(self._instance.sites), {}, {}
        for slot, tolls in zip(instance.slots, self._tolls, strict=True):
            for k, service in enumerate(instance.services):
                narrow = np.array(instance.capacities_mbps) < service.mbps - 1e-9
                lengths = np.where(narrow, math.inf, instance.delays_ms + service.mbps * tolls[sites:])
                plain = not narrow.any() and not tolls[sites:].any()
                trees[slot, k] = instance.quickest if plain else instance.trees(lengths.tolist())
                fees[slot, k] = (service.mbps * tolls[:sites]).tolist()
        bound = -float(self._tolls[self._tolls > 0] @ self._limits[self._tolls > 0])
        for index, trip in enumerate(self._trips):
            user, k = trip.request
            steps = [(instance.accesses[slot][user], trees[slot, k], fees[slot, k]) for slot in trip.slots]
            offers = [list(map(add, routing_ms(options, tree), fee)) for options, tree, fee in steps]
            least_ms, chosen = best_sequence(offers, instance.reconfiguration_ms, trip.home)
            if least_ms == math.inf:
                who = instance.problem.users[user].id
                raise Infeasible(f"{who!r} would have to move between data centres that no path joins")
            bound += least_ms
            if least_ms < paying_ms[index] - 1e-6:
                self._offer(index, [route_to(*step[:2], j) for step, j in zip(steps, chosen, strict=True)])
        return bound

    def _round(self, budget: Budget) -> Schedule:
        if self._shares is None:
            return {}
        shares = self._shares
        whole = dict(
            offer for column, offer in self._offers.items() if column < len(shares) and shares[column] > 0.999
        )
        if len(whole) < len(self._trips):
            for index in list(whole)[-_FREED:]:
                del whole[index]
        room, left = Room(self._instance), []
        for index, trip in enumerate(self._trips):
            if index in whole and room.fits(trip, whole[index]):
                room.book(trip, whole[index])
            else:
                left.append(trip)
        if not left or not self._place_exactly(room, left, budget):
            for trip in left:
                tolls = self._tolls[trip.slots.start - self._instance.slots.start :][: len(trip.slots)]
                serve_best(room, trip, (trip.mbps * tolls[:, : len(self._instance.sites)]).tolist())
        return room.schedule

    @staticmethod
    def _place_exactly(room: Room, trips: list[Trip], budget: Budget) -> bool:
        schedule: Schedule = {}
        if sum(len(trip.slots) for trip in trips) <= _MOST_EXACT_SLOTS:
            with suppress(Infeasible):
                schedule = program.solve(room, budget, trips).schedule
        for trip in trips if schedule else ():
            room.book(trip, [schedule[slot].routes[trip.request] for slot in trip.slots])
        return bool(schedule)
