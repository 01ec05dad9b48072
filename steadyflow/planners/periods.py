"""`steadyflow plan periods`: protected placement and routing over a day, at the least energy."""

import math
from collections import Counter
from typing import TYPE_CHECKING

from optimizer.confined import Part
from optimizer.model import link_key
from optimizer.periods.problem import Problem
from optimizer.planning import Budget, Plan
from optimizer.verify import Violation
from optimizer.verify.periods import check_periods
from optimizer.verify.periods_stages import check_stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from optimizer.files import Scenario
    from steadyflow.output import Output

METHODS = ("default", "exact", "single-period", "single-period-warm")
TIME_LIMIT_S = 60.0
_MOST_PANELS = 12
_COLOURS = {"primary": "#1f4e79", "backup only": "#e08a1e", "idle": "#8a97a3", "asleep": "#e3e6ea"}
_SERVER_COLOUR = "#c0392b"
_FINISHING_S_PER_ROUTE = 0.008
"""Kept back from the search, for writing the plan out and verifying it on a busy machine."""


def plan(scenario: "Scenario", method: str, budget: Budget, seed: int) -> Plan:
    from optimizer.periods import methods
    from optimizer.periods.instance import Instance
    from optimizer.periods.plans import clashes, plan_of

    section = scenario.section("periods")
    instance = Instance(section.network, section.problem)
    routes = sum(traffic.present.bit_count() for traffic in instance.traffic)
    finishing_s = min(budget.seconds / 5, 0.2 + _FINISHING_S_PER_ROUTE * routes)
    outcome = methods.METHODS[method](
        instance, Part(budget, budget.left_s - finishing_s), seed, section.rounds
    )
    made = plan_of(outcome, method)
    scenario.warnings.extend(outcome.notes)
    for one, other in clashes(made):
        scenario.warnings.append(
            f"a controller will refuse this plan: the matches of {one!r} and {other!r} clash"
        )
    return made


def verify(plan: Plan) -> None:
    problem = Problem.model_validate(plan.details["inputs"])
    check_periods(plan.network, plan.details, plan.objective)
    if len(plan.timeline) != len(problem.hours):
        raise Violation(f"the plan has {len(plan.timeline)} stages for {len(problem.hours)} periods")
    for number, stage in enumerate(plan.timeline):
        check_stage(plan.network, plan.details, number, stage.bookings, stage.asleep)


def show(plan: Plan, out: "Output") -> None:
    inputs = plan.details["inputs"]
    totals = {
        "servers": len(inputs["servers"]),
        "routers": len(inputs["routers"]),
        "links": len(inputs["cards"]),
    }
    rows = (
        [number, stage.figures["hours"], len(period["routes"])]
        + [f"{stage.figures[f'{name}_awake']:.0f} of {total}" for name, total in totals.items()]
        + [2 * sum(entry["awake"] for entry in period["cards"]), period["energy_wh"]]
        for number, (stage, period) in enumerate(zip(plan.timeline, plan.details["periods"], strict=True), 1)
    )
    header = ["period", "hours", "demands", *totals, "cards", "energy (Wh)"]
    out.table(header, rows, f"What is awake (protection: {inputs['protection']})")
    hosted: dict[str, list[str]] = {}
    for function, server in plan.details["placement"].items():
        hosted.setdefault(server, []).append(function)
    if hosted:
        out.table(
            ["server", "functions"], ([server, ", ".join(names)] for server, names in sorted(hosted.items()))
        )


def draw(plan: Plan, figure: "Figure") -> None:
    """A map for each period, or for evenly spaced ones if there are many. A link is as wide as its cards."""
    from matplotlib.lines import Line2D

    from steadyflow.netplot import draw_network, layout

    periods, network = plan.details["periods"], plan.network
    shown = range(0, len(periods), math.ceil(len(periods) / _MOST_PANELS))
    columns, points = math.ceil(math.sqrt(len(shown))), layout(network)
    for panel, number in enumerate(shown, 1):
        period = periods[number]
        cards = Counter({link_key(*entry["link"]): entry["awake"] for entry in period["cards"]})
        links = {link.key: _COLOURS["idle" if cards[link.key] else "asleep"] for link in network.links}
        for role, use in (("backup", "backup only"), ("primary", "primary")):
            for path in (paths.get(role, ()) for paths in period["routes"].values()):
                links.update(dict.fromkeys(map(link_key, path, path[1:]), _COLOURS[use]))
        nodes = dict.fromkeys(network.node_index, _COLOURS["asleep"])
        nodes.update({node: _COLOURS["primary"] for link in cards for node in link})
        for function in plan.details["inputs"]["functions"]:
            if function["needs"]["cores"][number]:
                nodes[plan.details["placement"][function["id"]]] = _SERVER_COLOUR
        axes = figure.add_subplot(math.ceil(len(shown) / columns), columns, panel)
        widths = {link: 1.0 + math.log2(1 + count) for link, count in cards.items()}
        draw_network(axes, network, points, link_colours=links, link_widths=widths, node_colours=nodes)
        for label in list(axes.texts):  # the names in local networks would hide those of the sites
            site, _, part = label.get_text().rpartition("-")
            if site in network.node_index and part in ("r1", "r2", "server"):
                label.remove()
        axes.set_title(f"period {number + 1}: {period['energy_wh']:,.0f} Wh", fontsize=10)
    keys = [Line2D([], [], color=colour, linewidth=2, label=use) for use, colour in _COLOURS.items()]
    keys.append(Line2D([], [], color=_SERVER_COLOUR, marker="o", linestyle="", label="server awake"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
