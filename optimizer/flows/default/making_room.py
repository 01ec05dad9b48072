"""Making room: final states in which a newcomer fits, and the cheapest one that safe steps can reach."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from optimizer.flows.default.costs import disturbance
from optimizer.flows.default.direct import place_whole
from optimizer.flows.default.effort import Effort, OutOfTime, OutOfWork
from optimizer.flows.default.request import Request
from optimizer.flows.default.schedule import MAX_STATES, Scheduler
from optimizer.flows.default.stages import Stages, is_fluid
from optimizer.flows.default.steps import Move
from optimizer.flows.default.targets import Targets
from optimizer.flows.default.tunnels import compact
from optimizer.model import Allocation, Booking

SINGLE_MOVE_SHARE, SCHEDULING_SHARE, IMPROVING_SHARE = 0.3, 0.4, 0.07
"""Allowances, as parts of the main search's. The last is what that may still spend once it has an answer."""
FULL_WORK_ARCS = 400
QUICK_STATES = 4
"""Split flows are staged by a linear program, unless the scheduler finds their order in so few tries."""
FEW_TUNNELS = 3
"""A moved flow with more tunnels than this is compacted, though more of its traffic then moves."""


class RoomSearch:
    def __init__(self, request: Request, work: float, deadline: float) -> None:
        self._request, self._name = request, request.service.id
        # Each try costs more on a large network, and is less likely to help. It gets fewer.
        scale = min(1.0, FULL_WORK_ARCS / max(1, len(request.ledger.network.arcs)))
        self._work, self._deadline = work * scale**1.4, deadline
        self._scheduling = Effort(self._work * SCHEDULING_SHARE, deadline)
        self._staged = False
        self._best: list[Move] | None = None
        self._best_cost = math.inf

    def steps(self) -> list[Move] | None:
        """The steps that move least among those found. Raises OutOfTime if the deadline left it with none."""
        try:
            for search in (self._move_one, self._move_several) if self._request.movable else ():
                with contextlib.suppress(OutOfWork):
                    search()
        except OutOfTime:
            if self._best is None:
                raise
        return self._best

    def is_hopeless(self) -> bool:
        """Whether the search runs out of branches, before it runs out of work, with no state that fits."""
        with contextlib.suppress(OutOfWork):
            return not any(self._targets(Effort(self._work, self._deadline)))
        return False

    def _move_one(self) -> None:
        ledger = self._request.ledger
        for target in self._single_moves(Effort(self._work * SINGLE_MOVE_SHARE, self._deadline)):
            final = self._bookings(target)
            if disturbance(ledger, [final], self._name) < self._best_cost:
                self._offer(Scheduler(ledger, final, self._name, self._scheduling).steps(QUICK_STATES))

    def _single_moves(self, effort: Effort) -> Iterator[dict[str, Allocation]]:
        """States in which the newcomer takes the place of one flow at the bottleneck."""
        request, service, rest = self._request, self._request.service, self._request.rest
        cut = set(request.bottleneck)
        missing_mbps = service.mbps - max(rest.free_mbps()[request.bottleneck], default=0.0)

        def is_in_the_way(flow: Booking) -> bool:
            usage = rest.usage[flow.service.id]
            if any(not cut.isdisjoint(arcs) for arcs in usage.extra.values()):
                return True
            return flow.service.mbps >= missing_mbps - 1e-6 and not cut.isdisjoint(usage.working)

        for flow in sorted(filter(is_in_the_way, request.movable), key=lambda flow: flow.service.mbps):
            trial = rest.without(flow.service.id)
            if placed := place_whole(trial, service, request.old, effort):
                trial.apply({self._name: Booking(service, service, placed)})
                if moved := place_whole(trial, flow.service, flow.allocation, effort):
                    yield {flow.service.id: moved, self._name: placed}

    def _move_several(self) -> None:
        effort = Effort(self._work, self._deadline)
        targets = self._targets(effort)
        states = iter(targets)
        while not (self._best and self._staged):
            if self._best:
                targets.to_beat = self._best_cost
                effort.left = min(effort.left, self._work * IMPROVING_SHARE)
            if (target := next(states, None)) is None:
                return
            self._reach(self._bookings(target))

    def _reach(self, final: Move) -> None:
        ledger, tidy = self._request.ledger, self._tidied(final)
        fluid = all(is_fluid(booking.service) for name, booking in final.items() if name != self._name)
        states = QUICK_STATES if self._best or (fluid and not self._staged) else MAX_STATES
        for goal in [tidy] if tidy == final else [tidy, final]:
            if steps := Scheduler(ledger, goal, self._name, self._scheduling).steps(states):
                return self._offer(steps)
        if not self._staged and not self._best:
            self._staged = True  # it chooses a final state of its own, so once is enough
            self._offer(Stages(ledger, self._request.movable, final, self._name, self._deadline).steps())

    def _offer(self, steps: list[Move] | None) -> None:
        if steps and (cost := disturbance(self._request.ledger, steps, self._name)) < self._best_cost:
            self._best, self._best_cost = steps, cost

    def _targets(self, effort: Effort) -> Targets:
        request = self._request
        return Targets(request.rest, request.firm, request.movable, request.service, request.old, effort)

    def _bookings(self, target: dict[str, Allocation]) -> Move:
        service, booked = self._request.service, self._request.rest.bookings
        newcomer = Booking(service, service, target[self._name])
        return {name: replace(booked.get(name, newcomer), allocation=new) for name, new in target.items()}

    def _tidied(self, final: Move) -> Move:
        """The same state with fewer tunnels, where that fits."""
        final, trial = dict(final), self._request.rest.copy()
        trial.apply(final)
        for name, booking in final.items():
            down_to = 1 if name == self._name else FEW_TUNNELS
            if len(booking.allocation.tunnels) > down_to:
                fewer = compact(trial.without(name), booking.service, booking.allocation, down_to)
                final[name] = replace(booking, allocation=fewer)
                trial.apply({name: final[name]})
        return final
