"""Keeps Python's garbage collector from stalling a process that holds many services."""

import gc
import time

LONGEST_PASS_S = 0.01
BETWEEN_PASSES_S = 0.3
"""The most work between two full collections. The longer it is, the more the next has to visit."""


class Collector:
    """Exempts the survivors of a slow full collection from all later ones. Make one in a process.

    A full collection visits every object, which takes a second among 50,000 services. Exempt objects are
    still freed when their last reference goes; only cycles among them stay, and bookings and rules have none.
    """

    def __init__(self) -> None:
        self._started = self._work_s = 0.0
        gc.callbacks.append(self._watch)
        gc.collect()

    def note_work(self, seconds: float) -> None:
        """Collect if it is time. Python counts only growth, and overlooks objects that replace others."""
        self._work_s += seconds
        if self._work_s > BETWEEN_PASSES_S and gc.isenabled():
            gc.collect()

    def hurry(self, hurried: bool) -> None:
        """Collect nothing during a large repair, where that takes a quarter of the time and finds nothing.

        What is made meanwhile is exempt afterwards, or the next collection would have to visit it all.
        """
        if hurried:
            gc.disable()
        elif not gc.isenabled():
            gc.freeze()
            gc.enable()

    def _watch(self, phase: str, details: dict[str, int]) -> None:
        if details["generation"] < 2:
            return
        if phase == "start":
            self._started, self._work_s = time.process_time(), 0.0
        elif time.process_time() - self._started > LONGEST_PASS_S:
            gc.freeze()
