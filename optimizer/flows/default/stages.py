"""Flows that block each other: a program of several phases finds a few steps in which they trade places.

It works on a small pool of paths. Split flows need only a linear program: each step moves part of each flow
into whatever is free, and so frees room for the next. A handful of unsplit flows can join in as integers.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optimizer.flows.default import distances
from optimizer.flows.default.costs import NEWCOMER_WEIGHT, arc_costs
from optimizer.flows.default.effort import Effort
from optimizer.flows.default.routes import Route
from optimizer.flows.default.steps import Move, all_safe, shortened
from optimizer.flows.default.tunnels import allocation_of, dust_mbps, is_sound, least_mbps, shares_of
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.lp import Program
from optimizer.model import Booking, Service, Tunnel

STEP_COUNTS = (1, 2, 3, 4, 6, 9, 14, 23)
MAX_FLOWS = 24
INTEGER_STEP_COUNTS, INTEGER_MAX_FLOWS, INTEGER_MAX_NODES = (4,), 6, 50
TIGHT = 0.1
"""An arc is tight when less than this share of its capacity is free."""
DUST_ROUNDS = 8

Rates = dict[Route, int]
"""The program's column for each route of one flow in one state."""


def is_fluid(service: Service) -> bool:
    """Whether any part of the flow can move on its own, with no backups to follow it."""
    return service.split and service.guarantee != "survivable"


