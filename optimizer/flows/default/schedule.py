"""From the present allocations to chosen ones, in steps that congest no link."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from optimizer.flows.default.direct import find_route, width_mbps
from optimizer.flows.default.effort import Effort
from optimizer.flows.default.steps import Move, after, blocked_arcs, growth_mbps, movable, shortened
from optimizer.flows.default.tunnels import allocation_of, blend, dust_mbps, is_sound
from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Booking

MAX_STEPS = 24
MIN_FRACTION = 1 / 20
"""A step that takes a split flow less than this part of its way is not worth the wait for a drain."""
MAX_STATES = 40


class Scheduler:
    """Orders the moves to the bookings in `final`, and ends with the step that admits `newcomer`.

    Each step takes as many flows to their places as can go together. Where they block each other, a split
    flow goes part of its way, or some flow steps aside to a temporary path. The search first follows its
    first choice everywhere, then departs from it once, and so on.
    """

    def __init__(self, ledger: Ledger, final: Move, newcomer: str, effort: Effort) -> None:
        self._start, self._effort = ledger, effort
        self._moves = {name: booking for name, booking in final.items() if name != newcomer}
        self._admission = {newcomer: final[newcomer]}

    def steps(self, max_states: int = MAX_STATES) -> list[Move] | None:
        order = count()
        queue: list[tuple[int, int, list[Move], Iterator[tuple[Move, Ledger]]]]
        queue = [(0, 0, [], self._options(self._start, {}))]
        seen: set[frozenset[tuple[str, object]]] = {frozenset()}
        while queue and len(seen) <= max_states:
            departures, _, steps, options = heapq.heappop(queue)
            if (option := next(options, None)) is None:
                continue
            move, ledger = option
            if self._is_admission(move):
                return shortened(self._start, [*steps, move])
            moved = {name: booking for step in (*steps, move) for name, booking in step.items()}
            moved = {name: new for name, new in moved.items() if new != self._start.bookings[name]}
            state = frozenset((name, booking.allocation.tunnels) for name, booking in moved.items())
            heapq.heappush(queue, (departures + (state not in seen), -next(order), steps, options))
            if state not in seen and len(steps) + 1 < MAX_STEPS:
                seen.add(state)
                heapq.heappush(
                    queue, (departures, -next(order), [*steps, move], self._options(ledger, moved))
                )
        return None

    def _is_admission(self, move: Move) -> bool:
        return all(move.get(name) is booking for name, booking in self._admission.items())

    def _options(self, ledger: Ledger, moved: Move) -> Iterator[tuple[Move, Ledger]]:
        for move in self._candidates(ledger, moved):
            if move and (trial := self._after(ledger, move)):
                yield move, trial

    def _candidates(self, ledger: Ledger, moved: Move) -> Iterator[Move]:
        """The steps worth trying from here, the most promising first."""
        pending = {name: new for name, new in self._moves.items() if ledger.bookings[name] != new}
        for name in moved:  # whoever stepped aside goes back, unless the newcomer fits without that
            if name not in self._moves and name not in self._admission:
                pending[name] = self._start.bookings[name]
        yield self._admission
        yield pending
        if len(pending) > 1:
            yield self._wave(ledger, pending)
        if pending:
            yield {**pending, **self._admission}  # a resized flow's old backups may be in the way
        yield from ({name: booking} for name, booking in pending.items())
        yield self._part_way(ledger, pending)
        yield from (self._part_way(ledger, {name: booking}) for name, booking in pending.items())
        yield from self._sidesteps(ledger, pending)

    def _wave(self, ledger: Ledger, pending: Move) -> Move:
        """Flows that can all go to their places in one step."""
        wave: Move = {}
        spare_mbps = ledger.capacity_mbps - ledger.working_mbps
        for name, booking in pending.items():
            growth = growth_mbps(ledger, {name: booking})
            if all(mbps <= spare_mbps[arc] + EPSILON for arc, mbps in growth.items()) and (
                trial := self._after(ledger, {name: booking})
            ):
                wave[name], ledger = booking, trial
                spare_mbps[list(growth)] -= list(growth.values())
        return wave

    def _part_way(self, ledger: Ledger, pending: Move) -> Move:
        """The split flows, all taken the same part of their way: as far as the free capacity allows."""
        split = {name: booking for name, booking in pending.items() if booking.service.split}
        growth = growth_mbps(ledger, split)
        for spare_mbps in (ledger.capacity_mbps - ledger.working_mbps, ledger.free_mbps()):
            fraction = float(min((spare_mbps[arc] / mbps for arc, mbps in growth.items()), default=0.0))
            if MIN_FRACTION <= fraction < 1:
                move = {
                    name: _blended(ledger.bookings[name], booking.allocation, min(fraction, 1 - MIN_FRACTION))
                    for name, booking in split.items()
                }
                sound = all(is_sound(new.service, new.allocation) for new in move.values())
                if sound and self._after(ledger, move):
                    return move
        return {}

    def _sidesteps(self, ledger: Ledger, pending: Move) -> Iterator[Move]:
        """Moves to temporary paths: first off the arcs that hold others up, then off any arc."""
        blocked = {arc for name, new in pending.items() for arc in blocked_arcs(ledger, {name: new})}
        flows = sorted(movable(ledger), key=lambda flow: (flow.service.id not in pending, flow.service.mbps))
        for urgent in (True, False):
            for flow in flows:
                for arc in ledger.usage[flow.service.id].working:
                    if (arc in blocked) == urgent and (aside := self._aside(ledger, flow, arc)):
                        yield {flow.service.id: aside}

    def _aside(self, ledger: Ledger, flow: Booking, arc: int) -> Booking | None:
        service, rest = flow.service, ledger.without(flow.service.id)
        if route := find_route(rest, service, service.mbps, self._effort, flow.allocation, arc):
            return replace(flow, allocation=allocation_of([(route, service.mbps)], service.mbps))
        if service.split and (
            route := find_route(rest, service, dust_mbps(service), self._effort, flow.allocation, arc)
        ):
            fraction = min(width_mbps(rest, service, route) / service.mbps, 1 - MIN_FRACTION)
            part = _blended(flow, allocation_of([(route, service.mbps)]), fraction)
            return part if is_sound(service, part.allocation) else None
        return None

    def _after(self, ledger: Ledger, move: Move) -> Ledger | None:
        self._effort.spend(150)
        return after(ledger, move)


def _blended(booking: Booking, towards: Allocation, fraction: float) -> Booking:
    return replace(booking, allocation=blend(booking.service, booking.allocation, towards, fraction))
