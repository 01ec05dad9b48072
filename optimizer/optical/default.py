"""The default method: over all demands at once, the change that costs least for each Gbit/s goes first.

Cost is watts plus spectrum, which is priced by how scarce the forecast says it will be on each link. The
method knows the rate of growth, but not what a later year's traffic will really be.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from statistics import fmean
from typing import NamedTuple

from optimizer.optical.grid import Change, Grid
from optimizer.optical.modes import Mode
from optimizer.optical.moves import Mover
from optimizer.optical.relaxation import gbps_per_slot
from optimizer.optical.room import RoomMaker
from optimizer.optical.routes import Lightpath, Route
from optimizer.planning import Budget

BASE_SLOT_W = 0.2
"""What a slot costs on a link that never fills."""
W_PER_LOST_GBPS = 2.5
"""What the traffic that a slot would have carried later is worth."""
CHANGE_W = 30.0
"""The bother of a change, which favours one large upgrade over two small ones."""

ModesOf = Callable[[int, Route], Sequence[Mode]]


class Option(NamedTuple):
    """A new lightpath for a demand, beside its others or in place of `old`."""

    demand: int
    route: Route
    mode: Mode
    old: Lightpath | None


class DefaultMethod:
    """Once the budget is spent it no longer makes room, but still plans every year."""

    def __init__(self, grid: Grid, budget: Budget) -> None:
        self.grid, self.budget = grid, budget
        self._scarcity = [
            gbps_per_slot(grid, grid.problem.forecast(year)) for year in range(grid.problem.settings.years)
        ]

    def plan_year(self, year: int, traffic: Sequence[float]) -> None:
        """A lightpath with no margin bars all later ones from its fibres, so safe modes come first.

        The others are for the last year, and for demands that no safe mode reaches where no fibre fills.
        """
        scarcity = [fmean(link) for link in zip(*self._scarcity[year:], strict=True)]
        mover = Mover(self.grid, [BASE_SLOT_W + W_PER_LOST_GBPS * gbps for gbps in scarcity])

        def safe(demand: int, route: Route) -> Sequence[Mode]:
            return route.safe_modes

        def bold(demand: int, route: Route) -> Sequence[Mode]:
            if year == len(self._scarcity) - 1:
                return route.modes
            reached = any(other.safe_modes for other in self.grid.routes[demand])
            return () if reached or any(scarcity[link] for link in route.links) else route.modes

        self._serve(mover, traffic, safe)
        self._serve(mover, traffic, safe, RoomMaker(mover))
        changes = -1
        while changes != len(self.grid.changes):  # An upgrade may free the place that another had lacked.
            changes = len(self.grid.changes)
            self._serve(mover, traffic, safe)
            self._serve(mover, traffic, bold)

    def _serve(
        self, mover: Mover, traffic: Sequence[float], modes_of: ModesOf, room: RoomMaker | None = None
    ) -> None:
        grid, tickets = self.grid, count()
        queue: list[tuple[float, int, int, Option]] = []
        offered_at: dict[int, int] = {}

        def offer(demand: int) -> None:
            offered_at[demand] = len(grid.changes)
            missing_gbps = traffic[demand] - grid.capacity_gbps(demand)
            for w_per_gbps, option in self._options(mover, demand, missing_gbps, modes_of):
                heapq.heappush(queue, (w_per_gbps, next(tickets), offered_at[demand], option))

        for demand in range(len(traffic)):
            offer(demand)
        while queue and not (room and self.budget.spent):
            _, _, moment, option = heapq.heappop(queue)
            if moment != offered_at[option.demand]:
                continue
            before = len(grid.changes)
            if new := mover.place(*option) or (room and room.make_room(*option)):
                grid.apply(mover.upgrade(new, option.old) if option.old else Change("add", new))
                for demand in dict.fromkeys(change.new.demand for change in grid.changes[before:]):
                    offer(demand)

    def _options(
        self, mover: Mover, demand: int, missing_gbps: float, modes_of: ModesOf
    ) -> Iterator[tuple[float, Option]]:
        """Each with its cost for a Gbit/s of the missing traffic."""
        if missing_gbps <= 0:
            return
        for old in (None, *self.grid.of_demand[demand]):
            old_gbps, old_w = (old.mode.rate_gbps, mover.cost_w(old.route, old.mode)) if old else (0, 0.0)
            for route in self.grid.routes[demand]:
                modes = modes_of(demand, route)
                useful = _useful(modes, old_gbps, old_gbps + missing_gbps, modes is route.safe_modes)
                for mode in useful:
                    extra_w = mover.cost_w(route, mode) - old_w + CHANGE_W
                    gain_gbps = min(missing_gbps, mode.rate_gbps - old_gbps)
                    yield extra_w / gain_gbps, Option(demand, route, mode, old)


def _useful(modes: Sequence[Mode], above_gbps: int, wanted_gbps: float, safe: bool) -> list[Mode]:
    """For each width, the modes up to the first that is enough. Of safe ones, the last fits if any does."""
    by_width: dict[int, list[Mode]] = {}
    for mode in modes:
        if mode.rate_gbps > above_gbps:
            ladder = by_width.setdefault(mode.slots, [])
            if not ladder or ladder[-1].rate_gbps < wanted_gbps:
                ladder.append(mode)
    return [mode for ladder in by_width.values() for mode in (ladder[-1:] if safe else ladder)]
