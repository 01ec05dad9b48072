"""Making room for a lightpath, by moving a few others without interrupting them."""

from optimizer.optical.grid import bits
from optimizer.optical.modes import Mode
from optimizer.optical.moves import Mover
from optimizer.optical.routes import Lightpath, Route

MOST_MOVED = 3
MOST_PLACES = 6


class RoomMaker:
    def __init__(self, mover: Mover) -> None:
        self.mover, self.grid = mover, mover.grid
        self._alternatives: dict[tuple[int, int], list[tuple[Route, Mode]]] = {}
        self._pinned: dict[int, int] = {}
        self._pinned_after = -1

    def make_room(self, demand: int, route: Route, mode: Mode, old: Lightpath | None) -> Lightpath | None:
        """The lightpath that fits in place of `old` after some moves. If None, nothing has been moved."""
        grid, count = self.grid, len(self.grid.changes)
        if count != self._pinned_after:
            self._pinned, self._pinned_after = {}, count
        for first, blockers in self._places(route, mode, old):
            wanted = Lightpath(demand, route, mode, first)
            if not all(self._ways_out(blocker, wanted) for blocker in blockers):
                continue
            if all(self._move_aside(blocker, wanted) for blocker in blockers):
                with grid.without(old):
                    if grid.fits(wanted):
                        return wanted
            grid.undo_to(count)
        return None

    def _places(self, route: Route, mode: Mode, old: Lightpath | None) -> list[tuple[int, list[Lightpath]]]:
        """The first slots that the fewest lightpaths stand in the way of, each with those lightpaths."""
        grid, yielding = self.grid, (1 << self.grid.slots) - 1
        for link in route.links:
            own = old.mask if old and link in old.route.links else 0
            yielding &= ~self._pinned_on(link) | own
        if not (firsts := bits(grid.starts(yielding, mode.slots))):
            return []
        others = {
            other: other.mask for link in route.links for other in grid.on_link[link] if other is not old
        }
        movable = [(other, mask) for other, mask in others.items() if mask & yielding]
        block = (1 << mode.slots) - 1
        places = [(first, [other for other, mask in movable if mask >> first & block]) for first in firsts]
        usable = (place for place in places if 0 < len(place[1]) <= MOST_MOVED)
        return sorted(usable, key=lambda place: len(place[1]))[:MOST_PLACES]

    def _pinned_on(self, link: int) -> int:
        """The slots of the lightpaths that have nowhere else to go."""
        grid = self.grid
        if link not in self._pinned:
            self._pinned[link] = sum(
                other.mask
                for other in grid.on_link[link]
                if not any(grid.starts(grid.free(route), mode.slots) for route, mode in self._options(other))
            )
        return self._pinned[link]

    def _options(self, lightpath: Lightpath) -> list[tuple[Route, Mode]]:
        """On each of its demand's routes, the narrowest safe mode with its rate. The cheapest comes first."""
        key = lightpath.demand, lightpath.mode.rate_gbps
        if key not in self._alternatives:
            options = [
                (route, min(enough, key=lambda mode: mode.slots))
                for route in self.grid.routes[lightpath.demand]
                if (enough := [mode for mode in route.safe_modes if mode.rate_gbps >= key[1]])
            ]
            self._alternatives[key] = sorted(options, key=lambda option: self.mover.cost_w(*option))
        return self._alternatives[key]

    def _ways_out(self, blocker: Lightpath, wanted: Lightpath) -> list[tuple[Route, Mode, int]]:
        ways = []
        for route, mode in self._options(blocker):
            among = ~wanted.mask if route.meets(wanted.route) else -1
            if self.grid.starts(self.grid.free(route, blocker) & among, mode.slots):
                ways.append((route, mode, among))
        return ways

    def _move_aside(self, blocker: Lightpath, wanted: Lightpath) -> bool:
        for route, mode, among in self._ways_out(blocker, wanted):
            new = self.mover.place(blocker.demand, route, mode, blocker, among)
            if new and (change := self.mover.hitless("reroute", new, blocker)):
                self.grid.apply(change)
                return True
        return False
