"""`steadyflow plan optical`: lightpaths that keep up with growing traffic, year by year."""

from collections import Counter
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from optimizer.model import link_name
from optimizer.optical.modes import SLOT_GHZ
from optimizer.optical.problem import METHODS as METHODS
from optimizer.planning import Budget, Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from optimizer.files import Scenario
    from steadyflow.output import Output

TIME_LIMIT_S = 60.0
_MOST_ROWS = 10
_MOST_LABELS = 45
_COLUMNS = {
    "offered_tbps": "offered (Tbit/s)",
    "served_tbps": "served (Tbit/s)",
    "lightpaths": "lit",
    "power_kw": "kW",
    "additions": "added",
    "upgrades": "upgraded",
    "reroutes": "moved",
    "interruptions": "breaks",
}
_REASONS = {
    "NO_PATH": "no fibre joins the ends",
    "NO_REACH": "no mode has enough reach",
    "NO_SPECTRUM": "no route has a free block of slots",
    "LOW_OSNR": "slots are free, but a lightpath would fall below its threshold",
    "METHOD_LIMIT": "a lightpath would fit, but this method does not light it",
}


def plan(scenario: "Scenario", method: str, budget: Budget, seed: int) -> Plan:
    from optimizer.optical.plans import solve

    problem = scenario.section("optical")
    if not problem.demands:
        raise scenario.document.error("there are no demands to plan; list some under optical: demands")
    unused = ("without a speed", "without a delay")  # A fibre has a length and a band instead.
    scenario.warnings[:] = [line for line in scenario.warnings if not any(text in line for text in unused)]
    made = solve(problem, method, budget, seed)
    if method == "default" and budget.spent:
        scenario.warnings.append("time ran out: from then on, no lightpath was moved to make room")
    return made


def verify(plan: Plan) -> None:
    from optimizer.verify.optical import check_optical

    stages = [(stage.figures, stage.link_use) for stage in plan.timeline]
    check_optical(plan.network, plan.details, plan.objective, plan.bound, stages)


def show(plan: Plan, out: "Output") -> None:
    years, figures = plan.details["years"], plan.details["figures"]
    rows = ([year["year"], *(year["figures"][key] for key in _COLUMNS)] for year in years)
    out.table(["year", *_COLUMNS.values()], rows, "Lightpaths")
    blocked = sorted(years[-1]["blocked"], key=lambda item: -item["gbps"])
    if blocked:
        title = "Blocked in the last year"
        if len(blocked) > _MOST_ROWS:
            title += f": {_MOST_ROWS} of {len(blocked)}"
        shortfalls = ([item["demand"], item["gbps"], item["reason"]] for item in blocked[:_MOST_ROWS])
        out.table(["demand", "Gbit/s not served", "reason"], shortfalls, title)
        for reason, demands in Counter(item["reason"] for item in blocked).most_common():
            out.say(f"{reason} ({demands}): {_REASONS[reason]}.")
    out.say(
        f"The last year serves {figures['served_tbps']:,.4g} Tbit/s at {figures['w_per_gbps']:.3g} W for "
        f"each Gbit/s. Of {figures['upgrades'] + figures['reroutes']:,} upgrade(s) and move(s), "
        f"{figures['interruptions']:,} broke the old lightpath before the new one was lit."
    )


def draw(plan: Plan, figure: "Figure") -> None:
    """Throughput, lightpaths and power over the years, beside the last year's spectrum."""
    from matplotlib.ticker import MaxNLocator

    panels = figure.subplot_mosaic("ts;ls;ps", width_ratios=(1, 2.2))
    years = plan.details["years"]
    charts = {
        "t": ("Tbit/s", ("offered_tbps", "served_tbps")),
        "l": ("lightpaths", ("lightpaths",)),
        "p": ("power (kW)", ("power_kw",)),
    }
    for panel, (label, keys) in charts.items():
        axes = panels[panel]
        for key in keys:
            values = [year["figures"][key] for year in years]
            style, colour = ("--", "#8a97a3") if key == "offered_tbps" else (".-", "#1f4e79")
            axes.plot(range(1, len(years) + 1), values, style, color=colour, label=key.partition("_")[0])
        axes.set(ylabel=label, ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    panels["t"].legend(frameon=False)
    panels["p"].set_xlabel("year")
    draw_spectrum(panels["s"], spectrum_of(plan))
    panels["s"].set_title(f"The spectrum in year {len(years)}")


def spectrum_of(plan: Plan) -> dict[str, Any]:
    """For each fibre in the last year, its lightpaths as [first slot, slots, Gbit/s]."""
    network, details = plan.network, plan.details
    blocks: list[list[list[int]]] = [[] for _ in network.links]
    for name in details["years"][-1]["osnr_db"]:
        lightpath = details["lightpaths"][name]
        mode = details["inputs"]["modes"][lightpath["mode"]]
        for arc in pairwise(lightpath["path"]):
            block = [lightpath["first_slot"], round(mode["width_ghz"] / SLOT_GHZ), mode["rate_gbps"]]
            blocks[network.arc_index[arc] // 2].append(block)
    fibres = [link_name(link.key) for link in network.links]
    return {"slots": details["inputs"]["line"]["slots"], "fibres": fibres, "blocks": blocks}


def draw_spectrum(axes: "Axes", spectrum: dict[str, Any]) -> None:
    from matplotlib.collections import PolyCollection

    corners, rates = [], []
    for row, blocks in enumerate(spectrum["blocks"]):
        for first, slots, gbps in blocks:
            low, high = row - 0.42, row + 0.42
            corners.append([(first, low), (first + slots, low), (first + slots, high), (first, high)])
            rates.append(gbps)
    lit = PolyCollection(corners, array=rates, cmap="viridis", edgecolors="white", linewidths=0.3)
    axes.add_collection(lit)
    fibres = spectrum["fibres"]
    axes.set(xlim=(0, spectrum["slots"]), ylim=(max(len(fibres), 1) - 0.5, -0.5), xlabel="slot of 12.5 GHz")
    axes.grid(False)
    if len(fibres) <= _MOST_LABELS:
        axes.set_yticks(range(len(fibres)), fibres, fontsize=6, parse_math=False)
    else:
        axes.set_ylabel("fibre")
    if rates:
        axes.figure.colorbar(lit, ax=axes, shrink=0.6, label="Gbit/s")
