"""`steadyflow plan slices`: paths, hosts and cores for 5G slices, trading energy against latency."""

from collections import Counter
from itertools import combinations, pairwise
from typing import TYPE_CHECKING

from optimizer.model import Service
from optimizer.planning import Budget, Plan
from optimizer.slices.names import METHODS as METHODS
from optimizer.verify import Violation
from optimizer.verify.slices import check_bookings, check_slices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from optimizer.files import Scenario
    from steadyflow.output import Output

TIME_LIMIT_S = 40.0
_MOST_ROWS = 20
_COLOURS = {"data centre": "#c0392b", "edge server on": "#e08a1e", "switch only": "#8a97a3"}
_ASLEEP_COLOUR = "#e3e6ea"


def plan(scenario: "Scenario", method: str, budget: Budget, seed: int) -> Plan:
    from optimizer.slices.methods import solve
    from optimizer.slices.plans import plan_of

    problem = scenario.section("slices")
    if not problem.demands:
        raise scenario.document.error("there are no demands to plan; list some under slices: demands")
    unused = {
        "without a speed": problem.network.links != scenario.network.links,  # the paper's capacity is taken
        "without a delay": not problem.propagation,
    }
    for default in filter(unused.get, unused):
        scenario.warnings[:] = [line for line in scenario.warnings if default not in line]
    outcome = solve(problem, method, budget, seed)
    made = plan_of(problem, outcome.solution, method, outcome.bound)
    scenario.warnings.extend([*outcome.notes, *_obstacles(scenario, made)[:3]])
    return made


def _obstacles(scenario: "Scenario", plan: Plan) -> list[str]:
    """What would make a controller on the scenario's own network refuse the plan."""
    causes = [
        f"it takes {cores:.4g} cores on {node}, which has {own}"
        for node, cores in _cores(plan).items()
        if 0 < (own := scenario.network.node(node).cores) < cores - 1e-6
    ]
    between: dict[tuple[str, str], list[Service]] = {}
    for booking in plan.timeline[0].bookings:
        between.setdefault((booking.service.src, booking.service.dst), []).append(booking.service)
    for services in between.values():
        if clash := next(((a, b) for a, b in combinations(services, 2) if a.clashes_with(b)), None):
            causes.append(f"{clash[0].id!r} and {clash[1].id!r} claim the same packets; give each a `match`")
    return [f"a controller would refuse this plan: {cause}" for cause in causes]


def verify(plan: Plan) -> None:
    check_slices(plan.network, plan.details, plan.objective, plan.bound)
    if len(plan.timeline) != 1:
        raise Violation(f"the plan has {len(plan.timeline)} stages, not one")
    check_bookings(plan.network, plan.details["slices"], plan.timeline[0].bookings, plan.timeline[0].asleep)


def show(plan: Plan, out: "Output") -> None:
    slices, figures = plan.details["slices"], plan.details["figures"]
    title = f"Slices under {plan.details['model']}"
    if len(slices) > _MOST_ROWS:
        title += f": the {_MOST_ROWS} largest of {len(slices)} (--json has all)"
        slices = sorted(slices, key=lambda item: -item["mbps"])[:_MOST_ROWS]
    rows = []
    for item in slices:
        hosts: dict[str, list[str]] = {}
        for service in item["services"]:
            hosts.setdefault(service["node"], []).append(f"{service['cores']:.3g}")
        cores = ", ".join(f"{' + '.join(amounts)} on {node}" for node, amounts in hosts.items())
        rows.append([item["id"], item["mbps"], " > ".join(item["path"]), cores, item["delay_ms"]])
    out.table(["slice", "Mbit/s", "path", "cores", "delay (ms)"], rows, title)
    out.say(
        f"{figures['power_w']:,.0f} W for {figures['link_directions']} of {len(plan.network.arcs)} link "
        f"directions, {figures['edge_servers']} edge server(s) and {figures['cores']:,.1f} cores; "
        f"{len(plan.timeline[0].asleep)} link(s) asleep; {figures['violation_ms']:,.1f} ms over thresholds."
    )


def draw(plan: Plan, figure: "Figure") -> None:
    """A map with an arrow for each direction that is on, beside the cores in use on each node."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.lines import Line2D

    from steadyflow.netplot import draw_network

    network, datacenters, cores = plan.network, plan.details["inputs"]["datacenters"], _cores(plan)
    chart, bars = figure.subplots(1, 2, width_ratios=(3, 1))
    nodes = dict.fromkeys(network.node_index, _COLOURS["switch only"])
    nodes |= dict.fromkeys(cores, _COLOURS["edge server on"]) | dict.fromkeys(
        datacenters, _COLOURS["data centre"]
    )
    links = {link.key: _ASLEEP_COLOUR for link in network.links}
    points = draw_network(chart, network, link_colours=links, node_colours=nodes)
    loads: Counter[tuple[str, str]] = Counter()
    for item in plan.details["slices"]:
        loads.update(dict.fromkeys(pairwise(item["path"]), item["mbps"]))
    scale = ScalarMappable(Normalize(0, 100), colormaps["viridis_r"])
    for (tail, head), mbps in loads.items():
        colour = scale.cmap(mbps / network.link(tail, head).capacity_mbps)
        arrow = {"arrowstyle": "-|>", "color": colour, "lw": 1.5, "connectionstyle": "arc3,rad=0.08"}
        chart.annotate(
            "", points[head], points[tail], arrowprops={**arrow, "shrinkA": 4, "shrinkB": 4}, zorder=1.5
        )
    figure.colorbar(scale, ax=chart, shrink=0.6, label="utilisation of each direction that is on (%)")
    keys = [
        Line2D([], [], color=colour, marker="o", linestyle="", label=use) for use, colour in _COLOURS.items()
    ]
    keys.append(Line2D([], [], color=_ASLEEP_COLOUR, linewidth=2, label="link"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figures = plan.details["figures"]
    chart.set_title(f"{figures['power_w']:,.0f} W, and {figures['violation_ms']:,.1f} ms over thresholds")
    busiest = cores.most_common(30)[::-1]
    bars.barh(range(len(busiest)), [used for _, used in busiest], color=[nodes[node] for node, _ in busiest])
    bars.set_yticks(range(len(busiest)), [node for node, _ in busiest], fontsize=8, parse_math=False)
    bars.set(xlabel="cores in use", ylim=(len(busiest) - max(len(busiest), 12) - 0.6, len(busiest) - 0.4))
    bars.spines[["top", "right"]].set_visible(False)


def _cores(plan: Plan) -> Counter[str]:
    used: Counter[str] = Counter()
    for item in plan.details["slices"]:
        for service in item["services"]:
            used.update({service["node"]: service["cores"]})
    return used
