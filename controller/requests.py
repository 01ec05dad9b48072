"""What users can ask of the controller, whichever way they ask."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from controller.core import Core
from controller.errors import NotFound, Refused, Unavailable
from optimizer.errors import unknown
from optimizer.model import Booking, Match, Refusal, Service


@dataclass(frozen=True)
class Result:
    """`booking` is the service asked about, and `moved` the others that had to change for it."""

    booking: Booking | None
    moved: tuple[str, ...] = ()
    steps: int = 0
    decision_ms: float = 0.0
    install_ms: float = 0.0


class Requests:
    """Each method returns once the switches have confirmed. If it raises, nothing has changed."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._arrived = 0.0  # when the request that holds the lock came in

    def find(self, service_id: str) -> Booking:
        bookings = self._core.ledger.bookings
        if service_id not in bookings:
            raise NotFound(unknown("service", service_id, bookings))
        return bookings[service_id]

    def add(self, request: Service, dry_run: bool = False) -> Result:
        """Asking again for a service that is booked just so takes no steps, so a request can be retried."""
        with self._turn():
            request.check_against(self._core.ledger.network)
            booked = self._core.ledger.bookings.get(request.id)
            if booked and booked.request == request:
                return Result(booked)
            if booked:
                raise Refused(Refusal("DUPLICATE_ID", f"a different service is already called {request.id}"))
            self._check_match(request)
            self._check_ends(request)
            return self._perform("add", request.id, dry_run, "add", request)

    def change(self, service_id: str, changes: Mapping[str, Any], dry_run: bool = False) -> Result:
        with self._turn():
            request = Service(**{**dict(self.find(service_id).request), **changes})
            request.check_against(self._core.ledger.network)
            self._check_ends(request)
            return self._perform("resize", service_id, dry_run, "add", request)

    def remove(self, service_id: str) -> Result:
        with self._turn():
            self.find(service_id)
            return self._perform("remove", service_id, False, "remove", service_id)

    def consolidate(self, dry_run: bool = False) -> Result:
        with self._turn():
            return self._perform("consolidate", None, dry_run, "consolidate")

    @contextmanager
    def _turn(self) -> Iterator[None]:
        arrived = time.time()
        with self._core.lock:
            self._arrived = arrived
            self._core.catch_up()
            if self._core.starting:
                raise Unavailable("the controller has restarted, and is waiting for its switches")
            yield

    def _check_match(self, request: Service) -> None:
        match = request.match or Match()
        for other in (booking.request for booking in self._core.ledger.bookings.values()):
            if (other.src, other.dst) == (request.src, request.dst) and match.clashes_with(
                other.match or Match()
            ):
                detail = f"{other.id} claims some of the same packets; give each service a `match` of its own"
                raise Refused(Refusal("MATCH_CONFLICT", detail))

    def _check_ends(self, request: Service) -> None:
        for node in (request.src, request.dst):
            if node in self._core.wiring.lost:
                raise Unavailable(f"the switch of {node} is not connected")

    def _perform(self, action: str, name: str | None, dry_run: bool, method: str, *arguments: Any) -> Result:
        core = self._core
        decision = core.decide(method, *arguments)
        started = core.clock.now()
        error: Refused | Unavailable | None = Refused(decision.refusal) if decision.refusal else None
        install_ms = 0.0
        if not dry_run:
            try:
                if error is None:
                    core.carry_out(decision.steps)
            except (Refused, Unavailable) as failure:
                error = failure
            install_ms = (core.clock.now() - started) * 1000
            core.events.decided(action, name, decision, core.ledger, self._arrived, install_ms, error)
        if error:
            raise error
        final = {changed: booking for step in decision.steps for changed, booking in step.items()}
        booking = final.pop(name, None) if name else None
        return Result(booking, tuple(final), len(decision.steps), decision.decision_ms, install_ms)
