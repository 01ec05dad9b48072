"""The default method's means: snug placement, and changes that keep traffic flowing."""

from collections.abc import Sequence

from optimizer.optical.grid import Action, Change, Grid, bits
from optimizer.optical.modes import Mode
from optimizer.optical.routes import Lightpath, Route


class Mover:
    """`slot_w` is the price of a slot on each link, in watts."""

    def __init__(self, grid: Grid, slot_w: Sequence[float]) -> None:
        self.grid = grid
        self._slot_w = slot_w
        self._route_w = {
            route: sum(slot_w[link] for link in route.links) for routes in grid.routes for route in routes
        }

    def cost_w(self, route: Route, mode: Mode) -> float:
        return self.grid.problem.settings.power.of(mode) + self._route_w[route] * mode.slots

    def place(
        self, demand: int, route: Route, mode: Mode, old: Lightpath | None, among: int = -1
    ) -> Lightpath | None:
        """The lightpath, in place of `old`, that leaves the fewest gaps beside it on dear links."""
        grid = self.grid
        starts = grid.starts(grid.free(route, old) & among, mode.slots)
        if not starts:
            return None
        inner = starts & (starts << 1) & (starts >> 1)
        with grid.without(old):
            # Shifted up by one, so that both ends of the band can count as lit.
            walls = [(grid.used[link] << 1 | 1 | 2 << grid.slots, self._slot_w[link]) for link in route.links]

            def contact(first: int) -> tuple[float, bool]:
                sides = (1 | 2 << mode.slots) << first
                clear_of_old = not (old and old.mask >> first & (1 << mode.slots) - 1)
                return sum(price * (lit & sides).bit_count() for lit, price in walls), clear_of_old

            edges = sorted(bits(starts ^ inner), key=contact, reverse=True)
            found = grid.first_tolerable(demand, route, mode, edges)
            return found or grid.first_tolerable(demand, route, mode, bits(inner))

    def upgrade(self, new: Lightpath, old: Lightpath) -> Change:
        """The change to `new`, or to its like elsewhere if only that avoids an interruption."""
        if change := self.hitless("upgrade", new, old):
            return change
        for route in self.grid.routes[old.demand]:
            for mode in [new.mode, *route.safe_modes] if route is new.route else route.safe_modes:
                if mode.rate_gbps == new.mode.rate_gbps and (
                    beside := self.place(old.demand, route, mode, None)
                ):
                    return Change("upgrade", beside, old)
        return Change("upgrade", new, old, interrupts=True)

    def hitless(self, action: Action, new: Lightpath, old: Lightpath) -> Change | None:
        """Light `new` beside `old`, or else carry the traffic on a bridge meanwhile."""
        if self.grid.fits(new):
            return Change(action, new, old)
        bridge = self._bridge(new, old)
        return Change(action, new, old, bridge) if bridge else None

    def _bridge(self, new: Lightpath, old: Lightpath) -> Lightpath | None:
        """A lightpath with the rate of `old` that can be lit beside `old`, and then beside `new`."""
        grid = self.grid
        for route in grid.routes[old.demand]:
            free = grid.free(route) & ~(new.mask if route.meets(new.route) else 0)
            for mode in route.modes if free else ():
                if mode.rate_gbps < old.mode.rate_gbps or not (starts := grid.starts(free, mode.slots)):
                    continue
                if places := grid.quality.tolerable(route, mode, bits(starts)):
                    count = len(grid.changes)
                    grid.apply(Change("reroute", new, old))
                    bridge = grid.first_tolerable(old.demand, route, mode, places)
                    grid.undo_to(count)
                    if bridge:
                        return bridge
        return None
