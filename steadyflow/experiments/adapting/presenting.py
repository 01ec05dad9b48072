"""Assessments as tables and plots."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from optimizer.flexibility.costs import Rates
from optimizer.flexibility.distributions import Array
from optimizer.flexibility.model import flexibility_curve
from optimizer.flexibility.system import System
from steadyflow.experiments import Report, Row

Assessment = Mapping[str, Any]
_BEHAVIOUR = {
    "alpha": "alpha: time left after the action",
    "beta": "beta: demands that outlast the action",
    "ready_share": "Time with a state that fits",
    "met_in_time": "Demands met in time",
    "mean_state_delay": "Mean state delay (demands)",
    "proaction_share": "Time spent deciding",
    "reaction_share": "Time spent installing",
}
_COSTS = ("readiness", "proaction", "reaction", "total")
_TESTS = {"readiness": "Readiness earns (eq. 21)", "proaction": "Deciding is cheap enough (eq. 28)"}
_DELAYS_LISTED = 6


def describe_one(report: Report, found: Assessment) -> None:
    """One system, with a column for each way in which it was worked out."""
    views = _views(found)
    rows = [[label, *(view.get(key) for view in views.values())] for key, label in _BEHAVIOUR.items()]
    for delay in range(1, _DELAYS_LISTED):
        shares = (view["state_delay"][delay] if "state_delay" in view else None for view in views.values())
        rows.append([f"Time at state delay {delay}", *shares])
    if "costs" in found:
        for part in _COSTS:
            rows.append([f"{part.capitalize()} cost per second", *(v["costs"][part] for v in views.values())])
        rows.append(["Profitable", *(view["profitable"] for view in views.values())])
    report.table("Behaviour", ["", *views], rows)
    report.table("Flexibility Φ(z, c)", ["Seconds z", "Cost c", "Demands met"], _limit_rows(found))
    if "costs" in found:
        tests = [
            [label, name, *view["tests"][key].values()]
            for name, view in views.items()
            for key, label in _TESTS.items()
            if "tests" in view
        ]
        report.table("Tests of profit: left < right", ["Test", "By", "Left", "Right", "Holds"], tests)
    else:
        report.text("For costs, give --readiness-cost, --proaction-cost or --reaction-cost.")
    if "simulation" in found:
        report.text(_agreement(found["simulation"]))


def describe_ranking(report: Report, ranked: Mapping[str, Assessment]) -> None:
    """Several policies, cheapest first."""
    costs = [
        [found["rank"], name, *(found["costs"][part] for part in _COSTS), *_tests_passed(found)]
        for name, found in ranked.items()
    ]
    header = ["Rank", "Policy", *(part.capitalize() for part in _COSTS), "Eq. 21", "Eq. 28"]
    report.table("Cost per second, and the tests of profit", header, costs)
    keys = ("changes", "max_flexibility", "alpha", "beta", "mean_state_delay")
    behaviour = [
        [name, *(found[key] for key in keys), found["mean_action_s"] * 1000] for name, found in ranked.items()
    ]
    header = ["Policy", "Changes", "Met", "alpha", "beta", "Mean state delay", "Mean action (ms)"]
    report.table("Behaviour", header, behaviour)
    points = zip(*map(_limit_rows, ranked.values()), strict=True)
    limits = [[*rows[0][:2], *(row[2] for row in rows)] for rows in points]
    report.table("Flexibility Φ(z, c): the share of demands met", ["Seconds z", "Cost c", *ranked], limits)
    views = {name: _views(found) for name, found in ranked.items()}
    if len(ways := next(iter(views.values()))) > 1:
        totals = [
            [name, *(view["costs"]["total"] for view in found.values())] for name, found in views.items()
        ]
        report.table("Total cost per second, worked out in other ways", ["Policy", *ways], totals)
    for name, found in ranked.items():
        if "simulation" in found:
            report.text(f"{name}: {_agreement(found['simulation'])}")


def publish(
    directory: Path,
    report: Report,
    systems: Mapping[str, System],
    assessed: Mapping[str, Assessment],
    rates: Rates,
) -> Path:
    """Add the plots to the report, and write it with the curves' data. Returns the report's path."""
    from steadyflow.experiments.engine.plots import add_legend
    from steadyflow.experiments.engine.publishing import write_report

    by_time = {name: flexibility_curve(system, system.actions.total_s) for name, system in systems.items()}
    by_cost = {
        name: flexibility_curve(system, rates.action_costs(system.actions))
        for name, system in systems.items()
    }
    _draw_curves(report, "Flexibility against the time limit", "Time limit z (s)", by_time)
    _draw_curves(report, "Flexibility against the cost limit", "Cost limit c", by_cost)
    with report.axes("State delay") as axes:
        lines = {
            name: axes.plot(found["state_delay"][:16], marker="o")[0] for name, found in assessed.items()
        }
        axes.set(xlabel="Demands by which the state is behind", ylabel="Share of time", ylim=(0, None))
        add_legend(axes, lines)
    report.data["curves"] = [*_curve_rows("seconds", by_time), *_curve_rows("cost", by_cost)]
    return write_report(directory, report, {})


def _draw_curves(report: Report, title: str, label: str, curves: Mapping[str, tuple[Array, Array]]) -> None:
    from steadyflow.experiments.engine.plots import add_legend

    every = np.concatenate([limits for limits, _ in curves.values()])
    if not len(positive := every[every > 0]):
        return
    spread = len(curves) > 1 and positive.max() > 20 * positive.min()
    left, right = (positive.min() / 1.5, positive.max() * 1.5) if spread else (0, positive.max() * 1.05)
    with report.axes(title) as axes:
        lines = {
            name: axes.plot(
                np.r_[0, limits[0], limits, right],
                np.r_[0, 0, shares, shares[-1]],
                drawstyle="default" if len(limits) > 150 else "steps-post",
            )[0]
            for name, (limits, shares) in curves.items()
        }
        axes.set(xscale="log" if spread else "linear", xlabel=label, ylabel="Share of demands met, Φ")
        axes.set(xlim=(left, right), ylim=(0, 1.02))
        add_legend(axes, lines)


def _curve_rows(limit_on: str, curves: Mapping[str, tuple[Array, Array]]) -> Iterator[Row]:
    for name, (limits, shares) in curves.items():
        for limit, share in zip(limits.tolist(), shares.tolist(), strict=True):
            yield {"policy": name, "limit_on": limit_on, "limit": limit, "flexibility": share}


def _views(found: Assessment) -> dict[str, Assessment]:
    views = {"Model": found}
    if "printed" in found:
        views["As printed"] = found["printed"]
    if "simulation" in found:
        views["Simulated"] = found["simulation"]["interrupting"]
        views["Simulated, persistent"] = found["simulation"]["persistent"]
    return views


def _limit_rows(found: Assessment) -> list[list[Any]]:
    return [["any" if value is None else value for value in point.values()] for point in found["flexibility"]]


def _tests_passed(found: Assessment) -> list[bool]:
    return [found["tests"][key]["holds"] for key in _TESTS]


def _agreement(simulation: Mapping[str, Any]) -> str:
    gap = simulation["largest_gap"]
    if gap is None:
        return "The model's cost has no bound, as no demand is met in time; a simulation cannot show that."
    text = f"Over {simulation['demands']:,} demands, simulation and model differ by at most {gap:.2%}."
    return text if gap <= 0.01 else f"{text} Rare events and heavy tails need more: raise --demands."