class Stages:
    """`final` is a state in which `newcomer` fits. It only guides the choice of flows and paths.

    Survivable flows stay where they are, and so do unsplit ones unless `final` moves some.
    """

    def __init__(
        self, ledger: Ledger, movable: Sequence[Booking], final: Move, newcomer: str, deadline: float
    ) -> None:
        self._ledger, self._effort, self._newcomer = ledger, Effort(deadline=deadline), final[newcomer]
        self._integer = not all(is_fluid(final[name].service) for name in final if name != newcomer)
        self._cost = arc_costs(ledger)
        end = ledger.copy()
        end.apply(final)
        free = np.minimum(ledger.free_mbps(), end.free_mbps()) / ledger.capacity_mbps
        self._crowding: Vector = np.where(ledger.up, 1 / (free + 0.02), np.inf)
        changed = np.abs(end.working_mbps - ledger.working_mbps) > EPSILON
        self._tight = set(np.flatnonzero((free < TIGHT) | self._integer).tolist())
        near = {arc for name in final for arc in end.usage[name].working} | set(
            np.flatnonzero(changed).tolist()
        )

        def distance(flow: Booking) -> tuple[bool, bool]:
            return flow.service.id not in final, near.isdisjoint(tight_arcs(flow))

        def tight_arcs(flow: Booking) -> set[int]:
            return self._tight.intersection(ledger.usage[flow.service.id].working)

        flows = [flow for flow in movable if self._takes_part(flow.service)]
        flows = sorted((flow for flow in flows if flow.service.id in final or tight_arcs(flow)), key=distance)
        self._flows = flows[: INTEGER_MAX_FLOWS if self._integer else max(MAX_FLOWS, len(final))]
        self._complete = final.keys() <= {newcomer, *(flow.service.id for flow in self._flows)}
        self._pools = {
            flow.service.id: self._pool(flow, final.get(flow.service.id, flow))
            for flow in (*self._flows, self._newcomer)
        }
        others = ledger.copy()
        others.apply(dict.fromkeys(flow.service.id for flow in self._flows))
        self._room_mbps = others.free_mbps()
        others.apply({newcomer: None if self._takes_part(self._newcomer.service) else self._newcomer})
        self._last_room_mbps = others.free_mbps()

    def steps(self) -> list[Move] | None:
        counts = INTEGER_STEP_COUNTS if self._integer else STEP_COUNTS
        return next(filter(None, map(self._in_steps, counts if self._complete else ())), None)

    def _takes_part(self, service: Service) -> bool:
        return service.guarantee != "survivable" and (service.split or self._integer)

    def _pool(self, now: Booking, then: Booking) -> dict[Route, list[int]]:
        """A flow's paths now and in the end, and a way round each tight arc on them."""
        ledger, service = self._ledger, now.service
        routes = [route for booking in (now, then) for route, _ in shares_of(booking.allocation)]
        for arc in (
            sorted(self._tight.intersection(ledger.load_of(routes))) if self._takes_part(service) else ()
        ):
            cost = self._crowding.copy()
            cost[arc] = np.inf
            self._effort.spend_on_search(len(cost))
            if path := distances.cheapest(ledger.network, service.src, service.dst, cost):
                routes.append(Tunnel(path, 1.0))
        return {route: list(ledger.load_of([route])) for route in routes}

    def _in_steps(self, count: int) -> list[Move] | None:
        program = Program(mip_max_nodes=INTEGER_MAX_NODES)
        peak: defaultdict[tuple[int, int], dict[int, float]] = defaultdict(dict)
        last: defaultdict[int, dict[int, float]] = defaultdict(dict)
        states = {flow.service.id: self._add_flow(program, flow, count, peak) for flow in self._flows}
        newcomer = self._newcomer.service
        if self._takes_part(newcomer):
            states[newcomer.id] = [self._add_state(program, newcomer, weight=NEWCOMER_WEIGHT)]
        for name, (*_, rates) in states.items():
            for route, column in rates.items():
                for arc in self._pools[name][route]:
                    last[arc][column] = 1.0
        for (_, arc), terms in peak.items():  # the sum of max(before, after), Definition 5.1
            program.add_row(terms, upper=self._room_mbps[arc])
        for arc, terms in last.items():
            program.add_row(terms, upper=self._last_room_mbps[arc])
        if (values := self._solve_without_dust(program, states)) is None:
            return None

        def booked(flow: Booking, rates: Rates) -> Booking:
            shares = ((route, float(values[column])) for route, column in rates.items())
            return replace(flow, allocation=allocation_of(shares, flow.service.mbps))

        steps: list[Move] = [{} for _ in range(count)]
        for flow in self._flows:
            before, *later = states[flow.service.id]
            for step, rates in zip(steps, later, strict=True):
                if any(abs(values[rates[route]] - values[before[route]]) > EPSILON for route in rates):
                    step[flow.service.id], before = booked(flow, rates), rates
        placed = booked(self._newcomer, *states[newcomer.id]) if newcomer.id in states else self._newcomer
        steps = [*filter(None, steps), {newcomer.id: placed}]
        sound = all(is_sound(new.service, new.allocation) for step in steps for new in step.values())
        return shortened(self._ledger, steps) if sound and all_safe(self._ledger, steps) else None

    def _add_flow(
        self, program: Program, flow: Booking, count: int, peak: dict[tuple[int, int], dict[int, float]]
    ) -> list[Rates]:
        """The flow's states, from the present one on. Its load during each step goes in `peak`."""
        pool, held = self._pools[flow.service.id], dict(shares_of(flow.allocation))
        states = [
            {route: program.add_column(0.0, held.get(route, 0.0), held.get(route, 0.0)) for route in pool}
        ]
        crossing: defaultdict[int, list[Route]] = defaultdict(list)
        for route, arcs in pool.items():
            for arc in arcs:
                crossing[arc].append(route)
        # Arcs that carry the same routes change together, so they share one pair of variables.
        alike: defaultdict[tuple[Route, ...], list[int]] = defaultdict(list)
        for arc, routes in crossing.items():
            alike[tuple(routes)].append(arc)
        for step in range(count):
            before, after = states[-1], self._add_state(program, flow.service, weight=0.0)
            for sharing, arcs in alike.items():
                gained, lost = (program.add_column(float(self._cost[arcs].sum())) for _ in range(2))
                old = {before[route]: 1.0 for route in sharing}
                program.add_row({**old, gained: 1, lost: -1, **{after[route]: -1 for route in sharing}}, 0, 0)
                for arc in arcs:
                    peak[step, arc].update({**old, gained: 1.0})
            states.append(after)
        return states

    def _add_state(self, program: Program, service: Service, weight: float) -> Rates:
        pool = self._pools[service.id]
        rates = {route: program.add_column(weight * self._cost[arcs].sum()) for route, arcs in pool.items()}
        program.add_row(dict.fromkeys(rates.values(), 1.0), service.mbps, service.mbps)
        for column in () if service.split else rates.values():
            program.add_row({column: 1.0, program.add_column(upper=1.0, integer=True): -service.mbps}, 0, 0)
        return rates

    def _solve_without_dust(self, program: Program, states: dict[str, list[Rates]]) -> Vector | None:
        """Solve, then empty the tunnels that carry a trifle, or else enlarge them."""
        services = {flow.service.id: flow.service for flow in (*self._flows, self._newcomer)}
        owner = {
            column: services[name]
            for name, flow_states in states.items()
            for rates in flow_states[name != self._newcomer.service.id :]
            for column in rates.values()
        }
        present = {round(tunnel.mbps, 6) for flow in self._flows for tunnel in flow.allocation.tunnels}
        if not (solution := program.solve(self._effort.deadline)).found:
            self._effort.spend(program.columns)  # raises OutOfTime if that was the cause
            return None
        values = solution.values
        for _ in range(DUST_ROUNDS):
            dust = [
                column
                for column, service in owner.items()
                if EPSILON < values[column] < dust_mbps(service) - EPSILON
                and round(values[column], 6) not in present
            ]
            if not dust:
                break
            worthwhile, least = ([size(owner[column]) for column in dust] for size in (dust_mbps, least_mbps))
            for lower, upper in (([0.0], 0.0), (worthwhile, np.inf), (least, np.inf)):
                program.set_bounds(dust, lower, upper)
                if (solution := program.solve(self._effort.deadline)).found:
                    values = solution.values
                    break
            for column in dust:
                del owner[column]
        return values
