"""Running a method over the years, and writing down what it did."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from optimizer.optical.default import DefaultMethod
from optimizer.optical.grid import Change, Grid
from optimizer.optical.paper import PaperMethod
from optimizer.optical.problem import METHODS, Problem
from optimizer.optical.relaxation import most_served_gbps
from optimizer.optical.routes import Lightpath
from optimizer.planning import Budget, Plan, Stage

_COUNTS = {"add": "additions", "upgrade": "upgrades", "reroute": "reroutes"}
_CHARTED = ("offered_tbps", "served_tbps", "lightpaths", "power_kw", "interruptions")


def solve(problem: Problem, method: str, budget: Budget, seed: int) -> Plan:
    """The seed draws the traffic. The objective is the Tbit/s served in the last year."""
    grid, traffic = Grid(problem), problem.traffic(seed)
    planner = DefaultMethod(grid, budget) if method == "default" else PaperMethod(grid, METHODS.index(method))
    names: dict[Lightpath, str] = {}
    years, timeline = [], []
    for year, offered in enumerate(traffic):
        planner.plan_year(year, offered)
        grid.quality.recompute()
        years.append({"year": year + 1, **_year(grid, offered, names)})
        grid.changes.clear()
        figures = years[-1]["figures"]
        use = {link.key: grid.utilisation(index) for index, link in enumerate(problem.network.links)}
        timeline.append(
            Stage(f"year {year + 1}", figures={key: figures[key] for key in _CHARTED}, link_use=use)
        )
        budget.progress(f"year {year + 1}: {figures['served_tbps']:.1f} Tbit/s served")
    summed = (*_COUNTS.values(), "bridges", "interruptions")
    details = {
        "figures": {**figures, **{key: sum(year["figures"][key] for year in years) for key in summed}},
        "inputs": _inputs(problem, seed),
        "demands": [
            {**demand.model_dump(), "gbps": [offered[index] for offered in traffic]}
            for index, demand in enumerate(problem.demands)
        ],
        "lightpaths": {name: _lightpath(problem, lightpath) for lightpath, name in names.items()},
        "years": years,
    }
    bound = most_served_gbps(grid, traffic[-1]) / 1000
    return Plan("optical", method, problem.network, figures["served_tbps"], bound, details, timeline)


def _inputs(problem: Problem, seed: int) -> dict[str, Any]:
    modes = {
        mode.label: {**mode.model_dump(exclude={"name"}, exclude_none=True), "gbaud": mode.signal_ghz}
        for mode in problem.modes
    }
    return {**problem.settings.model_dump(), "seed": seed, "modes": modes}


def _lightpath(problem: Problem, lightpath: Lightpath) -> dict[str, Any]:
    return {
        "demand": problem.demands[lightpath.demand].id,
        "path": list(lightpath.route.nodes),
        "mode": lightpath.mode.label,
        "first_slot": lightpath.first_slot,
    }


def _change(change: Change, names: dict[Lightpath, str]) -> dict[str, Any]:
    data: dict[str, Any] = {"action": change.action}
    for key, lightpath in (("old", change.old), ("bridge", change.bridge), ("new", change.new)):
        if lightpath:
            data[key] = names.setdefault(lightpath, f"lp{len(names) + 1}")
    return {**data, "interrupts": True} if change.interrupts else data


def _year(grid: Grid, offered: Sequence[float], names: dict[Lightpath, str]) -> dict[str, Any]:
    problem, lit = grid.problem, grid.lightpaths()
    changes = [_change(change, names) for change in grid.changes]
    capacity = [grid.capacity_gbps(index) for index in range(len(offered))]
    blocked = [
        {"demand": demand.id, "gbps": offered[index] - capacity[index], "reason": grid.blocking_reason(index)}
        for index, demand in enumerate(problem.demands)
        if capacity[index] < offered[index]
    ]
    served_gbps = sum(map(min, offered, capacity))
    power_w = sum(problem.settings.power.of(lightpath.mode) for lightpath in lit)
    actions = Counter(_COUNTS[change.action] for change in grid.changes)
    figures = {
        "offered_tbps": sum(offered) / 1000,
        "served_tbps": served_gbps / 1000,
        "capacity_tbps": sum(capacity) / 1000,
        "lightpaths": len(lit),
        "power_kw": power_w / 1000,
        "w_per_gbps": power_w / served_gbps if served_gbps else 0.0,
        "blocked_demands": len(blocked),
        **{key: actions[key] for key in _COUNTS.values()},
        "bridges": sum(change.bridge is not None for change in grid.changes),
        "interruptions": sum(change.interrupts for change in grid.changes),
    }
    osnr_db = {names[lightpath]: round(grid.quality.osnr_db(lightpath), 3) for lightpath in lit}
    return {"figures": figures, "changes": changes, "osnr_db": osnr_db, "blocked": blocked}
