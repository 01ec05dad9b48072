"""Brings services back after a failure, in pieces that keep their progress.

Traffic is restored before this starts: by backups in the switches, or as plain traffic. Here services are
then reserved again, and protected again.
"""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

from controller.books import Books
from controller.decider import PATIENCE_S, Decider, Job, Outcome, Rank
from controller.errors import Interrupted
from controller.events import Events, identity
from controller.forwarding import Forwarding
from controller.schedule import Kind, Update
from controller.tasks import Future, Loop, Signal
from controller.worker import Call
from optimizer.admission import Decision
from optimizer.admission.condition import (
    by_guarantee,
    has_useless_loop,
    is_displaced,
    is_kept_from_home,
    needs_backup,
    needs_route,
)
from optimizer.admission.refitting import refit, worsened
from optimizer.errors import SteadyflowError
from optimizer.model import Booking, Network

ROUTES_FIRST_S = 0.25
"""How long plain routes have the switches and the processor to themselves."""
RETRY_S = 1.0
NAMES_AT_ONCE = 100
_NEEDS = {"reroute": needs_route, "protect": needs_backup}


@dataclass
class _Incident:
    """An outage's repair, to be reported as one decision. `steps` are merged by the call that found them."""

    action: str
    started: float
    arrived: float = field(default_factory=time.time)
    steps: dict[str, dict[str, Booking | None]] = field(default_factory=dict)
    migration_cost: float = 0.0
    decision_ms: float = 0.0


