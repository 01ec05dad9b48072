"""What every planner shares: its time budget, and the shape of its result."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from optimizer.errors import SteadyflowError
from optimizer.model import Booking, LinkKey, Network


class Infeasible(SteadyflowError):
    """No plan exists. The message names the demand or resource at fault."""


class NoneFound(SteadyflowError):
    """The search ended without a plan, though one may exist."""


class Budget:
    """How long a planner may go on, and where it reports progress.

    A planner polls `spent`, from a solver's callback too, and then returns the best plan that it has. The
    command line calls `interrupt` on Ctrl-C, so that ends a search in the same way as the time limit.
    """

    def __init__(self, seconds: float, on_progress: Callable[[str], None] | None = None) -> None:
        self.seconds = seconds
        self.interrupted = False
        self._started = time.monotonic()
        self._on_progress = on_progress

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started

    @property
    def left_s(self) -> float:
        return 0.0 if self.interrupted else max(0.0, self.seconds - self.elapsed_s)

    @property
    def spent(self) -> bool:
        return self.left_s == 0.0

    def interrupt(self) -> None:
        self.interrupted = True

    def progress(self, text: str) -> None:
        if self._on_progress:
            self._on_progress(text)


@dataclass(frozen=True)
class Marker:
    """A moving user on the map, with the node that it is attached to and the one that serves it."""

    name: str
    lon: float
    lat: float
    attached: str | None = None
    served_by: str | None = None


@dataclass(frozen=True)
class Stage:
    """What a plan holds during one period, slot or year, in the terms that the controller carries out.

    The rest is for the dashboard. It charts `figures` over time, each beside its twin whose name starts with
    `static_`, and `link_use` gives the share of a link that is in use where no bookings say so.
    """

    label: str
    bookings: Sequence[Booking] = ()
    asleep: frozenset[LinkKey] = frozenset()
    figures: Mapping[str, float] = field(default_factory=dict)
    markers: Sequence[Marker] = ()
    link_use: Mapping[LinkKey, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    """A planner's verified result.

    `bound` is a proved limit on the objective, where the method gives one. `details` is the kind's own part,
    as JSON data: enough for its verifier to recompute every constraint. `timeline` is the same plan as
    allocations.
    """

    kind: str
    method: str
    network: Network
    objective: float
    bound: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    timeline: Sequence[Stage] = ()
