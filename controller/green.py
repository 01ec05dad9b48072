"""The task loop as the live controller runs it: among eventlet's green threads."""

from collections.abc import Callable
from typing import TypeVar

import eventlet
from eventlet import tpool

from controller.clock import Clock
from controller.heap import Collector
from controller.tasks import Future, Loop, settle

T = TypeVar("T")


class GreenLoop(Loop):
    def __init__(self) -> None:
        super().__init__(Clock())
        tpool.QUIET = True
        tpool.set_num_threads(1)
        self._collector = Collector()

    def run_slice(self) -> float:
        started = self.now()
        idle_s = super().run_slice()
        self._collector.note_work(self.now() - started)
        return idle_s

    def hurry(self, hurried: bool) -> None:
        super().hurry(hurried)
        self._collector.hurry(hurried)

    def in_background(self, function: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        eventlet.spawn_n(settle, future, function)
        return future

    def on_disk(self, function: Callable[[], T]) -> Future[T]:
        return self.in_background(lambda: tpool.execute(function))
