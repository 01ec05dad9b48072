"""What users can ask of the controller, whichever way they ask."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from controller.cabling import cables_of
from controller.claims import Claims
from controller.core import Core
from controller.decider import Job, Outcome, Rank
from controller.errors import Interrupted, NotFound, Overran, Refused, Unavailable
from controller.host_ends import HostEnds
from controller.routers import Routers
from controller.schedule import Kind, Update
from controller.tasks import Future, Turns
from controller.worker import Call
from optimizer.admission import Decision, two_way
from optimizer.errors import unknown
from optimizer.model import Booking, Refusal, Service, Step
from optimizer.model.service import NO_PROTECTION, WAY_BACK
from optimizer.planning import Stage

START_WAIT_S = 1.5
"""How long a request waits for a controller that has just started to hear from its switches."""
TIDY_WAIT_S = 0.5
"""How long the answer to a release waits for its rules to go, and for degraded services to take the room."""
NAMES_TO_SUGGEST = 500


@dataclass(frozen=True)
class Result:
    """`booking` is the service asked about, `back` its way back, and `moved` the others that changed."""

    booking: Booking | None
    moved: tuple[str, ...] = ()
    steps: int = 0
    decision_ms: float = 0.0
    install_ms: float = 0.0
    back: Booking | None = None


class Requests:
    """Each coroutine returns once the switches have confirmed. If it raises, it has changed nothing.

    Requests about one service go in turn, and so do those about plans. All others go side by side.
    """

    def __init__(self, core: Core) -> None:
        self._core, self._loop = core, core.loop
        self._turns, self._hosts = Turns(), HostEnds(core)
        self.routers = Routers(core)

    def find(self, service_id: str) -> Booking:
        """The service as the switches carry it."""
        return _find(service_id, self._core.executor.confirmed)

    async def add(self, request: Service, dry_run: bool = False) -> Result:
        """Asking again for a service that is booked just so takes no steps, so a request can be retried."""

        def ask() -> Call | Decision:
            ledger = self._core.books.ledger
            request.check_against(ledger.network)
            if refusal := two_way.objection(ledger.network, ledger.bookings, request):
                raise Refused(refusal)
            if not (booked := ledger.bookings.get(request.id)):
                self._check_matches(request.ways)
            elif booked.request != request:
                raise Refused(Refusal("DUPLICATE_ID", f"a different service is already called {request.id}"))
            elif all(
                way.id in ledger.bookings and ledger.bookings[way.id].request == way for way in request.ways
            ):
                return Decision()
            self._check_ends(request)
            return Call("add", (request,), dry_run=dry_run)

        async with self._turns.take(request.id):
            await self._wait_for_start()
            request = await self._hosts.locate(request)
            result = await self._perform("add", request.id, ask, dry_run=dry_run)
            booked = self._core.books.ledger.bookings
            return (
                result
                if result.steps
                else Result(booked.get(request.id), back=two_way.way_back_of(booked, request.id))
            )

    async def change(self, service_id: str, changes: Mapping[str, Any], dry_run: bool = False) -> Result:
        if changes.get("guarantee", "survivable") != "survivable":
            changes = {**NO_PROTECTION, **changes}

        def ask() -> Call:
            ledger = self._core.books.ledger
            booking = _find(service_id, ledger.bookings)
            if booking.plan:
                raise Refused(Refusal("PART_OF_PLAN", f"{service_id} belongs to the plan {booking.plan}"))
            request = Service(**{**dict(booking.request), **changes})
            request.check_against(ledger.network)
            self._check_ends(request)
            return Call("add", (request,), dry_run=dry_run)

        async with self._turns.take(service_id):
            return await self._perform("resize", service_id, ask, dry_run=dry_run)

    async def remove(self, service_id: str) -> Result:
        """A release needs no policy, so it waits for no search."""

        def ask() -> Decision:
            _find(service_id, bookings := self._core.books.ledger.bookings)
            return Decision([two_way.release(bookings, service_id)])

        async with self._turns.take(service_id):
            return await self._perform("remove", service_id, ask, Rank.RELEASE, afterwards=self._tidy)

    async def consolidate(self, dry_run: bool = False) -> Result:
        call = Call("consolidate", dry_run=dry_run)
        return await self._perform("consolidate", None, lambda: call, dry_run=dry_run, afterwards=self._drain)

    async def stage(self, plan: str, stage: Stage, dry_run: bool = False) -> Result:
        """Links wake before the steps, and go to sleep after them."""
        core, services = self._core, [booking.service for booking in stage.bookings]

        def ask() -> Call:
            self._check_matches(services, ignoring=plan)
            for service in services:
                self._check_ends(service)
            others = (links for name, links in core.topology.asleep.items() if name != plan)
            waking = slept.difference(stage.asleep, core.wiring.failed, *others)
            return Call("stage", (plan, stage), core.books.ledger.down - waking, dry_run)

        def wake() -> None:
            core.set_asleep(plan, slept & stage.asleep)

        async with self._turns.take(("plans",)):
            slept = core.topology.asleep.get(plan, frozenset())
            closing = stage.asleep - slept and not dry_run  # no newcomer may get on to those links meanwhile
            with core.decider.barring(Rank.REQUEST) if closing else nullcontext():
                try:
                    result = await self._perform("plan", None, ask, Rank.ALONE, dry_run, self._drain, wake)
                except (Refused, Unavailable):
                    core.set_asleep(plan, slept)
                    raise
                if not dry_run:
                    core.set_asleep(plan, stage.asleep)
                    await self._loop.first(core.saver.save({}))
        await core.forwarding.settled()
        return result

    async def release_plan(self, plan: str) -> Result:
        if plan not in (plans := self._core.plans()):
            raise NotFound(unknown("plan", plan, plans))
        return await self.stage(plan, Stage(""))

    async def what_if(self, a: str, b: str) -> list[tuple[bool, Booking]]:
        """Each service that a link's failure would change: whether its traffic goes on at once, and how
        it ends up after the repair. A bidirectional one is followed by its way back."""
        books = self._core.books
        await self._wait_for_start()
        network = books.ledger.network
        cut = frozenset(link for cable in cables_of(network, network.link(a, b).key) for link in cable.links)
        job = Job(lambda: Call("repair", (), books.ledger.down | cut, True), Rank.REQUEST, Kind.REQUEST)
        decision = (await self._core.decider.submit(job).outcome).decision
        if decision.refusal:
            raise Refused(decision.refusal)
        outcomes, changed = [], _final(decision.steps)
        for name in _public_ids(changed, ()):
            there, back = (
                two_way.find(books.ledger.bookings, name),
                two_way.way_back_of(books.ledger.bookings, name),
            )
            for old in filter(None, (there, back)):
                outcomes.append((old.allocation.during(cut) is not None, changed.get(old.request.id) or old))
            await self._loop.pause()
        return outcomes

    async def _perform(
        self,
        action: str,
        name: str | None,
        ask: Callable[[], Call | Decision],
        rank: Rank = Rank.REQUEST,
        dry_run: bool = False,
        afterwards: Callable[[Update], Any] | None = None,
        on_booked: Callable[[], None] | None = None,
    ) -> Result:
        """Decide and carry out, again if a failure comes between, and report."""
        core, arrived = self._core, time.time()
        await self._wait_for_start()
        taken: list[Step] = []  # by attempts that a failure has cut short
        while True:
            try:
                outcome = await core.decider.submit(Job(ask, rank, Kind.REQUEST, on_booked)).outcome
            except Overran as overran:
                outcome = Outcome(Decision(refusal=overran.refusal))
            decision, started, offer = outcome.decision, self._loop.now(), core.repairer.next_round
            error: Refused | Unavailable | None = Refused(decision.refusal) if decision.refusal else None
            try:
                for update in outcome.updates:
                    await update.confirmed
            except Interrupted:
                taken += update.steps[: update.booked]
                await update.in_place
                continue
            except (Refused, Unavailable) as failure:
                error = failure
            break
        install_ms = 0.0 if dry_run else (self._loop.now() - started) * 1000
        decision = replace(decision, steps=[*taken, *decision.steps])
        if not dry_run and (error or decision.steps or action != "add"):
            core.events.decided(action, name, decision, core.books.ledger, arrived, install_ms, error)
        if error:
            raise error
        final = _final(decision.steps)
        if afterwards and outcome.updates:
            await afterwards(outcome.updates[0])
        if offer and action == "remove":
            final |= await self._repaired_by(offer)
        booking, back = (final.get(name), final.get(name + WAY_BACK)) if name else (None, None)
        moved = _public_ids(final, outcome.updates)
        return Result(
            booking,
            tuple(other for other in moved if other != name),
            len(decision.steps),
            decision.decision_ms,
            install_ms,
            back if booking and booking.request.bidirectional else None,
        )

    async def _tidy(self, update: Update) -> None:
        """A chain's functions have stopped by the time of the answer; other rules, as a rule, have gone."""
        has_functions = any(old and old.service.functions for old in update.before[0].values())
        await self._loop.first(update.cleaned, timeout_s=10 * TIDY_WAIT_S if has_functions else TIDY_WAIT_S)

    async def _drain(self, update: Update) -> None:
        await update.ended
        await self._loop.first(update.cleaned, timeout_s=10 * TIDY_WAIT_S)

    async def _repaired_by(self, offer: Future[list[Update]]) -> dict[str, Booking | None]:
        """The services that have taken up the room of a release at once."""
        patience = self._loop.sleep(TIDY_WAIT_S)
        repaired: list[Step] = []
        await self._loop.first(offer, patience)
        for update in offer.result() if offer.done else ():
            await self._loop.first(update.confirmed, patience)
            if update.confirmed.done and not update.confirmed.error:
                repaired += update.steps
        return _final(repaired)

    async def _wait_for_start(self) -> None:
        await self._loop.first(self._core.switches_back, timeout_s=START_WAIT_S)
        if not self._core.switches_back.done:
            raise Unavailable("the controller has restarted, and is waiting for its switches")

    def _check_matches(self, services: Sequence[Service], ignoring: str | None = None) -> None:
        """Against each other, and against all that is booked outside the plan to ignore."""
        books, new = self._core.books, Claims()
        for service in services:
            booked = books.claims.clashing_with(service)
            others = (o for o in booked if ignoring is None or books.ledger.bookings[o.id].plan != ignoring)
            if other := next(others, None) or next(iter(new.clashing_with(service)), None):
                detail = f"{service.id} and {other.id} claim the same packets; give each a `match` of its own"
                raise Refused(Refusal("MATCH_CONFLICT", detail))
            new.add(service)

    def _check_ends(self, request: Service) -> None:
        for node in (request.src, request.dst):
            if node in self._core.wiring.lost:
                raise Unavailable(f"the switch of {node} is not connected")


def _find(service_id: str, bookings: Mapping[str, Booking]) -> Booking:
    if not (booking := two_way.find(bookings, service_id)):
        latest = islice(reversed(list(bookings.values())), NAMES_TO_SUGGEST)
        raise NotFound(unknown("service", service_id, dict.fromkeys(b.request.public_id for b in latest)))
    return booking


def _public_ids(changed: Step, updates: Sequence[Update]) -> list[str]:
    """The ids that users know for these bookings, which the updates may have released."""
    before = _final([step for update in updates for step in update.before])
    known = ((name, booking or before.get(name)) for name, booking in changed.items())
    return list(dict.fromkeys(booking.request.public_id if booking else name for name, booking in known))


def _final(steps: Sequence[Step]) -> dict[str, Booking | None]:
    return {name: booking for step in steps for name, booking in step.items()}
