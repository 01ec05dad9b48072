"""Taking the network to a stage of a plan."""

from dataclasses import replace

from optimizer.admission.placing import Placer
from optimizer.admission.sequence import StepSequence
from optimizer.ledger import Ledger
from optimizer.model import Booking, Refusal, Step, link_name
from optimizer.planning import Stage
from optimizer.verify import Verifier, Violation


def steps_to_stage(
    sequence: StepSequence, placer: Placer, plan: str, stage: Stage, deadline: float
) -> list[Step] | Refusal:
    """Replace the plan's bookings by those of the stage, and clear the links that it puts to sleep.

    Other services give way only by leaving those links. If any part cannot be done, the whole is refused.
    """
    ledger = sequence.ledger
    wanted = {b.service.id: Booking(b.service, b.service, b.allocation, plan=plan) for b in stage.bookings}
    if refusal := _misfit(ledger, plan, wanted, stage):
        return refusal
    changes: dict[str, Booking | None] = {
        name: None for name, booking in ledger.bookings.items() if booking.plan == plan and name not in wanted
    }
    changes |= {name: booking for name, booking in wanted.items() if ledger.bookings.get(name) != booking}
    try:
        sequence.promised.check([changes])
    except Violation as violation:
        return Refusal("PLAN_DOES_NOT_FIT", str(violation), violation.bottleneck)
    parked: set[str] = set()
    while changes := sequence.take_what_fits(changes):
        candidates = (name for name in changes if name in ledger.bookings and name not in parked)
        name = next((name for name in candidates if park(sequence, placer, name, changes, deadline)), None)
        if name is None:
            return Refusal("NO_SAFE_ORDER", f"no congestion-free steps were found for {', '.join(changes)}")
        parked.add(name)
    ledger.set_down(ledger.down | stage.asleep)
    for name in list(ledger.bookings):
        booking = ledger.bookings[name]
        if in_the_way := sorted(stage.asleep & ledger.links_used(booking.service, booking.allocation)):
            at_home = None if booking.home else sequence.promised.ledger
            steps = None if booking.plan else placer.place(ledger, booking, deadline, at_home)
            if steps is None or isinstance(steps, Refusal) or not sequence.attempt(steps):
                detail = f"{name} cannot leave {link_name(in_the_way[0])}, which the plan puts to sleep"
                return Refusal("LINK_IN_USE", detail, tuple(in_the_way))
    return sequence.steps


def _misfit(ledger: Ledger, plan: str, wanted: dict[str, Booking], stage: Stage) -> Refusal | None:
    others = {name: booking for name, booking in ledger.bookings.items() if booking.plan != plan}
    if taken := sorted(others.keys() & wanted.keys()):
        return Refusal("DUPLICATE_ID", f"a service outside the plan is already called {taken[0]}")
    verifier = Verifier(ledger.network)
    verifier.record(others)
    try:
        verifier.check([wanted], ledger.down | stage.asleep, ledger.dead)
    except Violation as violation:
        return Refusal("PLAN_DOES_NOT_FIT", str(violation), violation.bottleneck)
    return None


def park(
    sequence: StepSequence, placer: Placer, name: str, changes: dict[str, Booking | None], deadline: float
) -> bool:
    """Break a deadlock: move one service to a path that none of the others has, or is waiting for."""
    crowded = sequence.ledger.copy()
    crowded.apply({f"\n{other}": booking for other, booking in changes.items() if other != name})
    crowded.bookings = {other: replace(booking, plan="fixed") for other, booking in crowded.bookings.items()}
    booking = sequence.ledger.bookings[name]
    steps = placer.place(crowded.without(name), booking, deadline)
    return not isinstance(steps, Refusal) and steps[-1][name] != booking and sequence.attempt(steps)
