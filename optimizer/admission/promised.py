"""The network as it was promised: every service at home, and every link and function working.

A failure drives services from their allocations, but what they leave is not free: they will need it back.
Requests must therefore fit twice, beside the services as they are now and as they will be after the outage.
"""

import copy
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Service, Step
from optimizer.verify import SwitchOverload, TooLate, Verifier, Violation
from optimizer.verify.bookings import examine


class HomeTaken(Violation):
    """Steps that fit now would leave no room for a displaced service to come back."""


class Promised:
    """Follows a ledger and its verifier, and keeps copies of both in which no service has left its home.

    The copies exist only while some service is `away`. A repair changes nothing in them, so it costs nothing
    here. `terms` gives the service that a request is promised.
    """

    def __init__(self, ledger: Ledger, verifier: Verifier, terms: Callable[[Service], Service]) -> None:
        self.away: set[str] = set()
        self._present, self._terms = (ledger, verifier), terms
        self._at_home: tuple[Ledger, Verifier] | None = None
        self._is_shared = False

    @property
    def ledger(self) -> Ledger | None:
        """The ledger with every service at home, or None while that is the present one."""
        return self._at_home[0] if self._at_home else None

    def copy(self, following: tuple[Ledger, Verifier] | None = None) -> "Promised":
        """A copy to try steps on, which is valid until this one changes."""
        twin = copy.copy(self)
        twin.away, twin._present, twin._is_shared = set(self.away), following or self._present, True
        return twin

    def at_home(self, booking: Booking) -> Booking:
        """The booking with its full guarantee, on the allocation that it has a right to."""
        service = booking.request if booking.plan else self._terms(booking.request)
        return Booking(booking.request, service, booking.home or booking.allocation, plan=booking.plan)

    def record(self, step: Step) -> None:
        """Take a step as done. Call this before the ledger and the verifier that it follows take the step."""
        self.away.difference_update(step)
        self.away.update(name for name, booking in step.items() if booking and booking.home)
        if not self.away:
            self._at_home = None
            return
        if self._at_home is None:
            self._at_home, self._is_shared = _copies(*self._present), False
        for name, booking in self._changes(step).items():
            if self._is_shared:
                self._at_home, self._is_shared = _copies(*self._at_home), False
            ledger, verifier = self._at_home
            with suppress(Violation):  # a stored home that the network or the policy no longer allows
                verifier.record({name: booking})
                ledger.apply({name: booking})

    def check(self, steps: Iterable[Step]) -> None:
        """Raise Violation if, after these steps, not every service could be at home."""
        if self._at_home and (changes := self._changes({n: b for step in steps for n, b in step.items()})):
            try:
                self._at_home[1].check([dict.fromkeys(changes), changes])
            except Violation as error:
                kind = type(error) if isinstance(error, SwitchOverload | TooLate) else HomeTaken
                raise kind(f"once displaced services are back, {error}", error.bottleneck) from None

    def allows(self, step: Step) -> bool:
        try:
            self.check([step])
        except Violation:
            return False
        return True

    def _changes(self, step: Step) -> dict[str, Booking | None]:
        """The homes that a step gives, changes or releases."""
        assert self._at_home is not None
        known = self._at_home[0].bookings
        changes: dict[str, Booking | None] = {}
        for name, booking in step.items():
            old = known.get(name)
            if booking is None or not reserves(booking.service):
                if old and (booking is None or reserves(old.service)):
                    changes[name] = None
            elif not old or (old.request, old.allocation) != (
                booking.request,
                booking.home or booking.allocation,
            ):
                changes[name] = self._as_far_as_it_holds(booking) if booking.home else booking
        return changes

    def _as_far_as_it_holds(self, booking: Booking) -> Booking:
        """The booking at home. That has no backups if a changed network had left it short of them there."""
        home = self.at_home(booking)
        try:
            examine(self._present[0].network, home)
        except Violation:
            tunnels = tuple(replace(tunnel, detours=()) for tunnel in home.allocation.tunnels)
            service, why = home.service.without_backups(), "its home has no backups"
            return replace(home, service=service, allocation=Allocation(tunnels), degraded=why)
        return home


def reserves(service: Service) -> bool:
    """Whether the service takes bandwidth or cores. A best-effort flow takes neither."""
    return service.guaranteed or service.is_chained


def _copies(ledger: Ledger, verifier: Verifier) -> tuple[Ledger, Verifier]:
    twin = ledger.copy()
    twin.set_down(())
    twin.dead = frozenset()
    return twin, verifier.copy()
