"""Lets a repair have the processor and the switches: its pieces go together, and tidying waits for it."""

from collections.abc import Callable
from typing import Any

from controller.tasks import Future, Loop, Signal

GATHER_S = 0.5
"""How long a repair that is decided may wait for those that are being decided behind it."""
TIDY_AFTER_S = 10.0
"""How long a repaired service's drain, and the removal of its old rules, give way to the repair of others."""


class RepairPace:
    """`under_way` counts the rounds of a repair, and their updates that are not confirmed yet."""

    def __init__(self, loop: Loop) -> None:
        self.under_way = 0
        self._loop, self._over = loop, Signal()
        self._gathered: list[Callable[[], object]] = []

    def repair_until(self, over: Future[Any]) -> None:
        """Say that a repair is under way, to which the drains and the tidying of earlier ones give way."""

        def end() -> None:
            self.under_way -= 1
            if not self.under_way:
                self._loop.hurry(False)
                self._over.notify()

        self.under_way += 1
        over.when_done(end)

    def gather(self, start: Callable[[], object]) -> None:
        """Start a piece soon, with others. Together they need far fewer commits and barriers."""
        if not self._gathered:
            self._loop.sleep(GATHER_S).when_done(self.start_gathered)
        self._gathered.append(start)

    def start_gathered(self) -> None:
        gathered, self._gathered = self._gathered, []
        for start in gathered:
            start()

    async def give_way(self, *unless: Future[None]) -> None:
        """Wait until no repair is under way, or one of these futures is done."""
        if self.under_way:
            await self._loop.first(self._over.next(), *unless, timeout_s=TIDY_AFTER_S)
