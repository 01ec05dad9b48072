"""The network's state: which slots are lit, by what, and the changes that led there."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from optimizer.optical.modes import Mode
from optimizer.optical.physics import Physics
from optimizer.optical.problem import Problem
from optimizer.optical.quality import Quality
from optimizer.optical.routes import Lightpath, Route, find_routes

Action = Literal["add", "upgrade", "reroute"]


@dataclass(frozen=True)
class Change:
    """`new` is lit before `old` is dropped, unless the change `interrupts` or has a `bridge`.

    A bridge is a temporary lightpath that carries the traffic while `new` takes the place of `old`.
    """

    action: Action
    new: Lightpath
    old: Lightpath | None = None
    bridge: Lightpath | None = None
    interrupts: bool = False


def bits(mask: int) -> list[int]:
    """The positions of the bits that are set.

    >>> bits(0b10110)
    [1, 2, 4]
    """
    found = []
    while mask:
        lowest = mask & -mask
        found.append(lowest.bit_length() - 1)
        mask ^= lowest
    return found


class Grid:
    """Sets of slots are the bits of an integer. Demands and links are indices."""

    def __init__(self, problem: Problem) -> None:
        links = problem.network.links
        physics = Physics(problem.settings.line, problem.modes)
        self.problem = problem
        self.slots = problem.settings.line.slots
        self.routes = find_routes(problem, physics)
        self.quality = Quality(physics, [link.length_km or 0.0 for link in links])
        self.used = [0] * len(links)
        self.on_link: list[dict[Lightpath, None]] = [{} for _ in links]
        self.of_demand: list[list[Lightpath]] = [[] for _ in problem.demands]
        self.changes: list[Change] = []

    def lightpaths(self) -> list[Lightpath]:
        return [lightpath for own in self.of_demand for lightpath in own]

    def capacity_gbps(self, demand: int) -> int:
        return sum(lightpath.mode.rate_gbps for lightpath in self.of_demand[demand])

    def utilisation(self, link: int) -> float:
        return self.used[link].bit_count() / self.slots

    def free(self, route: Route, without: Lightpath | None = None) -> int:
        """The slots that are dark on every link of a route (continuity), were `without` dropped."""
        taken = 0
        for link in route.links:
            own = without.mask if without and link in without.route.links else 0
            taken |= self.used[link] ^ own
        return ~taken & ((1 << self.slots) - 1)

    @staticmethod
    def starts(free: int, slots: int) -> int:
        """Where a block of so many adjacent slots can start (contiguity)."""
        found = free
        for shift in range(1, slots):
            found &= free >> shift
        return found

    def first_fit(self, demand: int, route: Route, mode: Mode, among: int = -1) -> Lightpath | None:
        """The lowest lightpath within the slots `among` that is free and keeps every threshold."""
        starts = self.starts(self.free(route) & among, mode.slots)
        return self.first_tolerable(demand, route, mode, bits(starts))

    def first_tolerable(self, demand: int, route: Route, mode: Mode, places: list[int]) -> Lightpath | None:
        for batch in filter(None, (places[:8], places[8:])):  # Mostly, one of the first few will do.
            if good := self.quality.tolerable(route, mode, batch):
                return Lightpath(demand, route, mode, good[0])
        return None

    def fitting(self, demand: int, options: Iterable[tuple[Route, Mode]]) -> Iterator[tuple[Route, Mode]]:
        """The options with a place. If a mode has none, nor has one of its shape that needs more OSNR."""
        hopeless_db: dict[tuple[Route, int, float], float] = {}
        for route, mode in options:
            shape = route, mode.slots, mode.signal_ghz
            if mode.min_osnr_db < hopeless_db.get(shape, math.inf):
                if self.first_fit(demand, route, mode):
                    yield route, mode
                else:
                    hopeless_db[shape] = mode.min_osnr_db

    def fits(self, lightpath: Lightpath) -> bool:
        return self.first_fit(lightpath.demand, lightpath.route, lightpath.mode, lightpath.mask) is not None

    @contextmanager
    def without(self, lightpath: Lightpath | None) -> Iterator[None]:
        """Look at the network as it would be with that lightpath dropped."""
        if lightpath:
            self._drop(lightpath)
        try:
            yield
        finally:
            if lightpath:
                self._light(lightpath)

    def apply(self, change: Change) -> None:
        if change.old:
            self._drop(change.old)
        self._light(change.new)
        self.changes.append(change)

    def undo_to(self, count: int) -> None:
        """Take back all changes but the first `count`."""
        while len(self.changes) > count:
            change = self.changes.pop()
            self._drop(change.new)
            if change.old:
                self._light(change.old)

    def blocking_reason(self, demand: int) -> str:
        """Why a demand has no further lightpath."""
        routes = self.routes[demand]
        options = [(route, mode) for route in routes for mode in route.modes]
        if not options:
            return "NO_REACH" if routes else "NO_PATH"
        options = [(route, mode) for route, mode in options if self.starts(self.free(route), mode.slots)]
        if not options:
            return "NO_SPECTRUM"
        return "METHOD_LIMIT" if any(self.fitting(demand, options)) else "LOW_OSNR"

    def _light(self, lightpath: Lightpath) -> None:
        for link in lightpath.route.links:
            self.used[link] |= lightpath.mask
            self.on_link[link][lightpath] = None
        self.of_demand[lightpath.demand].append(lightpath)
        self.quality.light(lightpath)

    def _drop(self, lightpath: Lightpath) -> None:
        for link in lightpath.route.links:
            self.used[link] ^= lightpath.mask
            del self.on_link[link][lightpath]
        self.of_demand[lightpath.demand].remove(lightpath)
        self.quality.drop(lightpath)
