"""The paper's algorithm (section 3.4): for one demand after another, upgrade, then add, then reroute."""

from collections.abc import Sequence

from optimizer.optical.addition import choose_rates
from optimizer.optical.grid import Change, Grid, bits
from optimizer.optical.modes import Mode
from optimizer.optical.routes import Lightpath, Route


class PaperMethod:
    """Approach 1 only upgrades, 2 also adds, and 3 also reroutes.

    All start from the same first year, which is lit in modes that would survive a full band. After that, any
    mode will do that keeps the thresholds as the network stands, unless the setting `full_band` is on.
    """

    def __init__(self, grid: Grid, approach: int) -> None:
        self.grid = grid
        self._steps = [self.upgrade, self.add, self.reroute][:approach]
        self._full_band = grid.problem.settings.full_band

    def plan_year(self, year: int, traffic: Sequence[float]) -> None:
        self._full_band = year == 0 or self.grid.problem.settings.full_band
        for demand, gbps in enumerate(traffic):
            for step in self._steps if year else [self.add]:
                if self.grid.capacity_gbps(demand) < gbps:  # eq. 3.4
                    step(demand, gbps)

    def upgrade(self, demand: int, gbps: float) -> None:
        """Raise the rates of a demand's lightpaths where they are, until its traffic is met (3.4.1)."""
        for lightpath in self._slowest_first(demand):
            self._upgrade_one(lightpath, gbps)

    def add(self, demand: int, gbps: float) -> None:
        """Light new lightpaths by first fit (3.4.2).

        The paper's program knows nothing of free spectrum. Here it chooses among the routes and modes that
        fit now, and is solved again when one of its lightpaths has taken the place of another.
        """
        grid, settings = self.grid, self.grid.problem.settings
        options = [(route, mode) for route in grid.routes[demand] for mode in self._modes(demand, route)]
        options.sort(key=lambda option: len(option[0].links) * option[1].slots)
        while (missing_gbps := gbps - grid.capacity_gbps(demand)) > 0:
            chosen: dict[int, tuple[Route, Mode]] = {}
            for route, mode in grid.fitting(demand, options):
                chosen.setdefault(mode.rate_gbps, (route, mode))
            if not chosen:
                return
            band_gbps = max(rate * (grid.slots // mode.slots) for rate, (_, mode) in chosen.items())
            needed_gbps = min(missing_gbps, band_gbps * len(grid.routes[demand]))
            spectrum = {rate: len(route.links) * mode.slots for rate, (route, mode) in chosen.items()}
            for rate in choose_rates(spectrum, needed_gbps, settings.overprovision_gbps, settings.objective):
                if not (lightpath := grid.first_fit(demand, *chosen[rate])):
                    break
                grid.apply(Change("add", lightpath))

    def reroute(self, demand: int, gbps: float) -> None:
        """Move the neighbours of a demand's lightpaths away, and upgrade after each move (3.4.3)."""
        grid = self.grid
        for lightpath in self._slowest_first(demand):
            widths = [mode.slots for mode in self._faster_modes(lightpath)]
            zone = _widened(lightpath, max([lightpath.mode.slots + 1, *widths]))
            links = sorted(lightpath.route.links, key=grid.utilisation, reverse=True)
            beside = (other for link in links for other in grid.on_link[link] if other.mask & zone)
            for neighbour in dict.fromkeys(beside):
                if grid.capacity_gbps(demand) >= gbps or not self._faster_modes(lightpath):
                    break
                if neighbour.demand != demand and self._move_away(neighbour, lightpath.route, zone):
                    lightpath = self._upgrade_one(lightpath, gbps)

    def _modes(self, demand: int, route: Route) -> Sequence[Mode]:
        careful = self._full_band and any(other.safe_modes for other in self.grid.routes[demand])
        return route.safe_modes if careful else route.modes

    def _slowest_first(self, demand: int) -> list[Lightpath]:
        return sorted(self.grid.of_demand[demand], key=lambda lightpath: lightpath.mode.rate_gbps)

    def _faster_modes(self, lightpath: Lightpath) -> list[Mode]:
        modes = self._modes(lightpath.demand, lightpath.route)
        return [mode for mode in modes if mode.rate_gbps > lightpath.mode.rate_gbps]

    def _upgrade_one(self, old: Lightpath, gbps: float) -> Lightpath:
        """Retune to the lowest rate that meets the traffic, or the highest that fits. Returns what is lit."""
        grid = self.grid
        wanted_gbps = gbps - grid.capacity_gbps(old.demand) + old.mode.rate_gbps
        if wanted_gbps <= old.mode.rate_gbps:
            return old
        free = grid.free(old.route, without=old)
        modes = sorted(self._faster_modes(old), key=lambda mode: -min(mode.rate_gbps, wanted_gbps))
        new = self._successor(old, [(old.route, mode, free & _widened(old, mode.slots)) for mode in modes])
        if new:
            grid.apply(Change("upgrade", new, old, interrupts=not grid.fits(new)))
        return new or old

    def _move_away(self, old: Lightpath, crowded: Route, zone: int) -> bool:
        """Put a lightpath, at its rate, on any of its routes, but out of `zone` on the crowded one."""
        grid = self.grid
        options = [
            (route, mode, grid.free(route, old) & (~zone if route.meets(crowded) else -1))
            for route in grid.routes[old.demand]
            for mode in self._modes(old.demand, route)
            if mode.rate_gbps == old.mode.rate_gbps
        ]
        if new := self._successor(old, options):
            grid.apply(Change("reroute", new, old, interrupts=not grid.fits(new)))
        return new is not None

    def _successor(self, old: Lightpath, options: list[tuple[Route, Mode, int]]) -> Lightpath | None:
        """The first fit of the first option that has one. Each comes with the slots that it may use."""
        grid = self.grid
        places = [(route, mode, bits(grid.starts(free, mode.slots))) for route, mode, free in options]
        if not any(firsts for _, _, firsts in places):
            return None
        with grid.without(old):
            return next(filter(None, (grid.first_tolerable(old.demand, *place) for place in places)), None)


def _widened(lightpath: Lightpath, slots: int) -> int:
    """The slots that a lightpath could cover by widening to so many, towards either side."""
    more = max(0, slots - lightpath.mode.slots)
    return ((1 << (lightpath.mode.slots + 2 * more)) - 1) << lightpath.first_slot >> more
