"""The most traffic that the spectrum could carry if lightpaths could be cut to size: a bound, and prices."""

from collections.abc import Callable, Sequence

from optimizer.lp import Program
from optimizer.optical.grid import Grid
from optimizer.optical.routes import Route

USABLE_SHARE = 0.9
"""Of the band, given the gaps that continuity leaves."""


def most_served_gbps(grid: Grid, traffic: Sequence[float]) -> float:
    """No plan on these routes serves more, as each runs the most efficient mode that dark fibre allows."""

    def slots_per_gbps(route: Route, gbps: float) -> float:
        return min(mode.slots / min(mode.rate_gbps, gbps) for mode in route.modes)

    return _solve(grid, traffic, slots_per_gbps, grid.slots)[0]


def gbps_per_slot(grid: Grid, traffic: Sequence[float]) -> list[float]:
    """For each link, an estimate of the traffic that one more slot would let through."""

    def slots_per_gbps(route: Route, gbps: float) -> float:
        return min(mode.slots / min(mode.rate_gbps, gbps) for mode in route.safe_modes or route.modes)

    return _solve(grid, traffic, slots_per_gbps, USABLE_SHARE * grid.slots)[1]


def _solve(
    grid: Grid, traffic: Sequence[float], slots_per_gbps: Callable[[Route, float], float], slots: float
) -> tuple[float, list[float]]:
    """The Gbit/s served, and the dual value of each link's slots."""
    if not any(route.modes for routes in grid.routes for route in routes):
        return 0.0, [0.0] * len(grid.used)
    program = Program(maximize=True, presolve="off")
    link_rows = [program.add_row({}, upper=slots) for _ in grid.used]
    for routes, gbps in zip(grid.routes, traffic, strict=True):
        demand_row = program.add_row({}, upper=gbps)
        for route in routes:
            if route.modes:
                rows = dict.fromkeys((link_rows[link] for link in route.links), slots_per_gbps(route, gbps))
                program.add_column(1.0, rows={demand_row: 1.0, **rows})
    solution = program.solve()
    return solution.objective, [abs(float(solution.duals[row])) for row in link_rows]
