"""From the present allocations to chosen ones, in steps that congest no link."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count, pairwise

from optimizer.flows.default.direct import find_route, width_mbps
from optimizer.flows.default.effort import Effort
from optimizer.flows.default.tunnels import allocation_of, blend, dust_mbps, has_splinter
from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Booking

Move = dict[str, Booking]
"""Bookings that change in one step."""

MAX_STEPS = 24
MIN_FRACTION = 1 / 20
"""A step that takes a split flow less than this part of its way is not worth the wait for a drain."""
MAX_STATES = 60
STEP_OVERHEAD = 0.1
"""One more step is as bad as moving this much more traffic."""


def growth_mbps(ledger: Ledger, move: Mapping[str, Booking]) -> dict[int, float]:
    """What a step adds to each arc while old and new paths are both in use (Definition 5.1)."""
    growth: dict[int, float] = {}
    for name, booking in move.items():
        held = ledger.usage[name].working if name in ledger.usage else {}
        for arc, mbps in ledger.load_of(booking.allocation.tunnels).items():
            if mbps > held.get(arc, 0.0) + EPSILON / 100:
                growth[arc] = growth.get(arc, 0.0) + mbps - held.get(arc, 0.0)
    return growth


def after(ledger: Ledger, move: Mapping[str, Booking]) -> Ledger | None:
    """The ledger after a step, or None if the step congests a link or leaves a backup short."""
    if _blocked_arcs(ledger, move):
        return None
    trial = ledger.copy()
    trial.apply(move)
    usages = [trial.usage[name] for name in move]
    arcs = list({arc for usage in usages for load in (usage.working, *usage.extra.values()) for arc in load})
    spare_mbps = trial.capacity_mbps[arcs] - trial.working_mbps[arcs] - trial.backup_mbps[arcs]
    return trial if (spare_mbps >= -EPSILON).all() and trial.up[arcs].all() else None


def overhead(ledger: Ledger, steps: Sequence[Move]) -> float:
    """How much more the steps disturb than if every flow could go straight to its place at once."""
    loads = {name: [ledger.usage[name].working] for step in steps[:-1] for name in step}
    for step in steps[:-1]:
        for name, booking in step.items():
            loads[name].append(ledger.load_of(booking.allocation.tunnels))

    def moved_mbps(old: dict[int, float], new: dict[int, float]) -> float:
        return sum(abs(new.get(arc, 0.0) - old.get(arc, 0.0)) for arc in {**old, **new})

    straight = sum(moved_mbps(states[0], states[-1]) for states in loads.values())
    taken = sum(moved_mbps(*pair) for states in loads.values() for pair in pairwise(states))
    return (taken / straight if straight > EPSILON else 1.0) * (1 + STEP_OVERHEAD * max(0, len(steps) - 2))


class Scheduler:
    """Orders the `moves` that make room for `newcomer`, and ends with the step that admits it.

    Each step takes as many flows to their places as can go together. Where they block each other, a split
    flow goes part of its way, or some flow steps aside to a temporary path. The search first follows its
    first choice everywhere, then departs from it once, and so on.
    """

    def __init__(self, ledger: Ledger, moves: Move, newcomer: Booking, effort: Effort) -> None:
        self._start, self._moves, self._effort = ledger, moves, effort
        self._admission = {newcomer.service.id: newcomer}

    def steps(self) -> list[Move] | None:
        order = count()
        queue: list[tuple[int, int, list[Move], Iterator[tuple[Move, Ledger]]]]
        queue = [(0, 0, [], self._options(self._start, {}))]
        seen: set[frozenset[tuple[str, object]]] = {frozenset()}
        while queue and len(seen) < MAX_STATES:
            departures, _, steps, options = heapq.heappop(queue)
            if (option := next(options, None)) is None:
                continue
            move, ledger = option
            if self._is_admission(move):
                return self._shortened([*steps, move])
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
                whole = not any(has_splinter(new.service, new.allocation) for new in move.values())
                if whole and self._after(ledger, move):
                    return move
        return {}

    def _sidesteps(self, ledger: Ledger, pending: Move) -> Iterator[Move]:
        """Moves to temporary paths: first off the arcs that hold others up, then off any arc."""
        blocked = {arc for name, new in pending.items() for arc in _blocked_arcs(ledger, {name: new})}
        flows = sorted(ledger.movable(), key=lambda flow: (flow.service.id not in pending, flow.service.mbps))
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
            return None if has_splinter(service, part.allocation) else part
        return None

    def _shortened(self, steps: list[Move]) -> list[Move]:
        """Leave out the moves that the rest can do without, and join steps that can go together."""
        if len(steps) <= 2:
            return steps
        # Polishing is no search: an answer in hand must not be lost to the deadline.
        for index in reversed(range(len(steps) - 1)):
            for name in list(steps[index]) if sum(map(len, steps)) <= 2 * MAX_STEPS else ():
                fewer = {other: booking for other, booking in steps[index].items() if other != name}
                if _all_safe(self._start, shorter := [*steps[:index], fewer, *steps[index + 1 :]]):
                    steps = shorter
        joined: list[Move] = []
        before = ledger = self._start
        for step in filter(None, steps[:-1]):
            if joined and after(before, {**joined[-1], **step}):
                joined[-1] = {**joined[-1], **step}
            else:
                joined.append(step)
                before = ledger
            ledger = ledger.copy()
            ledger.apply(step)
        return [*joined, steps[-1]]

    def _after(self, ledger: Ledger, move: Move) -> Ledger | None:
        self._effort.spend(150)
        return after(ledger, move)


def _all_safe(ledger: Ledger, steps: Iterable[Move]) -> bool:
    for step in filter(None, steps):
        if (trial := after(ledger, step)) is None:
            return False
        ledger = trial
    return True


def _blocked_arcs(ledger: Ledger, move: Mapping[str, Booking]) -> Sequence[int]:
    return [
        arc
        for arc, mbps in growth_mbps(ledger, move).items()
        if ledger.working_mbps[arc] + mbps > ledger.capacity_mbps[arc] + EPSILON
    ]


def _blended(booking: Booking, towards: Allocation, fraction: float) -> Booking:
    return replace(booking, allocation=blend(booking.service, booking.allocation, towards, fraction))