class Repairer:
    """A round offers free capacity to every service that needs it, while new requests wait.

    What is left goes to searches in the background, one service at a time. `obstacles` says what, other
    than a lack of capacity, has kept a service from being repaired.
    """

    def __init__(
        self, loop: Loop, books: Books, decider: Decider, forwarding: Forwarding, events: Events
    ) -> None:
        self.obstacles: dict[str, str] = {}
        self.unroutable: set[str] = set()  # those for which a route has been looked for in vain
        self._loop, self._books, self._decider = loop, books, decider
        self._forwarding, self._events = forwarding, events
        self._news = Signal()
        self._due: Future[list[Update]] | None = (
            None  # the next round, which gives the updates that it starts
        )
        self._whole = self._in_round = self._retrying = False
        self._short_of_room: set[str] = set()
        self._failed_by_policy: set[str] = set()
        self._outdated: set[str] = set()
        self._searches: dict[str, dict[str, None]] = {method: {} for method in _NEEDS}
        self._searched: set[tuple[str, str]] = set()
        self._deciding: set[str] = set()
        self._unconfirmed = 0
        self._incident: _Incident | None = None
        self._fitted_to: Network | None = None
        books.watchers.append(self._booked)

    def start(self) -> None:
        self._loop.repeat(self._next_round)
        self._loop.repeat(self._next_search)

    @property
    def busy(self) -> bool:
        under_way = self._in_round or self._retrying or self._unconfirmed or self._deciding
        return bool(self._due or under_way or any(self._searches.values()))

    def outage_changed(self, worse: bool) -> None:
        if self._incident is None or (worse and self._incident.action != "fail"):
            self._report()
            self._incident = _Incident("fail" if worse else "restore", self._loop.now())
        self._searched.clear()
        self._call_round(whole=True)

    def room_freed(self) -> None:
        if self._short_of_room:
            self._searched.clear()
            self._call_round(whole=False)

    def request_undone(self) -> None:
        """The bookings that come back may be ones that a failure has outdated meanwhile."""
        if self._books.ledger.down or self._books.ledger.dead or self._books.unsettled:
            self._call_round(whole=True)

    def recompile(self, names: Iterable[str]) -> None:
        """Have these services' rules made anew, as a port or a host that they name has changed."""
        if names := set(names):
            self._outdated |= names
            self._call_round(whole=False)

    @property
    def next_round(self) -> Future[list[Update]] | None:
        return self._due

    def _call_round(self, whole: bool) -> None:
        self._whole |= whole
        if self._due is None:
            self._due = Future()
            self._decider.bar(Rank.ALONE, True)  # or a newcomer could take the room first
            self._news.notify()

    async def _next_round(self) -> None:
        while self._due is None:
            if not self.busy:
                self._report()
                # A switch's refusal is always retried. So those that it had stopped need no repair now.
                self.obstacles = {n: why for n, why in self.obstacles.items() if n in self._failed_by_policy}
            await self._news.next()
        due, whole, self._due, self._whole, self._in_round = self._due, self._whole, None, False, True
        jobs: list[Job] = []
        self._decider.executor.pace.repair_until(due)
        try:
            await self._round(whole, jobs)
        except Interrupted:
            self._call_round(whole=True)
        except SteadyflowError:
            self._retry_soon()
        finally:
            self._in_round = False
            self._loop.spawn(self._decider.schedule.tidy_up())
            self._decider.bar(Rank.ALONE, False)
            outcomes = (job.outcome.result() for job in jobs if job.outcome.done and not job.outcome.error)
            due.resolve([update for outcome in outcomes for update in outcome.updates])

    async def _round(self, whole: bool, jobs: list[Job]) -> None:
        books = self._books
        if whole and books.ledger.bookings:
            await self._loop.first(self._loop.spawn(self._forwarding.settled()), timeout_s=ROUTES_FIRST_S)
            await self._refit()
            await self._submit("acknowledge", lambda: Call("acknowledge"), kind=Kind.FACT).outcome
        elif whole:
            self._fitted_to = self._decider.network
        outdated, self._outdated = self._outdated, set()
        if whole and len(books.unsettled) > NAMES_AT_ONCE:
            self._loop.hurry(True)
        for some in _in_parts(books.oldest_first(outdated)):
            self._recompile(some)
        names = books.oldest_first(books.unsettled if whole else self._short_of_room)
        classes = by_guarantee(books.ledger.bookings, names)
        names = [name for members in classes for name in members]
        self._short_of_room = set()
        displaced = self._those(names, is_displaced)
        parts = list(_in_parts(displaced))
        await self._in_turn([self._submit_about("go_home", some) for some in parts], jobs)
        if len(parts) > 1 and not books.ledger.down:  # their present backups may block each other
            await self._in_turn([self._submit_about("go_home", self._those(names, is_displaced))], jobs)
        for members in classes:
            await self._reroute(members, names, jobs)
        routing = len(jobs)
        await self._offer_free_capacity("protect", names, jobs)
        await self._straighten(names, jobs)
        if self._short_of_room and _have_steps(jobs[routing:]):  # they may have freed what another lacks
            self._call_round(whole=False)
        if not books.ledger.down:
            parts = list(_in_parts(self._those(names, is_displaced)))
            await self._in_turn([self._submit_about("settle", some) for some in parts], jobs)
        for name in names:
            if self._those([name], partial(is_kept_from_home, books.ledger)):
                self._short_of_room.add(name)
            await self._loop.pause()

    async def _refit(self) -> None:
        """Make the bookings fit links that have turned out narrower, or slower, than they were taken for."""
        network = self._decider.network
        if network is not self._fitted_to:
            worse = worsened(self._fitted_to, network) if self._fitted_to else set()

            def giving_way() -> Decision:
                step = refit(self._books.ledger, worse & self._books.ledger.network.arc_index.keys())
                return Decision([step] if step else [])

            await self._submit("refit", giving_way, kind=Kind.FACT).outcome
            self._fitted_to = network

    async def _reroute(self, members: Sequence[str], everyone: Sequence[str], jobs: list[Job]) -> None:
        """Route the services of one guarantee, and give their searches a moment before weaker ones follow."""
        await self._offer_free_capacity("reroute", members, jobs)
        if self._short_of_room.isdisjoint(members) and self._deciding.isdisjoint(members):
            return
        freed = await self._straighten(everyone, jobs)
        patience = self._loop.sleep(PATIENCE_S)
        while (self._searches["reroute"] or self._deciding) and not (patience.done or self._whole):
            await self._loop.first(self._news.next(), patience)
        if freed:
            await self._offer_free_capacity("reroute", members, jobs)

    async def _straighten(self, names: Sequence[str], jobs: list[Job]) -> bool:
        """Cut the there-and-backs out of these services' walks. Returns whether that freed anything."""
        looping = self._those(names, has_useless_loop)
        await self._in_turn(
            new := [self._submit_about("straighten", some) for some in _in_parts(looping)], jobs
        )
        return _have_steps(new)

    async def _offer_free_capacity(self, method: str, names: Sequence[str], jobs: list[Job]) -> None:
        new = []
        for name in self._those(names, _NEEDS[method]):
            if name in self._failed_by_policy or name in self._deciding:  # it must not hold up the others
                self._short_of_room.add(name)
                self._queue_search(method, name)
            else:
                new.append(self._mend(method, name, search=False))
            await self._loop.pause()
        await self._in_turn(new, jobs)

    async def _in_turn(self, new: Sequence[Job], jobs: list[Job]) -> None:
        """Wait until each job is decided or in the background. A new outage starts the round again."""
        jobs += new
        for job in new:
            await job.passed
        if self._whole:
            raise Interrupted

    async def _next_search(self) -> None:
        method = next((method for method, names in self._searches.items() if names), None)
        if method is None:
            await self._news.next()
            return
        del self._searches[method][name := next(iter(self._searches[method]))]
        if name not in self._deciding and self._those([name], _NEEDS[method]):
            self._searched.add((method, name))
            await self._loop.first(self._mend(method, name, search=True).outcome)
        self._news.notify()

    def _mend(self, method: str, name: str, search: bool) -> Job:
        job = self._submit(
            method, lambda: Call(method, (name, search)), Rank.SEARCH if search else Rank.REPAIR
        )
        self._deciding.add(name)
        job.outcome.when_done(partial(self._mended, job, method, name))
        return job

    def _mended(self, job: Job, method: str, name: str) -> None:
        """Note what came of one service's piece, and what it needs next."""
        self._deciding.discard(name)
        self._news.notify()
        error = job.outcome.error
        if isinstance(error, Interrupted) or name not in self._books.ledger.bookings:
            return
        if error and not self._those([name], _NEEDS[method]):  # it has gone home while the policy hung
            return
        decision = Decision() if error else job.outcome.result().decision
        refusal = decision.refusal
        if not refusal:
            self.unroutable.discard(name)
        elif not self._books.ledger.bookings[name].allocation.tunnels and name not in self.unroutable:
            self.unroutable.add(name)
            booking = self._books.ledger.bookings[name]
            text = f"{name} is degraded: {booking.degraded}"
            self._events.publish("state", text, **identity(name, booking), degraded=booking.degraded)
        if not error and name in self._failed_by_policy:
            self._failed_by_policy.discard(name)
            self.obstacles.pop(name, None)
        if error:
            self._obstruct([name], str(error))
            self._failed_by_policy.add(name)
            self._short_of_room.add(name)
        elif refusal and refusal.reason != "NO_PATH":
            self._short_of_room.add(name)
            self._queue_search(method, name)
        elif decision.steps and job.late:
            # The next round protects it, and lets it settle with those that were moved for it.
            self._short_of_room.update(*decision.steps)
            self._call_round(whole=False)

    def _queue_search(self, method: str, name: str) -> None:
        if (method, name) not in self._searched:
            self._searches[method][name] = None
            self._news.notify()

    def _recompile(self, names: Sequence[str]) -> None:
        def same_bookings() -> Decision:
            bookings = self._books.ledger.bookings
            return Decision([{name: bookings[name] for name in names if name in bookings}])

        job = self._submit("recompile", same_bookings, kind=Kind.FACT)
        job.outcome.when_done(lambda: self.recompile(names) if job.outcome.error else None)

    def _submit_about(self, method: str, names: Sequence[str]) -> Job:
        return self._submit(method, lambda: Call(method, (names,)) if names else Decision())

    def _submit(
        self,
        method: str,
        ask: Callable[[], Call | Decision],
        rank: Rank = Rank.REPAIR,
        kind: Kind = Kind.REPAIR,
    ) -> Job:
        job = Job(ask, rank, kind)
        self._unconfirmed += 1
        self._loop.spawn(self._follow(method, job.outcome))
        return self._decider.submit(job)

    async def _follow(self, method: str, decided: Future[Outcome]) -> None:
        """See a piece confirmed, or have it tried again."""
        await self._loop.first(decided)
        if decided.error and method not in _NEEDS and not isinstance(decided.error, Interrupted):
            self._events.publish("error", f"a repair failed: {decided.error}", logging.ERROR)
        outcome = Outcome(Decision()) if decided.error else decided.result()
        incident = self._incident if method != "recompile" else None
        if incident:
            incident.decision_ms += outcome.decision.decision_ms
            incident.migration_cost += outcome.decision.migration_cost
        for update in outcome.updates:
            await self._loop.first(update.confirmed)
            changed = {name: booking for step in update.steps for name, booking in step.items()}
            if error := update.confirmed.error:
                if method == "recompile":
                    self._outdated.update(changed)
                if not isinstance(error, Interrupted):
                    self._obstruct(changed, str(error))
                self._searched -= {(method, name) for name in changed}
                self._retry_soon(0 if isinstance(error, Interrupted) else RETRY_S)
            else:
                for name in changed.keys() - self._failed_by_policy if self.obstacles else ():
                    self.obstacles.pop(name, None)
                if incident:
                    incident.steps.setdefault(method, {}).update(changed)
            await self._loop.pause()
        self._unconfirmed -= 1
        if not self._unconfirmed:
            self._news.notify()

    def _obstruct(self, names: Iterable[str], why: str) -> None:
        for name in names:
            if name in self._books.ledger.bookings and self.obstacles.get(name) != why:
                self.obstacles[name] = why
                named = identity(name, self._books.ledger.bookings[name])
                self._events.publish("error", f"{name} could not be repaired: {why}", logging.ERROR, **named)

    def _retry_soon(self, after_s: float = RETRY_S) -> None:
        def retry() -> None:
            self._retrying = False
            self._call_round(whole=True)

        if not after_s:
            self._call_round(whole=True)
        elif not self._retrying:
            self._retrying = True
            self._loop.sleep(after_s).when_done(retry)

    def _report(self) -> None:
        incident, self._incident = self._incident, None
        if incident and incident.steps:
            whole = Decision(
                list(incident.steps.values()), None, incident.migration_cost, incident.decision_ms
            )
            install_ms = max(0.0, (self._loop.now() - incident.started) * 1000 - incident.decision_ms)
            self._events.decided(
                incident.action, None, whole, self._books.ledger, incident.arrived, install_ms
            )

    def _those(self, names: Iterable[str], test: Callable[[Booking], bool]) -> list[str]:
        bookings = self._books.ledger.bookings
        return [name for name in names if name in bookings and test(bookings[name])]

    def _booked(self, name: str, old: Booking | None, new: Booking | None) -> None:
        """Forget what stood in a service's way, once it has gone or is whole."""
        if not (new and new.degraded):
            self.unroutable.discard(name)
            if name in self._failed_by_policy or not new:
                self._failed_by_policy.discard(name)
                self.obstacles.pop(name, None)


def _have_steps(jobs: Iterable[Job]) -> bool:
    decided = (job.outcome for job in jobs if job.outcome.done and not job.outcome.error)
    return any(outcome.result().updates for outcome in decided)


def _in_parts(names: Sequence[str]) -> Iterable[Sequence[str]]:
    return (names[start : start + NAMES_AT_ONCE] for start in range(0, len(names), NAMES_AT_ONCE))
