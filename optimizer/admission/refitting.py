"""What becomes of services when links turn out to be narrower or slower than they were booked as."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from optimizer.admission.condition import by_guarantee, without_backups
from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Booking, LinkKey, Network


def worsened(old: Network, new: Network) -> set[LinkKey]:
    """The links that both networks have, and that the new one has with less capacity or more delay."""
    pairs = ((link, old.link(*link.key)) for link in new.links if link.key in old.arc_index)
    return {
        now.key for now, was in pairs if now.capacity_mbps < was.capacity_mbps or now.delay_ms > was.delay_ms
    }


def refit(ledger: Ledger, worse: Collection[LinkKey]) -> dict[str, Booking]:
    """The step that takes routes from services until the rest fit. A repair then finds them new ones.

    The weakest guarantee gives way first, and then the youngest service. A delay bound or a home on one of
    the `worse` links was checked against what that link no longer is, and goes too.
    """
    step = _without_outdated_recovery(ledger)
    if not (worse or _overbooked(ledger)):
        return step
    after = ledger.copy()
    after.apply(step)
    strongest_first = [name for names in by_guarantee(ledger.bookings, ledger.bookings) for name in names]
    for name in reversed(strongest_first):
        booking, usage = after.bookings[name], after.usage[name]
        arcs = set(usage.working).union(*usage.extra.values())
        is_late = booking.service.express and not arcs.isdisjoint(ledger.arcs_of(worse))
        if is_late or not arcs.isdisjoint(_overbooked(after)):
            step[name] = replace(without_backups(booking, ()), home=None)
            after.apply({name: step[name]})
        elif booking.home and not ledger.links_used(booking.request, booking.home).isdisjoint(worse):
            step[name] = replace(booking, home=None)
    return step


def _without_outdated_recovery(ledger: Ledger) -> dict[str, Booking]:
    """Recovery tunnels are filed under their failure, and a group that gains a cable is another failure."""
    network = ledger.network
    failures = set(network.failures)
    return {
        name: replace(without_backups(booking, booking.allocation.tunnels), home=None)
        for name, booking in (ledger.bookings.items() if network.midpoints else ())
        if not failures.issuperset(booking.allocation.recovery)
    }


def _overbooked(ledger: Ledger) -> list[int]:
    """The arcs on which the working rates do not fit, or not beside the backups."""
    return np.flatnonzero(ledger.working_mbps + ledger.backup_mbps > ledger.capacity_mbps + EPSILON).tolist()
