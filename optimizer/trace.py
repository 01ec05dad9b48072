"""The trace: what each event did, as JSON data."""

from collections.abc import Iterable
from typing import Any

from optimizer.admission.two_way import troubles
from optimizer.ledger import Ledger
from optimizer.model import Booking, Failure, Tunnel
from optimizer.model.network import describe_failure
from optimizer.simulation import Outcome


def trace_record(outcome: Outcome, ledger: Ledger, power_w: float = 0.0) -> dict[str, Any]:
    """One line of the trace, given the ledger just after the event."""
    event, decision = outcome.event, outcome.decision
    record: dict[str, Any] = {
        "at": event.at,
        "event": event.action,
        "id": event.service_id,
        "accepted": decision.refusal is None,
        "reason": None,
        **(decision.refusal.describe() if decision.refusal else {}),
        "decision_ms": decision.decision_ms,
        "migration_cost": decision.migration_cost,
        "power_w": power_w,
        "steps": _states(outcome, ledger),
        "failures": _failures(ledger),
        "degraded": troubles(ledger.bookings),
    }
    return record | event.equipment


def _states(outcome: Outcome, ledger: Ledger) -> list[dict[str, Any]]:
    """The working tunnels of all guaranteed services after each step that changes one of them."""
    states = []
    bookings = {**ledger.bookings, **outcome.before}
    for step in outcome.decision.steps:
        changed = any(_shown(bookings[name]) != _shown(booking) for name, booking in step.items())
        bookings.update(step)
        if changed:
            states.append(
                _by_service((b, b.allocation.tunnels) for b in bookings.values() if b and _shown(b))
            )
    return states


def _shown(booking: Booking | None) -> list[dict[str, Any]]:
    if booking is None or not booking.request.guaranteed:
        return []
    return [tunnel.describe() for tunnel in booking.allocation.tunnels]


def _by_service(walks: Iterable[tuple[Booking, Iterable[Tunnel]]]) -> dict[str, list[dict[str, Any]]]:
    """Tunnels by the ids that users know. Those of a way back are marked `back`."""
    shown: dict[str, list[dict[str, Any]]] = {}
    for booking, tunnels in walks:
        mark = {"back": True} if booking.request.is_way_back else {}
        shown.setdefault(booking.request.public_id, []).extend(t.describe() | mark for t in tunnels)
    return shown


def _failures(ledger: Ledger) -> list[dict[str, Any]]:
    hit: dict[Failure, list[Booking]] = {}
    for name, usage in ledger.usage.items():
        for failure in usage.extra:
            hit.setdefault(failure, []).append(ledger.bookings[name])
    return [
        {
            **describe_failure(failure, ledger.network),
            "services": _by_service((b, b.allocation.during(failure) or ()) for b in bookings),
        }
        for failure, bookings in hit.items()
    ]
