"""The scheduler of the controller's tasks: coroutines that take turns in one of Ryu's green threads.

It stands in for asyncio, which has no priorities and does not share a thread with eventlet. A task gives way
only where it awaits, so tasks need no locks among themselves. Tests run the same tasks on a clock of their
own, in an order that a seed decides.
"""

import heapq
import logging
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Generator, Hashable
from contextlib import asynccontextmanager
from itertools import count
from typing import Any, Generic, TypeVar, cast

from controller.clock import SLICE_S, Clock

log = logging.getLogger("steadyflow")

T = TypeVar("T")


class Future(Generic[T]):
    """A result that is still to come. Only the first `resolve` or `fail` counts."""

    __slots__ = ("_callbacks", "_value", "done", "error")

    def __init__(self) -> None:
        self.done = False
        self.error: Exception | None = None
        self._value: T | None = None
        self._callbacks: list[Callable[[], None]] = []

    def resolve(self, value: T | None = None) -> None:
        if not self.done:
            self.done, self._value = True, value
            callbacks, self._callbacks = self._callbacks, []
            for callback in callbacks:
                callback()

    def fail(self, error: Exception) -> None:
        if not self.done:
            self.error = error
            self.resolve()

    def result(self) -> T:
        if self.error:
            raise self.error
        return cast(T, self._value)

    def when_done(self, callback: Callable[[], None]) -> None:
        if self.done:
            callback()
        else:
            self._callbacks.append(callback)

    def forget(self, callback: Callable[[], None]) -> None:
        if not self.done:
            self._callbacks.remove(callback)

    def __await__(self) -> Generator["Future[Any]", None, T]:
        if not self.done:
            yield self
        return self.result()


class Task(Future[T]):
    """A running coroutine. Urgent ones go before all others."""

    __slots__ = ("coroutine", "urgent")

    def __init__(self, coroutine: Coroutine[Any, Any, T], urgent: bool) -> None:
        super().__init__()
        self.coroutine, self.urgent = coroutine, urgent

    def cancel(self) -> None:
        """End it where it waits. Whoever awaits it gets None."""
        self.coroutine.close()
        self.resolve()


class Signal:
    """Wakes the tasks that wait for something to change. They look for themselves at what has."""

    def __init__(self) -> None:
        self._next: Future[None] = Future()

    def next(self) -> Future[None]:
        return self._next

    def notify(self) -> None:
        waking, self._next = self._next, Future()
        waking.resolve()


class Turns:
    """Lets tasks that use the same key go one at a time, in their order of arrival."""

    def __init__(self) -> None:
        self._last: dict[Hashable, Future[None]] = {}

    @asynccontextmanager
    async def take(self, key: Hashable = None) -> AsyncIterator[None]:
        before, self._last[key] = self._last.get(key), (mine := Future[None]())
        try:
            if before:
                await before
            yield
        finally:
            if self._last.get(key) is mine:
                del self._last[key]
            mine.resolve()


class _Pause:
    def __await__(self) -> Generator[None, None, None]:
        yield


