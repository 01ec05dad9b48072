"""One request, and the methods that may find it a place: with others left alone, or after they move."""

import contextlib
from dataclasses import replace
from functools import cached_property

from optimizer.flows.default.cuts import Cuts
from optimizer.flows.default.direct import place_as_before, place_whole, place_widest_first
from optimizer.flows.default.effort import Effort, OutOfTime, OutOfWork
from optimizer.flows.default.room import Room
from optimizer.flows.default.schedule import MAX_STATES, Scheduler
from optimizer.flows.default.stages import Stages, is_fluid
from optimizer.flows.default.steps import Move, overhead
from optimizer.flows.default.targets import Targets
from optimizer.flows.default.tunnels import compact, has_room
from optimizer.flows.routing import Shortfall, min_cost_flow
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Service

SPLIT_WORK = 400_000
POLISH_WORK = 60_000
"""What the search for a smaller move may spend once it has an answer."""
QUICK_STATES, QUICK_OVERHEAD = 4, 1.25
"""Split flows are staged by a linear program unless so short a search finds so plain a schedule."""
FEW_TUNNELS = 3
"""A moved flow with more tunnels than this is compacted, though more of its traffic then moves."""


class Request:
    def __init__(self, ledger: Ledger, service: Service) -> None:
        self._ledger, self._service = ledger, service
        self._rest = ledger.without(service.id)
        booked = ledger.bookings.get(service.id)
        same_ends = booked and (booked.service.src, booked.service.dst) == (service.src, service.dst)
        usable = booked and same_ends and booked.service.kind == "flow" and booked.service.guaranteed
        self._old = booked.allocation if booked and usable else Allocation()
        self._staged = False

    @cached_property
    def cuts(self) -> Cuts:
        return Cuts(self._rest, self._firm, self._movable, self._service)

    @cached_property
    def shortfall(self) -> Shortfall | None:
        """The minimum cut, if the free capacity cannot carry the flow even when it is split at will."""
        rest = self._rest
        flow = min_cost_flow(rest.network, self._service, rest.free_mbps().tolist(), [1.0] * len(rest.up))
        return flow if isinstance(flow, Shortfall) else None

    def place_simply(self) -> Allocation | None:
        """The paths that the flow has, or else one tunnel."""
        given = (self._rest, self._service, self._old, Effort())
        return (place_as_before(*given) if self._old.tunnels else None) or place_whole(*given)

    def place_split(self) -> Allocation | None:
        """As few tunnels as the greedy method or the linear program finds."""
        rest, service = self._rest, self._service
        if not service.split or self.shortfall:
            return None
        greedy = place_widest_first(rest, service, self._old, Effort())
        if greedy and len(greedy.tunnels) <= 2:
            return greedy
        found = [greedy] if greedy else []
        with contextlib.suppress(OutOfWork):
            target = next(iter(Targets(rest, rest, [], service, self._old, Effort(SPLIT_WORK))), None)
            if target and has_room(Room(rest), service, target[service.id]):
                found.append(compact(rest, service, target[service.id]))
        return min(found, key=lambda allocation: len(allocation.tunnels), default=None)

    def make_room(self, effort: Effort, polish: float = POLISH_WORK) -> list[Move] | None:
        """The steps that move least among those found. Raises OutOfTime if the deadline left it with none."""
        if not self._movable:
            return None
        best, scheduling = None, Effort(effort.left / 2, effort.deadline)
        targets = Targets(self._rest, self._firm, self._movable, self._service, self._old, effort)
        try:
            for target in targets:
                if (steps := self._reach(target, scheduling)) and targets.accept(
                    overhead(self._ledger, steps)
                ):
                    best = steps
                    effort.left = min(effort.left, 0 if self._staged else polish)
        except OutOfWork:
            pass
        except OutOfTime:
            if best is None:
                raise
        return best

    def _reach(self, target: dict[str, Allocation], effort: Effort) -> list[Move] | None:
        service, bookings = self._service, self._rest.bookings
        newcomer = Booking(service, service, target[service.id])
        plain = {name: replace(bookings.get(name, newcomer), allocation=new) for name, new in target.items()}
        tidy = self._tidied(plain)
        finals = [tidy] if tidy == plain else [tidy, plain]
        schedulers = [Scheduler(self._ledger, final, service.id, effort) for final in finals]
        fluid = all(is_fluid(booking.service) for name, booking in plain.items() if name != service.id)
        states = QUICK_STATES if fluid and not self._staged else MAX_STATES
        steps = next(filter(None, (scheduler.steps(states) for scheduler in schedulers)), None)
        if self._staged or (steps and (not fluid or overhead(self._ledger, steps) < QUICK_OVERHEAD)):
            return steps
        self._staged = True  # it chooses a final state of its own, so once is enough
        stages = Stages(self._ledger, self._movable, plain, service.id, Effort(deadline=effort.deadline))
        return stages.steps() or steps

    def _tidied(self, final: Move) -> Move:
        """The same state with fewer tunnels, where that fits."""
        final, trial = dict(final), self._rest.copy()
        trial.apply(final)
        for name, booking in final.items():
            down_to = 1 if name == self._service.id else FEW_TUNNELS
            if len(booking.allocation.tunnels) > down_to:
                fewer = compact(trial.without(name), booking.service, booking.allocation, down_to)
                final[name] = replace(booking, allocation=fewer)
                trial.apply({name: final[name]})
        return final

    @cached_property
    def _movable(self) -> list[Booking]:
        """Recovery tunnels are another policy's work, which detours could not stand in for."""
        return [booking for booking in self._rest.movable() if not booking.allocation.recovery]

    @cached_property
    def _firm(self) -> Ledger:
        """The load that stays wherever the movable flows go."""
        moving = {booking.service.id for booking in self._movable}
        firm = Ledger(self._rest.network, self._rest.down)
        firm.apply({name: booking for name, booking in self._rest.bookings.items() if name not in moving})
        return firm
