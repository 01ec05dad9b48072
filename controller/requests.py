"""What users can ask of the controller, whichever way they ask."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from controller.core import Core
from controller.errors import NotFound, Refused, Unavailable
from optimizer.admission import Decision
from optimizer.errors import unknown
from optimizer.model import Booking, Refusal, Service
from optimizer.planning import Stage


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
            self._check_matches([request])
            self._check_ends(request)
            return self._perform("add", request.id, dry_run, self._core.decide("add", request))

    def change(self, service_id: str, changes: Mapping[str, Any], dry_run: bool = False) -> Result:
        with self._turn():
            booking = self.find(service_id)
            if booking.plan:
                raise Refused(Refusal("PART_OF_PLAN", f"{service_id} belongs to the plan {booking.plan}"))
            if changes.get("guarantee", "survivable") != "survivable":
                changes = {**changes, "unprotected": ()}
            request = Service(**{**dict(booking.request), **changes})
            request.check_against(self._core.ledger.network)
            self._check_ends(request)
            return self._perform("resize", service_id, dry_run, self._core.decide("add", request))

    def remove(self, service_id: str) -> Result:
        with self._turn():
            self.find(service_id)
            return self._perform("remove", service_id, False, self._core.decide("remove", service_id))

    def consolidate(self, dry_run: bool = False) -> Result:
        with self._turn():
            return self._perform("consolidate", None, dry_run, self._core.decide("consolidate"))

    def stage(self, plan: str, stage: Stage, dry_run: bool = False) -> Result:
        """Links wake before the steps, and go to sleep after them."""
        core = self._core
        with self._turn():
            services = [booking.service for booking in stage.bookings]
            self._check_matches(services, ignoring=plan)
            for service in services:
                self._check_ends(service)
            slept = core.topology.asleep.get(plan, frozenset())
            others = (links for name, links in core.topology.asleep.items() if name != plan)
            waking = slept.difference(stage.asleep, core.wiring.failed, *others)
            decision = core.decide("stage", plan, stage, waking)

            def act() -> None:
                core.set_asleep(plan, slept & stage.asleep)
                try:
                    core.carry_out(decision.steps)
                except (Refused, Unavailable):
                    core.set_asleep(plan, slept)
                    raise
                core.set_asleep(plan, stage.asleep)

            return self._perform("plan", None, dry_run, decision, act)

    def what_if(self, a: str, b: str) -> list[tuple[bool, Booking]]:
        """Each service that a link's failure would change: whether its traffic goes on at once, and how
        it ends up after the repair."""
        core = self._core
        with self._turn():
            ledger = core.ledger
            link = ledger.network.link(a, b).key
            decision = core.solver.ask(
                ledger.network, ledger.bookings, ledger.down | {link}, core.wiring.lost, "repair"
            )
            if decision.refusal:
                raise Refused(decision.refusal)
            final = {name: booking for step in decision.steps for name, booking in step.items() if booking}
            cut = frozenset([link])
            return [
                (ledger.bookings[name].allocation.during(cut) is not None, new) for name, new in final.items()
            ]

    def release_plan(self, plan: str) -> Result:
        if plan not in (plans := self._core.plans()):
            raise NotFound(unknown("plan", plan, plans))
        return self.stage(plan, Stage(""))

    @contextmanager
    def _turn(self) -> Iterator[None]:
        arrived = time.time()
        with self._core.lock:
            self._arrived = arrived
            self._core.catch_up()
            if self._core.starting:
                raise Unavailable("the controller has restarted, and is waiting for its switches")
            yield

    def _check_matches(self, services: Sequence[Service], ignoring: str | None = None) -> None:
        """Against each other, and against all that is booked outside the plan to ignore."""
        starting_at: dict[str, list[Service]] = {service.src: [] for service in services}
        for booking in self._core.ledger.bookings.values():
            if booking.request.src in starting_at and (ignoring is None or booking.plan != ignoring):
                starting_at[booking.request.src].append(booking.request)
        for service in services:
            if other := next(filter(service.clashes_with, starting_at[service.src]), None):
                detail = f"{service.id} and {other.id} claim the same packets; give each a `match` of its own"
                raise Refused(Refusal("MATCH_CONFLICT", detail))
            starting_at[service.src].append(service)

    def _check_ends(self, request: Service) -> None:
        for node in (request.src, request.dst):
            if node in self._core.wiring.lost:
                raise Unavailable(f"the switch of {node} is not connected")

    def _perform(
        self,
        action: str,
        name: str | None,
        dry_run: bool,
        decision: Decision,
        act: Callable[[], None] | None = None,
    ) -> Result:
        core = self._core
        started = core.clock.now()
        error: Refused | Unavailable | None = Refused(decision.refusal) if decision.refusal else None
        install_ms = 0.0
        if not dry_run:
            try:
                if error is None:
                    (act or partial(core.carry_out, decision.steps))()
            except (Refused, Unavailable) as failure:
                error = failure
            install_ms = (core.clock.now() - started) * 1000
            core.events.decided(action, name, decision, core.ledger, self._arrived, install_ms, error)
        if error:
            raise error
        final = {changed: booking for step in decision.steps for changed, booking in step.items()}
        booking = final.pop(name, None) if name else None
        return Result(booking, tuple(final), len(decision.steps), decision.decision_ms, install_ms)
