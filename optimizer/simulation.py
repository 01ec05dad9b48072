"""Playing events with no switches, and the trace of what each did."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from optimizer.admission import Admission, Decision
from optimizer.errors import InputError
from optimizer.ledger import Ledger
from optimizer.model import Booking, Event, Failure, Service, link_key


@dataclass(frozen=True)
class Outcome:
    """An event and its decision. `before` holds the bookings that the steps replaced."""

    event: Event
    decision: Decision
    before: Mapping[str, Booking | None]


def play(admission: Admission, events: Iterable[Event]) -> Iterator[Outcome]:
    """Decide and commit each event in the order given. Between outcomes, `admission.ledger` is current."""
    for event in events:
        decision = _decide(admission, event)
        before = {name: admission.ledger.bookings.get(name) for step in decision.steps for name in step}
        admission.commit(decision.steps)
        yield Outcome(event, decision, before)


def _decide(admission: Admission, event: Event) -> Decision:
    ledger = admission.ledger
    if event.add:
        if event.add.id in ledger.bookings:
            raise InputError(f"at {event.at:g} s: service {event.add.id!r} is added while it is still there")
        return admission.add(event.add)
    if event.remove:
        return admission.remove(event.remove)
    if event.resize:
        if event.resize.id not in ledger.bookings:  # it had been refused
            return Decision()
        request = ledger.bookings[event.resize.id].request
        return admission.add(Service(**{**dict(request), "mbps": event.resize.mbps}))
    if event.fail:
        admission.set_outage(ledger.down | {ledger.network.link(*event.fail).key})
    elif event.restore:
        admission.set_outage(ledger.down - {link_key(*event.restore)})
    else:
        return admission.consolidate()
    return admission.repair()


def trace_record(outcome: Outcome, ledger: Ledger, power_w: float = 0.0) -> dict[str, Any]:
    """One line of the trace, given the ledger just after the event."""
    event, decision = outcome.event, outcome.decision
    subject = event.add or event.resize
    record: dict[str, Any] = {
        "at": event.at,
        "event": event.action,
        "id": subject.id if subject else event.remove,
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
    if link := event.fail or event.restore:
        record["link"] = list(link)
    return record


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
    return [{**describe_failure(failure), "services": services} for failure, services in hit.items()]


def describe_failure(failure: Failure) -> dict[str, Any]:
    """`link` names the link. A group also has `links`, and `link` is its first."""
    links = [list(link) for link in sorted(failure)]
    return {"link": links[0]} if len(links) == 1 else {"link": links[0], "links": links}
