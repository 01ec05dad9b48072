"""Playing events with no switches."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from optimizer.admission import Admission, Decision, two_way
from optimizer.errors import InputError
from optimizer.ledger import Ledger
from optimizer.model import Booking, Event, Service


@dataclass(frozen=True)
class Outcome:
    """An event and its decision. `before` holds the bookings that the steps replaced."""

    event: Event
    decision: Decision
    before: Mapping[str, Booking | None]

    def describe(self, ledger: Ledger) -> str:
        """A phrase for people, given the ledger just after the event."""
        if refusal := self.decision.refusal:
            return f"refused, {refusal.reason}: {refusal.detail}"
        parts = []
        for name, old in self.before.items():
            new = ledger.bookings.get(name)
            if new is None:
                parts += [] if old and old.request.is_way_back else ["released"]
            elif old is None or (old.allocation.tunnels, old.degraded) != (
                new.allocation.tunnels,
                new.degraded,
            ):
                paths = " and ".join(dict.fromkeys(" > ".join(t.path) for t in new.allocation.tunnels))
                where = f"{name} on {paths}" if paths else f"{name} is cut off"
                parts.append(f"{where} (degraded: {new.degraded})" if new.degraded else where)
        steps = len(self.decision.steps)
        return ("; ".join(parts) or "no change") + (f", in {steps} steps" if steps > 1 else "")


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
        if two_way.find(ledger.bookings, event.add.id):
            raise InputError(f"at {event.at:g} s: service {event.add.id!r} is added while it is still there")
        return admission.add(event.add)
    if event.remove:
        return admission.remove(event.remove)
    if event.resize:
        if not (booking := two_way.find(ledger.bookings, event.resize.id)):  # it had been refused
            return Decision()
        return admission.add(Service(**{**dict(booking.request), "mbps": event.resize.mbps}))
    if event.consolidate:
        return admission.consolidate()
    admission.set_outage(admission.outage.after(event, ledger.network))
    return admission.repair()
