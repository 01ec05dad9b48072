"""Steps: whether one is safe, and how to do with fewer."""

from collections.abc import Iterable, Mapping, Sequence

from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Booking

Move = dict[str, Booking]
"""Bookings that change in one step."""

MAX_MOVES_TO_THIN = 48


def movable(ledger: Ledger) -> list[Booking]:
    """Flows with recovery tunnels were placed by another policy, and stay: detours cannot replace those."""
    return [booking for booking in ledger.movable() if not booking.allocation.recovery]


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
    if blocked_arcs(ledger, move):
        return None
    trial = ledger.copy()
    trial.apply(move)
    usages = [trial.usage[name] for name in move]
    arcs = list({arc for usage in usages for load in (usage.working, *usage.extra.values()) for arc in load})
    spare_mbps = trial.capacity_mbps[arcs] - trial.working_mbps[arcs] - trial.backup_mbps[arcs]
    return trial if (spare_mbps >= -EPSILON).all() and trial.up[arcs].all() else None


def all_safe(ledger: Ledger, steps: Iterable[Move]) -> bool:
    for step in filter(None, steps):
        if (trial := after(ledger, step)) is None:
            return False
        ledger = trial
    return True


def blocked_arcs(ledger: Ledger, move: Mapping[str, Booking]) -> Sequence[int]:
    return [
        arc
        for arc, mbps in growth_mbps(ledger, move).items()
        if ledger.working_mbps[arc] + mbps > ledger.capacity_mbps[arc] + EPSILON
    ]


def shortened(start: Ledger, steps: list[Move]) -> list[Move]:
    """Leave out the moves that the rest can do without, and join steps that can go together."""
    if len(steps) <= 2:
        return steps
    for index in reversed(range(len(steps) - 1)):
        for name in list(steps[index]) if sum(map(len, steps)) <= MAX_MOVES_TO_THIN else ():
            fewer = {other: booking for other, booking in steps[index].items() if other != name}
            if all_safe(start, shorter := [*steps[:index], fewer, *steps[index + 1 :]]):
                steps = shorter
    joined: list[Move] = []
    before = ledger = start
    for step in filter(None, steps[:-1]):
        if joined and after(before, {**joined[-1], **step}):
            joined[-1] = {**joined[-1], **step}
        else:
            joined.append(step)
            before = ledger
        ledger = ledger.copy()
        ledger.apply(step)
    return [*joined, steps[-1]]
