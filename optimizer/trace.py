"""The trace: what each event did, as JSON data."""

from typing import Any

from optimizer.ledger import Ledger
from optimizer.model import Booking, Failure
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
        "degraded": {name: booking.degraded for name, booking in ledger.bookings.items() if booking.degraded},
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
            states.append({name: shown for name, booking in bookings.items() if (shown := _shown(booking))})
    return states


def _shown(booking: Booking | None) -> list[dict[str, Any]]:
    if booking is None or not booking.request.guaranteed:
        return []
    return [tunnel.describe() for tunnel in booking.allocation.tunnels]


def _failures(ledger: Ledger) -> list[dict[str, Any]]:
    hit: dict[Failure, dict[str, Any]] = {}
    for name, usage in ledger.usage.items():
        for failure in usage.extra:
            walks = ledger.bookings[name].allocation.during(failure) or ()
            hit.setdefault(failure, {})[name] = [walk.describe() for walk in walks]
    return [
        {**describe_failure(failure, ledger.network), "services": services}
        for failure, services in hit.items()
    ]
