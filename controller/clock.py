"""Time, behind one seam so that tests can run hours in an instant."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

SLICE_S = 0.005
"""How long a piece of work may keep the event loop before switches and clients get their turn."""


class Clock:
    def now(self) -> float:
        return time.monotonic()


def in_slices(items: Iterable[T]) -> Iterator[T]:
    """The items, with a turn for the other green threads after each time slice.

    It is for long loops outside the controller's tasks, which have `Loop.pause` instead.
    """
    until = time.monotonic() + SLICE_S
    for item in items:
        yield item
        if time.monotonic() > until:
            time.sleep(0)
            until = time.monotonic() + SLICE_S