class Loop:
    """Runs tasks. Other green threads hand it work with `spawn` or `wait`, and may resolve futures."""

    def __init__(self, clock: Clock) -> None:
        self.now, self.hurried = clock.now, False
        self._urgent: deque[Task[Any]] = deque()
        self._ordinary: deque[Task[Any]] = deque()
        self._timers: list[tuple[float, int, Future[None]]] = []
        self._order = count()
        self._slice_ends = 0.0
        self._news = threading.Event()

    def spawn(self, coroutine: Coroutine[Any, Any, T], urgent: bool = False) -> Task[T]:
        """Start a task that is not expected to raise. If it does, that is reported as a fault."""
        task = self._start(coroutine, urgent)
        task.when_done(lambda: self.report(task.error) if task.error else None)
        return task

    def repeat(self, turn: Callable[[], Awaitable[None]], urgent: bool = False) -> None:
        """Run `turn` again and again. A fault in it is reported, and costs a second."""

        async def forever() -> None:
            while True:
                try:
                    await turn()
                    await self.pause()
                except Exception as error:
                    self.report(error)
                    await self.sleep(1)

        self.spawn(forever(), urgent)

    def wait(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine for another green thread, which blocks until it has returned or raised."""
        finished = threading.Event()
        task = self._start(coroutine, urgent=False)
        task.when_done(finished.set)
        finished.wait()
        return task.result()

    def in_background(self, function: Callable[[], T]) -> Future[T]:
        """Call a function that blocks on a socket, in a green thread of its own."""
        future: Future[T] = Future()
        threading.Thread(target=settle, args=(future, function), daemon=True).start()
        return future

    def on_disk(self, function: Callable[[], T]) -> Future[T]:
        """Call a function that waits for the disk, in a real thread. It must not log or take locks."""
        return self.in_background(function)

    def sleep(self, seconds: float) -> Future[None]:
        timer: Future[None] = Future()
        if seconds > 0:
            heapq.heappush(self._timers, (self.now() + seconds, next(self._order), timer))
        else:
            timer.resolve()
        return timer

    async def pause(self) -> None:
        """Give way if the time slice is used up. Every long loop in a task calls this."""
        if self.now() > self._slice_ends:
            await _Pause()

    def after_others(self) -> Future[None]:
        """Done once every task that is ready now has had its turn."""

        async def nothing() -> None:
            pass

        return self._start(nothing(), urgent=False)

    async def first(self, *futures: Future[Any], timeout_s: float | None = None) -> None:
        """Wait until one of the futures is done or the time is up. It raises none of their errors."""
        if any(future.done for future in futures):
            return
        over = Future[None]() if timeout_s is None else self.sleep(timeout_s)
        for future in futures:
            future.when_done(over.resolve)
        try:
            await over
        finally:
            for future in futures:
                future.forget(over.resolve)

    def hurry(self, hurried: bool) -> None:
        """Say whether a large repair is under way, for which routine work should wait a little."""
        self.hurried = hurried

    def report(self, error: Exception) -> None:
        log.error("a task of the controller failed", exc_info=error)

    def run(self) -> None:
        """Run tasks for good, and let the other green threads in after each time slice."""
        while True:
            self._news.clear()
            idle_s = self.run_slice()
            if idle_s > 0:
                self._news.wait(idle_s)
            else:
                time.sleep(0)

    def run_slice(self) -> float:
        """Run tasks for one time slice. Returns how long there is then nothing to do, at most a minute."""
        now = self.now()
        self._slice_ends = now + SLICE_S
        while self._timers and (self._timers[0][0] <= now or self._timers[0][2].done):
            heapq.heappop(self._timers)[2].resolve()
        while self._urgent or self._ordinary:
            self._step((self._urgent or self._ordinary).popleft())
            if self.now() > self._slice_ends:
                return 0.0
        return min(60.0, self._timers[0][0] - self.now()) if self._timers else 60.0

    def _start(self, coroutine: Coroutine[Any, Any, T], urgent: bool) -> Task[T]:
        task = Task(coroutine, urgent)
        self._make_ready(task)
        return task

    def _make_ready(self, task: Task[Any]) -> None:
        (self._urgent if task.urgent else self._ordinary).append(task)
        if not self._news.is_set():
            self._news.set()

    def _step(self, task: Task[Any]) -> None:
        if task.done:
            return
        try:
            awaited = task.coroutine.send(None)
        except StopIteration as end:
            task.resolve(end.value)
        except Exception as error:
            task.fail(error)
        else:
            if awaited is None:
                self._make_ready(task)
            else:
                awaited.when_done(lambda: self._make_ready(task))


def settle(future: Future[T], function: Callable[[], T]) -> None:
    """Give the future what the function returns or raises."""
    try:
        value = function()
    except Exception as error:
        future.fail(error)
    else:
        future.resolve(value)
