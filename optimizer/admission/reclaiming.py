"""The last resort after an outage: displaced services block each other's way home, and one is degraded."""

from collections.abc import Mapping

from optimizer.admission.condition import without_backups
from optimizer.admission.placing import Placer
from optimizer.admission.sequence import StepSequence
from optimizer.admission.staging import park
from optimizer.ledger import Ledger
from optimizer.model import Booking


def reclaim_homes(
    sequence: StepSequence, placer: Placer, homes: Mapping[str, Booking], deadline: float
) -> bool:
    """Add steps that take all these services home. After False the sequence is of no use.

    They give up their temporary backups, go home, and get their own backups last. Where their routes block
    each other, one steps aside to a third path. If there is none, one gives up its reservation until the way
    is clear: the last in `homes` that is in another's way.
    """
    if not sequence.allows([dict.fromkeys(homes), homes]):
        return False
    bookings = sequence.ledger.bookings
    protected = (bookings[name] for name in homes if bookings[name].service.guarantee == "survivable")
    if bare := {booking.service.id: _bare(booking) for booking in protected}:
        sequence.take(bare)
    left: dict[str, Booking | None] = {name: _bare(home) for name, home in homes.items()}
    parked: set[str] = set()
    while left := sequence.take_what_fits(left):
        routed = [name for name in reversed(left) if bookings[name].allocation.tunnels]
        blockers = [name for name in routed if _is_in_the_way(sequence.ledger, name, left)] or routed
        if not blockers:
            return False
        flows = (name for name in blockers if name not in parked and bookings[name].service.kind == "flow")
        if aside := next((name for name in flows if park(sequence, placer, name, left, deadline)), None):
            parked.add(aside)
        else:
            sequence.take({blockers[0]: without_backups(bookings[blockers[0]], ())}, alone=True)
    unprotected = {name: home for name, home in homes.items() if bookings[name] != home}
    return not unprotected or sequence.attempt([unprotected])


def _bare(booking: Booking) -> Booking:
    if booking.service.guarantee != "survivable":
        return booking
    return without_backups(booking, booking.allocation.tunnels)


def _is_in_the_way(ledger: Ledger, name: str, homes: Mapping[str, Booking | None]) -> bool:
    """Whether the service is on an arc that has no room for another to come home to."""
    free_mbps, used = ledger.free_mbps(), ledger.usage[name].working
    return any(
        arc in used and mbps > free_mbps[arc] + ledger.usage[other].working.get(arc, 0.0)
        for other, home in homes.items()
        if home and other != name
        for arc, mbps in ledger.load_of(home.allocation.tunnels).items()
    )
