"""What a search may spend. Work is counted, not timed, so the same request always gets the same answer."""

import math
import time
from dataclasses import dataclass


class OutOfWork(Exception):
    """The search has used up its allowance."""


class OutOfTime(Exception):
    """The deadline came before the allowance was used up."""


@dataclass
class Effort:
    """`left` counts in arcs looked at by path searches; other work is priced to match."""

    left: float = math.inf
    deadline: float = math.inf

    def spend(self, work: float) -> None:
        if self.left <= 0:
            raise OutOfWork
        if time.monotonic() >= self.deadline:
            raise OutOfTime
        self.left -= work

    def spend_on_search(self, arcs: int) -> None:
        """Pay for one path search, which has a fixed cost on even the smallest network."""
        self.spend(arcs + 100)
