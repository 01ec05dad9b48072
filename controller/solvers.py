"""The workers that decide: which is free, and what each has still to be told of the ledger."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

from controller.books import Books
from controller.errors import SolverError
from controller.tasks import Future, Loop, Signal
from controller.worker import Answer, Call, Question
from optimizer.admission import Decision
from optimizer.errors import SteadyflowError
from optimizer.model import Booking, Network

WORKERS = 3
"""One for quick decisions, one for a long search, and one that only repairs may use."""
CHANGES_AT_ONCE = 200
"""A worker that is further behind than this is brought up to date in the background."""
NEXT_WORKER_AFTER_S, PER_BOOKING_S = 0.2, 0.0005
"""A worker that is not ready is prepared only once those before it have been busy for about as long as that
would take. Among very many services that is never, which saves the memory of a second copy."""
WARM_EVERY_S, WARM_UP_TO = 1.0, 20_000
"""The second worker is kept up to date in idle moments, unless its copy would cost too much memory."""


class Process(Protocol):
    """A `WorkerProcess`."""

    @property
    def running(self) -> bool: ...

    def start(self) -> None: ...

    def close(self) -> None: ...

    def answers(self, question: Question) -> Iterator[Answer]: ...


@dataclass(frozen=True)
class Reply:
    """A worker's answer, and the bookings that it believed its steps to replace."""

    outcome: Decision | SteadyflowError
    before: dict[str, Booking | None]


class Worker:
    """`behind` has the booking that the worker holds, or None, wherever the ledger has another."""

    def __init__(self, process: Process, books: Books) -> None:
        self.process, self._books = process, books
        self.network: Network | None = None
        self.behind: dict[str, Booking | None] = {}
        self.busy_since: float | None = None
        self.failure: SteadyflowError | None = None  # why it did not start
        books.watchers.append(self._booked)

    @property
    def ready(self) -> bool:
        """Whether it can be asked at once."""
        if self.busy_since is not None or not self.process.running:
            return False
        in_step = self.network is self._books.ledger.network
        return len(self.behind if in_step else self._books.ledger.bookings) <= CHANGES_AT_ONCE

    def question(self, calls: Sequence[Call], lost: frozenset[str], piece_s: float = 0.0) -> Question:
        """A question that also tells it of as many changes as one may."""
        ledger = self._books.ledger
        if fresh := self.network is not ledger.network:
            self.network, self.behind = ledger.network, dict.fromkeys(ledger.bookings)
        changes = {name: ledger.bookings.get(name) for name in islice(self.behind, CHANGES_AT_ONCE)}
        for name in changes:
            del self.behind[name]
        network = ledger.network if fresh else None
        return Question(network, changes, ledger.down, lost, calls, piece_s, ledger.dead)

    def reply(self, call: Call, answer: Answer) -> Reply:
        """Note what the worker has committed to its own ledger."""
        bookings = self._books.ledger.bookings
        steps = answer.outcome.steps if isinstance(answer.outcome, Decision) else ()
        final = {name: booking for step in steps for name, booking in step.items()}
        before = {name: self.behind.get(name, bookings.get(name)) for name in final}
        if not call.dry_run:
            self.behind.update(final)
        return Reply(answer.outcome, before)

    def _booked(self, name: str, old: Booking | None, new: Booking | None) -> None:
        if self.network is not None and self.behind.setdefault(name, old) is new:
            del self.behind[name]


class Solvers:
    """Hands out workers, and starts one again whenever it has died or had to be killed."""

    def __init__(self, loop: Loop, books: Books, processes: Sequence[Process], news: Signal) -> None:
        self.workers = [Worker(process, books) for process in processes]
        self._loop, self._books, self._news = loop, books, news

    def close(self) -> None:
        for worker in self.workers:
            worker.process.close()

    def take(self, for_repair: bool) -> Worker | None:
        """The first worker that is ready. If none is, one is prepared, and `news` says when to ask again.

        Raises SolverError if the worker that is needed will not start.
        """
        allowed = self.workers if for_repair else self.workers[:-1]
        if worker := next((worker for worker in allowed if worker.ready), None):
            if not allowed[0].ready:
                self._prepare_if_idle(allowed[0])
            return worker
        patience_s = NEXT_WORKER_AFTER_S + PER_BOOKING_S * len(self._books.ledger.bookings)
        for worker in allowed:
            if failure := worker.failure:
                worker.failure = None
                raise SolverError(str(failure))
            if worker.busy_since is None:
                self._prepare_if_idle(worker)
                break
            if self._loop.now() < worker.busy_since + patience_s:
                break
        return None

    def ask(
        self, worker: Worker, calls: Sequence[Call], lost: frozenset[str], piece_s: float
    ) -> list[Future[Reply | None]]:
        """A future for each call. It gives None if the worker stopped before that call."""
        question, worker.busy_since = worker.question(calls, lost, piece_s), self._loop.now()
        replies: list[Future[Reply | None]] = [Future() for _ in calls]

        def listen() -> None:
            for call, reply, answer in zip(calls, replies, worker.process.answers(question), strict=False):
                reply.resolve(worker.reply(call, answer))
                if answer.last:
                    break
            for reply in replies:
                reply.resolve(None)
            self._set_idle(worker)

        listening = self._loop.in_background(listen)
        listening.when_done(lambda: self._broke(worker, listening.error, replies))
        return replies

    def keep_warm(self, is_quiet: Callable[[], bool]) -> None:
        """From now on, keep the first two workers ready; among very many services, end all but the first."""

        async def warm() -> None:
            await self._loop.sleep(WARM_EVERY_S)
            booked = len(self._books.ledger.bookings)
            for worker in self.workers[: 2 if booked <= WARM_UP_TO else 1]:
                if booked and is_quiet() and not worker.ready and not worker.failure:
                    self._prepare_if_idle(worker)
            if booked > WARM_UP_TO and is_quiet() and all(w.busy_since is None for w in self.workers):
                for worker in self.workers[1:] if self.workers[0].ready else ():
                    worker.process.close()
                    worker.network, worker.behind = None, {}

        self._loop.repeat(warm)

    def _prepare_if_idle(self, worker: Worker) -> None:
        def prepare() -> None:
            if not worker.process.running:
                worker.network = None
                worker.process.start()
            while worker.process.running:
                list(worker.process.answers(worker.question((), frozenset())))
                if len(worker.behind) <= CHANGES_AT_ONCE // 10:
                    break
            worker.failure = None
            self._set_idle(worker)

        if worker.busy_since is None:
            worker.busy_since = self._loop.now()
            preparing = self._loop.in_background(prepare)
            preparing.when_done(lambda: self._broke(worker, preparing.error, ()))

    def _broke(
        self, worker: Worker, error: Exception | None, replies: Sequence[Future[Reply | None]]
    ) -> None:
        """After an error that is no answer, such as a reply that cannot be unpickled, start afresh."""
        if error:
            failure = SolverError(f"the policy's process failed: {error}")
            if replies:
                next((reply for reply in replies if not reply.done), Future()).resolve(Reply(failure, {}))
            else:
                worker.failure = failure
            for reply in replies:
                reply.resolve(None)
            with suppress(OSError):
                worker.process.close()
            self._set_idle(worker)

    def _set_idle(self, worker: Worker) -> None:
        worker.busy_since = None
        self._news.notify()
