"""`steadyflow plan chains`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from optimizer.files import Scenario
    from optimizer.planning import Budget, Plan
    from steadyflow.output import Output

METHODS = ("default", "exact", "holu", "cpvnf", "bcsp")
TIME_LIMIT_S = 60.0
_MOST_ROWS = 40
_AWAKE, _ASLEEP, _SERVER = "#1f4e79", "#d3d9de", "#d1495b"


def plan(scenario: "Scenario", method: str, budget: "Budget", seed: int) -> "Plan":
    """No method is random, so `seed` plays no part; the workload has its own."""
    from optimizer.chains.planner import plan_chains, standing_services
    from optimizer.chains.workload import draw_requests

    network, services = scenario.network, standing_services(scenario.events)
    if workload := network.catalogue.workload:
        with scenario.document.at("chains", "workload"):
            drawn = draw_requests(network, workload.requests, workload.seed)
        if taken := {service.id for service in services} & {service.id for service in drawn}:
            cause = f"a synthetic request and an event both use the id {min(taken)!r}"
            raise scenario.document.error(cause, "chains", "workload")
        services += drawn
    if not any(service.kind == "chain" for service in services):
        raise scenario.document.error(
            "no chain is there after the last event; add one, or `chains: {workload: {requests: 25}}`"
        )
    return plan_chains(network, services, method, budget)


def verify(plan: "Plan") -> None:
    from optimizer.verify.chain_plans import check_chain_plan

    [stage] = plan.timeline
    check_chain_plan(plan.network, stage.bookings, plan.details, plan.objective, plan.bound)


def show(plan: "Plan", out: "Output") -> None:
    details = plan.details
    rows = [
        [chain["id"], chain["mbps"], _walk(chain), chain["delay_ms"], chain["max_delay_ms"]]
        for chain in details["chains"][:_MOST_ROWS]
    ]
    out.table(["chain", "Mbit/s", "walk", "delay (ms)", "bound (ms)"], rows)
    if (more := len(details["chains"]) - _MOST_ROWS) > 0:
        out.say(f"... and {more} more chains; --json lists all.")
    out.table(["server", "instances"], _instances(plan).items())
    for refusal in details["refused"][:_MOST_ROWS]:
        out.say(f"{refusal['id']} is refused, {refusal['reason']}: {refusal['detail']}")
    out.say(
        f"{details['accepted']} chains placed and {len(details['refused'])} services refused. Servers draw "
        f"{details['server_power_w']:,.0f} W, and switches and links {details['network_power_w']:,.0f} W."
    )


def draw(plan: "Plan", figure: "Figure") -> None:
    from itertools import pairwise

    from optimizer.model import link_key
    from steadyflow.netplot import draw_network

    tunnels = [t for b in plan.timeline[0].bookings if b.service.functions for t in b.allocation.tunnels]
    paths = [tunnel.path for tunnel in tunnels] + [detour.path for t in tunnels for detour in t.detours]
    awake = {link_key(*arc) for path in paths for arc in pairwise(path)}
    servers, axes = _instances(plan), figure.subplots()
    colours = dict.fromkeys(plan.network.node_index, _ASLEEP)
    colours |= {end: _AWAKE for link in awake for end in link} | dict.fromkeys(servers, _SERVER)
    points = draw_network(
        axes,
        plan.network,
        link_colours={link.key: _AWAKE if link.key in awake else _ASLEEP for link in plan.network.links},
        link_widths=dict.fromkeys(awake, 2.5),
        node_colours=colours,
    )
    for node, text in servers.items():
        style: dict[str, Any] = {"fontsize": 7, "color": _SERVER, "parse_math": False}
        axes.annotate(text, points[node], xytext=(4, -9), textcoords="offset points", **style)
    axes.set_title(f"{plan.objective:,.0f} W by {plan.method}: servers in red, equipment asleep in grey")


def _walk(chain: dict[str, Any]) -> str:
    stops = []
    for hop, node in enumerate(chain["path"]):
        names = " ".join(place["name"] for place in chain["functions"] if place["hop"] == hop)
        stops.append(f"{node} [{names}]" if names else node)
    return " > ".join(stops)


def _instances(plan: "Plan") -> dict[str, str]:
    by_node: dict[str, list[str]] = {}
    for row in plan.details["instances"]:
        by_node.setdefault(row["node"], []).append(f"{row['count']} {row['function']}")
    return {node: ", ".join(names) for node, names in by_node.items()}
