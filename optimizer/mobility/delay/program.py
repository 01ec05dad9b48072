"""The exact program for least delay (5.11).

While no link fills up, every user takes a shortest path, and routing needs no variables. So the program
starts without them, and a slot gets flows only once a solution overloads a link in it. Users of one service
have one rate, so one integer flow for each service and data centre serves them all.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from optimizer.lp import Program
from optimizer.mobility.delay.room import Room, Trip, route_to, routing_ms
from optimizer.mobility.instance import Outcome, Route, Schedule, SlotPlan
from optimizer.planning import Budget, Infeasible


def solve(
    room: Room, budget: Budget, trips: Sequence[Trip], so_far: Callable[[Outcome], None] | None = None
) -> Outcome:
    """Serve these trips in the room that is left. The schedule is empty if there was no time to find one."""
    crowded: set[int] = set()
    bound = None
    while not budget.spent:
        model = _Model(room, trips, crowded)
        solution = model.program.solve(budget=budget)
        if solution.status == "infeasible":
            raise Infeasible("the links and data centres together lack the capacity for all users")
        if math.isfinite(solution.bound):
            bound = max(bound or 0.0, solution.bound)
        if so_far:
            so_far(Outcome({}, bound))
        if not solution.found:
            break
        schedule = model.schedule(solution.values)
        if not (overloaded := {slot for slot, plan in schedule.items() if _overloads(room, slot, plan)}):
            return Outcome(schedule, bound)
        crowded |= overloaded
    return Outcome({}, bound)


def _overloads(room: Room, slot: int, plan: SlotPlan) -> bool:
    left = list(room.arcs_mbps[slot])
    for (_, service), route in plan.routes.items():
        for arc in route.arcs:
            left[arc] -= room.instance.services[service].mbps
    return min(left, default=0) < -1e-6


class _Model:
    def __init__(self, room: Room, trips: Sequence[Trip], crowded: set[int]) -> None:
        self.program, self._instance, self._trips = Program(mip_rel_gap=1e-7), room.instance, trips
        self._room, self._sites = room, range(len(room.instance.sites))
        self._flows: dict[tuple[int, int, int], NDArray[np.int64]] = {}
        self._balance: dict[tuple[int, int, int], NDArray[np.int64]] = {}
        self._choices: dict[tuple[Trip, int], dict[int, Route]] = {}
        self._capacity = {  # 5.7
            slot: [self.program.add_row({}, upper=max(0, mbps)) for mbps in left]
            for slot, left in room.datacenters_mbps.items()
        }
        for slot in sorted(crowded):
            self._add_flows(slot)
        for trip in trips:
            self._add_trip(trip, crowded)

    def _add_flows(self, slot: int) -> None:
        instance, program, loads = self._instance, self.program, []
        for (k, service), j in product(enumerate(instance.services), self._sites):
            flows = self._flows[slot, k, j] = program.add_columns(instance.delays_ms, integer=True)
            nodes = np.arange(len(instance.leaving))  # users that enter a node leave it, or end there (5.5)
            terms = [(instance.heads, flows, 1), (instance.tails, flows, -1)]
            upper = np.where(nodes == instance.sites[j], math.inf, 0)
            self._balance[slot, k, j] = program.add_rows(len(nodes), terms, 0, upper)
            loads.append((np.arange(len(flows)), flows, service.mbps))
        program.add_rows(len(instance.heads), loads, upper=np.maximum(0, self._room.arcs_mbps[slot]))  # 5.8

    def _add_trip(self, trip: Trip, crowded: set[int]) -> None:
        """Its choices and moves are one unit of flow through the slots (5.3, 5.9 and 5.10)."""
        program, moves_ms = self.program, self._instance.reconfiguration_ms
        start = program.add_row({}, 1, 1)
        leaving = {} if trip.home is None else {trip.home: start}
        for slot in trip.slots:
            arriving = [program.add_row({}, 0, 0) if leaving else start for _ in self._sites]
            for (i, row), j in product(leaving.items(), self._sites):
                if moves_ms[i][j] < math.inf:
                    program.add_column(moves_ms[i][j], rows={row: 1, arriving[j]: -1})
            leaving = {j: program.add_row({}, 0, 0) for j in self._sites if slot != trip.slots[-1]}
            choices = self._choices[trip, slot] = {}
            for delay_ms, route in self._options(trip, slot, slot in crowded):
                j = route.datacenter
                rows = {arriving[j]: 1.0, self._capacity[slot][j]: trip.mbps}
                rows |= {leaving[j]: -1} if leaving else {}
                if slot in crowded:
                    rows[int(self._balance[slot, trip.request[1], j][route.access.node])] = 1
                choices[program.add_column(delay_ms, 0, 1, True, rows)] = route

    def _options(self, trip: Trip, slot: int, with_flows: bool) -> list[tuple[float, Route]]:
        accesses = self._instance.accesses[slot][trip.request[0]]
        if with_flows:
            return [(access.delay_ms, Route(access, (), j)) for access in accesses for j in self._sites]
        trees = self._room.trees(slot, trip.mbps)
        delays_ms = enumerate(routing_ms(accesses, trees))
        return [(ms, route_to(accesses, trees, j)) for j, ms in delays_ms if ms < math.inf]

    def schedule(self, values: NDArray[np.float64]) -> Schedule:
        instance, schedule = self._instance, defaultdict[int, SlotPlan](SlotPlan)
        left = {key: Counter(dict(enumerate(values[flows].round()))) for key, flows in self._flows.items()}
        for (trip, slot), choices in self._choices.items():
            route = choices[max(choices, key=values.__getitem__)]
            if (flow := left.get((slot, trip.request[1], route.datacenter))) is not None:
                arcs = instance.follow(route.access.node, instance.sites[route.datacenter], set(+flow))
                flow.subtract(arcs)
                route = route._replace(arcs=arcs)
            schedule[slot].routes[trip.request] = route
        return {slot: schedule[slot] for slot in instance.slots}
