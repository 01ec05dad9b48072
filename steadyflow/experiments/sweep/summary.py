"""A sweep's report: means with intervals, paired differences and plots."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from optimizer.errors import unknown
from optimizer.files.messages import counted
from steadyflow.experiments import Estimate, Report, Results, Row
from steadyflow.experiments.engine.page import settings_text
from steadyflow.experiments.sweep.grid import Sweep

Groups = Mapping[tuple[Any, ...], Mapping[str, Estimate]]
MAX_PLOTS = 24
_SHOWN = {
    "policy": ("acceptance", "mean_carried_mbps", "mean_reserved_mbps", "power_w", "median_decision_ms"),
    "method": ("objective", "accepted", "gap", "seconds"),
}


def summarise(sweep: Sweep, results: Results, report: Report) -> None:
    factors = [*sweep.points[0].labels, sweep.role]
    metrics = [name for name in results.columns() if name not in (*factors, "seed")]
    if not (groups := results.summary(metrics, factors)):
        return
    varied = [name for at, name in enumerate(factors[:-1]) if len({group[at] for group in groups}) > 1]
    by = [*varied, sweep.role]
    _keep_numbers(report, factors, by, groups)
    if fixed := {name: value for name, value in sweep.points[0].labels.items() if name not in varied}:
        report.text(f"Every run has {settings_text(fixed)}.")
    if cut_short := sum(bool(row.get("cut_short")) for row in results):
        report.text(
            f"The time limit cut {counted(cut_short, 'run')} short. Such a run may differ if repeated."
        )
    shown = _shown(sweep, metrics, groups, report)
    report.summary("Means over seeds", results, by, shown)
    if len(sweep.contenders) > 1:
        first = next(iter(sweep.contenders))
        differences = Results(lambda: _differences(results, factors, first, shown))
        report.summary(f"Difference from {first}, seed by seed", differences, by, shown)
    _plot(report, results, varied, sweep.role, shown)


def _keep_numbers(report: Report, factors: Sequence[str], by: Sequence[str], groups: Groups) -> None:
    """Every metric's mean, as summary.csv and as figures with keys like `policy=scfp/acceptance`."""
    rows = report.data["summary"] = []
    for group, found in groups.items():
        labels = dict(zip(factors, group, strict=True))
        for metric, estimate in found.items():
            mean, half = estimate.mean, estimate.half_width
            low, high = (None, None) if half is None else (mean - half, mean + half)
            rows.append(
                {**labels, "metric": metric, "mean": mean, "low": low, "high": high, "runs": estimate.count}
            )
            report.figure("/".join([*(f"{name}={labels[name]}" for name in by), metric]), estimate)


def _shown(sweep: Sweep, metrics: Sequence[str], groups: Groups, report: Report) -> list[str]:
    """The metrics that the file asks for; or else the usual ones, less those that are 0 throughout."""
    if sweep.settings.metrics is None:
        first, *others = _SHOWN[sweep.role]
        present = (
            name for name in others if any(name in found and found[name].mean for found in groups.values())
        )
        return [first, *present]
    for name in sweep.settings.metrics:
        if name not in metrics:
            report.text(f"Left out: {unknown('metric', name, metrics)}")
    return [name for name in sweep.settings.metrics if name in metrics]


def _differences(
    results: Results, factors: Sequence[str], first: str, metrics: Sequence[str]
) -> Iterator[list[Row]]:
    """Each run less the first contender's on the same point and seed, which comes just before it."""
    *shared, role = factors
    baseline: Row = {}
    for row in results:
        if row[role] == first:
            baseline = row
        elif baseline and all(row[name] == baseline[name] for name in (*shared, "seed")):
            known = (name for name in metrics if None not in (row.get(name), baseline.get(name)))
            yield [
                {name: row[name] for name in factors} | {name: row[name] - baseline[name] for name in known}
            ]


def _plot(report: Report, results: Results, varied: Sequence[str], role: str, metrics: Sequence[str]) -> None:
    """Lines over the first numeric parameter, or else bars; a plot for each value of the other factors."""
    numeric = [
        name for name in varied if all(type(value) in (int, float) for value in results.distinct(name))
    ]
    x = next(iter([*numeric, *varied, role]))
    others = [name for name in varied if name != x]
    draw = report.lines if numeric else report.bars
    places = results.distinct(x)
    scale = {"xscale": "log"} if numeric and len(places) > 2 and 0 < 50 * min(places) < max(places) else {}
    plots = [(metric, group) for metric in metrics for group in results.estimates(metric, others)]
    for metric, group in islice(plots, MAX_PLOTS):
        chosen = dict(zip(others, group, strict=True))
        title = f"{metric}, with {settings_text(chosen)}" if chosen else metric
        draw(title, results.where(**chosen), x, metric, () if x == role else role, **scale)
    if len(plots) > MAX_PLOTS:
        report.text(f"{len(plots) - MAX_PLOTS} more plots are left out; choose fewer with `metrics`.")
