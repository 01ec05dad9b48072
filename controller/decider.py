"""The one ordered queue of decisions. Failures go first, and no slow decision holds up a quick one."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import islice

from controller.books import Books
from controller.errors import Interrupted
from controller.executor import Executor
from controller.instances import sites_of
from controller.schedule import Kind, Schedule, Update
from controller.solvers import Process, Reply, Solvers
from controller.tasks import Future, Loop, Signal
from controller.wiring import Wiring
from controller.worker import PIECE_S, REPAIR_PIECE_S, Call
from optimizer.admission import Decision
from optimizer.admission.promised import reserves
from optimizer.errors import SteadyflowError
from optimizer.ledger import Ledger
from optimizer.model import Network, Step

PATIENCE_S = 0.1
"""A decision that takes longer goes on in the background, and the queue moves on."""
CALLS_AT_ONCE = 200
LOOK_AGAIN_S = 0.05


class Rank(IntEnum):
    """The order in which waiting jobs are taken."""

    REPAIR = 0  # pieces that need no search
    RELEASE = 1  # they need no worker either
    SEARCH = 2  # a repair's search for room, always in the background
    ALONE = 3  # requests that no other request may overtake
    REQUEST = 4


@dataclass(frozen=True)
class Outcome:
    """A decision, and the updates that carry it out. A refusal or a dry run has none."""

    decision: Decision
    updates: Sequence[Update] = ()


@dataclass(eq=False, slots=True)
class Job:
    """Something to decide. `ask` looks at the ledger, and gives the call to make or the decision itself.

    It is asked again before an answer counts, and may raise. `on_booked` runs the moment that the steps are
    in the ledger. `passed` is done once the job holds up no other.
    """

    ask: Callable[[], Call | Decision]
    rank: Rank
    kind: Kind
    on_booked: Callable[[], None] | None = None
    outcome: Future[Outcome] = field(default_factory=Future)
    passed: Future[None] = field(default_factory=Future)
    late: bool = False  # whether it has been in the background
    earlier: tuple[Call, Reply] | None = None  # an answer from the background, which must be checked again


@dataclass(frozen=True)
class _Late:
    """A job whose worker is still at it. `version` is that of the books which the worker knew."""

    job: Job
    call: Call
    reply: Future[Reply | None]
    version: int


class Decider:
    """The only writer of the ledger.

    Waiting jobs go to a worker together. An answer that comes late, after other decisions, is verified again;
    if it no longer fits, its job is decided again with no other request beside it. `on_freed` hears of each
    request that frees capacity, and `on_undone` of each that has failed on its way to the switches.
    """

    def __init__(
        self,
        loop: Loop,
        books: Books,
        wiring: Callable[[], Wiring],
        processes: Sequence[Process],
        schedule: Schedule,
        executor: Executor,
    ) -> None:
        self.news = Signal()
        self.solvers = Solvers(loop, books, processes, self.news)
        self.on_freed: Callable[[], None] = lambda: None
        self.on_undone: Callable[[], None] = lambda: None
        self._loop, self._books, self._wiring = loop, books, wiring
        self.schedule, self.executor = schedule, executor
        self._queues: dict[Rank, deque[Job]] = {rank: deque() for rank in Rank}
        self._jobs: set[Job] = set()
        self._late: list[_Late] = []
        self._failed: dict[Update, Future[None]] = {}
        self._barred: Counter[Rank] = Counter()
        self._followed = wiring()
        books.ledger.set_down(self._followed.down)
        books.ledger.dead = self._followed.dead
        executor.take_back = self._take_back

    def start(self) -> None:
        self.solvers.keep_warm(lambda: not self.executor.pace.under_way)
        self._loop.repeat(self._turn)

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    @property
    def network(self) -> Network:
        """The network that the next decision is taken on."""
        return self._wiring().network

    def submit(self, job: Job) -> Job:
        self._jobs.add(job)
        job.outcome.when_done(job.passed.resolve)
        job.outcome.when_done(lambda: self._jobs.discard(job))
        self._queues[job.rank].append(job)
        self.news.notify()
        return job

    def bar(self, rank: Rank, barred: bool) -> None:
        """Keep jobs of this rank and all later ones waiting, or undo one such call."""
        self._barred[rank] += 1 if barred else -1
        self.news.notify()

    @contextmanager
    def barring(self, rank: Rank) -> Iterator[None]:
        self.bar(rank, True)
        try:
            yield
        finally:
            self.bar(rank, False)

    async def _take_back(self, update: Update) -> None:
        self._failed[update] = Future()
        self.news.notify()
        await self._failed[update]

    async def _turn(self) -> None:
        if not self._queues[Rank.REPAIR]:
            self.executor.pace.start_gathered()
        if self._failed:
            await self._remove_failed()
        elif self._outage_changed():
            await self._follow_outage()
        elif late := next((late for late in self._late if late.reply.done), None):
            self._late.remove(late)
            await self._take_late(late)
        elif not await self._decide_next():
            waiting = any(self._queues.values())
            await self._loop.first(self.news.next(), timeout_s=LOOK_AGAIN_S if waiting else None)

    async def _remove_failed(self) -> None:
        """Take failed updates out of the ledger, and with them all that counted on them."""
        failed, self._failed = self._failed, {}
        for update in reversed(self.schedule.waiting_for(failed)):
            await self.schedule.take_back(update, keep=0)
        if any(update.kind is Kind.REQUEST for update in failed):
            self.on_undone()
        for taken in failed.values():
            taken.resolve()

    def _outage_changed(self) -> bool:
        old, new = self._followed, self._wiring()
        if old is not new and new.same_outage(old):
            self._followed = new
        return self._followed is not new

    async def _follow_outage(self) -> None:
        """Stop what a failure has outdated, and bring the ledger in line with the links and the functions."""
        old, new = self._followed, self._wiring()
        for _ in range(len(queue := self._queues[Rank.REPAIR])):
            queue.popleft().outcome.fail(Interrupted())
        if new.failed - old.failed or new.dead - old.dead:
            for update in reversed(list(self.schedule.open)):
                if self._is_outdated(update, new):
                    await self.schedule.take_back(update, keep=update.switched)
                await self._loop.pause()
        if new.network is not self._books.ledger.network:
            ledger = Ledger(new.network)
            for name, booking in self._books.ledger.bookings.items():
                ledger.apply({name: booking})
                await self._loop.pause()
            self._books.ledger = ledger
        self._books.ledger.set_down(new.down)
        self._books.ledger.dead = new.dead
        self._books.version += 1
        self._followed = new

    def _is_outdated(self, update: Update, wiring: Wiring) -> bool:
        """Whether an update must be decided again. One that is nearly done, on working links, goes on."""
        if update.switched >= update.booked or update.due or update in self._failed:
            return False
        if not update.started or len(update.steps) > 1:
            return True
        ledger, bookings = self._books.ledger, list(filter(None, update.steps[0].values()))
        if not wiring.dead.isdisjoint(sites_of(bookings)):
            return True
        return any(not wiring.failed.isdisjoint(ledger.links_used(b.service, b.allocation)) for b in bookings)

    async def _decide_next(self) -> bool:
        """Decide the first jobs that may go and can. False if there are none."""
        for rank, queue in self._queues.items():
            alone = any(late.job.rank is Rank.ALONE for late in self._late)
            if self._barred[rank] or (alone and rank >= Rank.ALONE):
                return False
            if not queue:
                continue
            call = self._call(queue[0])
            if not isinstance(call, Call):
                job = queue.popleft()
                if call:
                    await self._accept(job, call)
                return True
            try:
                worker = self.solvers.take(for_repair=rank is Rank.REPAIR)
            except SteadyflowError as error:
                queue.popleft().outcome.fail(error)
                return True
            if worker:
                batch = self._batch(queue, call, 1 if rank is Rank.ALONE else CALLS_AT_ONCE)
                piece_s = REPAIR_PIECE_S if rank is Rank.REPAIR else PIECE_S
                replies = self.solvers.ask(worker, [call for _, call in batch], self._followed.lost, piece_s)
                taken = await self._take_replies(batch, replies)
                queue.extendleft(job for job, _ in reversed(batch[taken:]))
                return True
        return False

    def _batch(self, queue: deque[Job], first: Call, most: int) -> list[tuple[Job, Call]]:
        batch = [(queue.popleft(), first)]
        for job in list(islice(queue, most - 1)):
            if not isinstance(call := self._call(job), Call):
                break
            batch.append((queue.popleft(), call))
        return batch

    def _call(self, job: Job) -> Call | Decision | None:
        """What a job needs now; None if that is nothing, as it has failed."""
        if job.outcome.done:
            return None
        try:
            call = job.ask()
        except Exception as error:
            job.outcome.fail(error)
            return None
        if job.earlier and isinstance(call, Call):
            asked, reply = job.earlier
            bookings = self._books.ledger.bookings
            if asked == call and all(bookings.get(name) is old for name, old in reply.before.items()):
                assert isinstance(reply.outcome, Decision)
                return call._replace(method="recheck", arguments=(reply.outcome.steps,))
        return call

    async def _take_replies(
        self, batch: Sequence[tuple[Job, Call]], replies: Sequence[Future[Reply | None]]
    ) -> int:
        """Accept answers in order, while each builds on the ledger. Returns how many jobs are dealt with."""
        for number, ((job, call), reply) in enumerate(zip(batch, replies, strict=True)):
            await self._wait_for(job, reply)
            if not reply.done or job.rank is Rank.SEARCH or (self._is_interrupted(job) and reply.result()):
                job.late = True
                self._late.append(_Late(job, call, reply, self._books.version))
                reply.when_done(self.news.notify)
                job.passed.resolve()
                return number + 1
            if not (answer := reply.result()) or self._call(job) != call:
                return number
            await self._take(job, call, answer)
            await self._loop.pause()
        return len(batch)

    async def _wait_for(self, job: Job, reply: Future[Reply | None]) -> None:
        if not reply.done and job.rank is not Rank.SEARCH:
            impatient = Future[None]() if job.kind is Kind.FACT else self._loop.sleep(PATIENCE_S)
            while not (reply.done or impatient.done or self._is_interrupted(job)):
                await self._loop.first(reply, impatient, self.news.next())
            impatient.resolve()

    def _is_interrupted(self, job: Job) -> bool:
        repair_waits = job.rank is not Rank.REPAIR and self._queues[Rank.REPAIR]
        return bool(self._failed or repair_waits) or self._outage_changed()

    async def _take_late(self, late: _Late) -> None:
        job, reply = late.job, late.reply.result()
        if reply and (not _has_steps(reply) or late.call.dry_run) and job.kind is not Kind.FACT:
            await self._take(job, late.call, reply)  # it was true when it was asked
        elif reply and late.version == self._books.version and self._call(job) == late.call:
            await self._take(job, late.call, reply)
        else:
            if reply and job.kind is not Kind.FACT and late.call.method != "recheck" and _reserves(reply):
                job.earlier = (late.call, reply)
                job.rank = Rank.ALONE if job.rank is Rank.REQUEST else job.rank
            self._queues[job.rank].appendleft(job)

    async def _take(self, job: Job, call: Call, reply: Reply) -> None:
        earlier, job.earlier = job.earlier, None
        if isinstance(reply.outcome, Exception):
            job.outcome.fail(reply.outcome)
        elif call.dry_run:
            job.outcome.resolve(Outcome(reply.outcome))
        elif call.method != "recheck":
            await self._accept(job, reply.outcome)
        elif reply.outcome.refusal:
            self._queues[job.rank].appendleft(job)
        else:
            searched = earlier[1].outcome if earlier else None
            assert isinstance(searched, Decision)
            await self._accept(
                job, Decision(reply.outcome.steps, None, searched.migration_cost, searched.decision_ms)
            )

    async def _accept(self, job: Job, decision: Decision) -> None:
        """Book a decision and start its updates. Facts go service by service, so none waits for another."""
        parts: Sequence[Sequence[Step]] = [decision.steps] if decision.steps else []
        if job.kind is Kind.FACT:
            parts = [[{name: booking}] for step in decision.steps for name, booking in step.items()]
        updates = []
        for steps in parts:
            updates.append(update := await self.schedule.book(steps, job.kind))
            self.executor.start(update)
        if updates and job.on_booked:
            job.on_booked()
        if job.kind is Kind.REQUEST and any(map(_frees_room, updates)):
            self.on_freed()
        job.outcome.resolve(Outcome(decision, updates))


def _reserves(reply: Reply) -> bool:
    """A best-effort flow's path is the plain route of the moment, which no check could vouch for."""
    steps = reply.outcome.steps if isinstance(reply.outcome, Decision) else ()
    return any(reserves(booking.service) for step in steps for booking in step.values() if booking)


def _frees_room(update: Update) -> bool:
    """Whether the update gives up capacity that a service had in use, or had kept for its return."""
    return bool(update.holds) or any(old and old.home for before in update.before for old in before.values())


def _has_steps(reply: Reply) -> bool:
    return isinstance(reply.outcome, Decision) and bool(reply.outcome.steps)
