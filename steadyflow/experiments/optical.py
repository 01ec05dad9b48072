"""Ten years of growth on a flex-grid network (Varasteh, chapter 3)."""

import json
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any, get_args

from optimizer.files import Document, read_scenario
from optimizer.optical.problem import Line, Objective
from optimizer.planning import Budget
from optimizer.verify import Violation
from steadyflow.experiments import Report, Results, Row, Run
from steadyflow.planners import optical

NETWORKS = ("nobel-germany", "nobel-eu")
SEEDS = 3
YEARS = 10
VARIANTS = (
    ("approach-1", "min-lp"),
    ("approach-2", "min-lp"),
    *(("approach-3", objective) for objective in get_args(Objective)),
)
"""The paper compares its approaches under the first objective, and its objectives under approach 3."""
QUICK_OBJECTIVES = ("min-lp", "min-lp-max-dr")
CHARTS = {"served_tbps": "Throughput (Tbit/s)", "lightpaths": "Lightpaths", "power_kw": "Power (kW)"}
LAST_YEAR = {
    "served_tbps": "served (Tbit/s)",
    "capacity_tbps": "lit (Tbit/s)",
    "lightpaths": "lightpaths",
    "w_per_gbps": "W per Gbit/s",
    "all_changes": "upgrades and moves",
    "all_interruptions": "interruptions",
}
_VARIANT = ("method", "objective", "full_band")


def planned(
    seed: int, network: str, method: str, objective: str | None, full_band: bool, years: int = YEARS
) -> Iterator[Row]:
    """A row for each year. The default's first run adds one for each fibre, with its last year's spectrum."""
    section = {"years": years, "full_band": full_band, **({"objective": objective} if objective else {})}
    scenario = read_scenario(Document.from_data({"network": f"sndlib/{network}", "optical": section}))
    plan = optical.plan(scenario, method, Budget(3600), seed)
    try:
        optical.verify(plan)
        violations = 0
    except Violation:
        violations = 1
    *before, last = ({"year": year["year"], **year["figures"]} for year in plan.details["years"])
    yield from before
    figures = plan.details["figures"]
    yield {
        **last,
        "violations": violations,
        "bound_tbps": plan.bound,
        "all_changes": figures["upgrades"] + figures["reroutes"],
        "all_interruptions": figures["interruptions"],
    }
    if method == "default" and seed == 0:
        spectrum = optical.spectrum_of(plan)
        for fibre, blocks in zip(spectrum["fibres"], spectrum["blocks"], strict=True):
            yield {"fibre": fibre, "blocks": json.dumps(blocks)}


def runs(quick: bool) -> Iterable[Run]:
    variants: list[tuple[str, str | None, bool]] = [("default", None, False)]
    for (method, objective), full_band in product(VARIANTS, (False, True)):
        if not quick or (objective in QUICK_OBJECTIVES and not (full_band and method == "approach-1")):
            variants.append((method, objective, full_band))
    return [
        Run(planned, {"network": network, **dict(zip(_VARIANT, variant, strict=True))}, seed)
        for seed in range(1 if quick else SEEDS)
        for network in NETWORKS
        for variant in variants
    ]


def summarise(results: Results, report: Report) -> None:
    report.text(
        "Traffic and transponder modes are synthetic, as the paper's are not published. With full_band, the "
        "paper's approaches use only modes that would survive a full band. That is our addition: it makes "
        "them stronger, and the default is compared with whichever variant serves most."
    )
    found = {}
    for network in results.distinct("network"):
        report.heading(network)
        found[network] = _network(results.where(network=network), network, report)
        for key, value in found[network].items():
            report.figure(f"{network.replace('-', '_')}_{key}", value)
    report.figure("reroute_gain_pct", found.get(NETWORKS[0], {}).get("reroute_gain_pct"))
    for key, worst in (("ours_over_paper_served", min), ("ours_over_paper_w_per_gbps", max)):
        report.figure(key, worst(figures[key] for figures in found.values()))
    report.figure("violations", sum(results.values("violations")))


def _network(results: Results, network: str, report: Report) -> dict[str, float]:
    last_year = max(results.values("year"))
    last = results.where(year=last_year)
    ours = results.where(method="default")
    variants = last.estimates("served_tbps", _VARIANT)
    papers = [dict(zip(_VARIANT, key, strict=True)) for key in variants if key[0] != "default"]
    best = max(papers, key=lambda variant: last.where(**variant).mean("served_tbps"))
    series = {
        "default": ours,
        **{f"approach {n}": _approach(results, n, full_band=False) for n in (1, 2, 3)},
        f"{best['method']}, {best['objective']}{', full band' * best['full_band']}": results.where(**best),
    }
    for metric, title in CHARTS.items():
        with report.axes(f"{title} on {network}") as axes:
            for label, runs_of in series.items():
                _plot(axes, runs_of, metric, label=label, marker=".")
            if metric == "served_tbps":
                _plot(axes, ours, "offered_tbps", label="offered", color="grey", linestyle="--")
            axes.set(xlabel="year", ylabel=title, ylim=(0, None))
            axes.legend()
    fibres = [row for row in ours if row.get("fibre")]
    with report.axes(f"The default's spectrum on {network} in year {last_year}") as axes:
        blocks = [json.loads(str(row["blocks"])) for row in fibres]
        names = [row["fibre"] for row in fibres]
        optical.draw_spectrum(axes, {"slots": Line().slots, "fibres": names, "blocks": blocks})
    report.summary(f"Year {last_year}; changes are those of all years", last, _VARIANT, LAST_YEAR)

    def over_best(part: Results, metric: str) -> float:
        return part.where(method="default").mean(metric) / part.where(**best).mean(metric)

    def served_over_any(part: Results) -> float:
        most = max(part.where(**variant).mean("served_tbps") for variant in papers)
        return part.where(method="default").mean("served_tbps") / most

    return {
        "reroute_gain_pct": _reroute_gain_pct(results, full_band=False),
        "full_band_reroute_gain_pct": _reroute_gain_pct(results, full_band=True),
        # The worse of the last year and of all years together.
        "ours_over_paper_served": min(served_over_any(last), served_over_any(results)),
        "ours_over_paper_w_per_gbps": max(
            over_best(last, "w_per_gbps"), over_best(results, "power_kw") / over_best(results, "served_tbps")
        ),
        "served_tbps": ours.where(year=last_year).mean("served_tbps"),
        "bound_tbps": ours.mean("bound_tbps"),
    }


def _approach(results: Results, number: int, full_band: bool) -> Results:
    return results.where(method=f"approach-{number}", objective="min-lp", full_band=full_band)


def _by_year(results: Results, metric: str) -> dict[int, float]:
    return {year: estimate.mean for (year,), estimate in results.estimates(metric, ["year"]).items()}


def _plot(axes: Any, results: Results, metric: str, **style: Any) -> None:
    means = _by_year(results, metric)
    axes.plot(list(means), list(means.values()), **style)


def _reroute_gain_pct(results: Results, full_band: bool) -> float:
    """Approach 3 over approach 2 in its best year. The paper's throughput is the rate that is lit."""
    without, rerouting = (_by_year(_approach(results, n, full_band), "capacity_tbps") for n in (2, 3))
    return max(100 * (rerouting[year] / without[year] - 1) for year in without)
