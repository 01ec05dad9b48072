"""`steadyflow plan mobility`: services that follow moving users, at the least cost or the least delay."""

from collections import Counter
from typing import TYPE_CHECKING

from optimizer.confined import Part
from optimizer.mobility.problem import SATELLITE, Objective, Problem
from optimizer.planning import Budget, Plan
from optimizer.verify import Violation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from optimizer.files import Scenario
    from optimizer.mobility.section import Section
    from steadyflow.output import Output

_ONLY_FOR: dict[str, Objective] = {
    **dict.fromkeys(("static", "ubu", "tbt", "baseline"), "cost"),
    **dict.fromkeys(("homa", "tbr", "md", "mc", "greedy", "figo"), "delay"),
}
METHODS = ("default", "exact", *_ONLY_FOR)
TIME_LIMIT_S = 60.0
_FINISHING_S_PER_REQUEST = 0.0005
"""Kept back from the search, for writing the plan out and verifying it."""
_STATIC_SHARE = 0.1
"""Of the time, for the static plan that the timeline shows beside this one."""
_MOST_ROWS = 48


def plan(scenario: "Scenario", method: str, budget: Budget, seed: int) -> Plan:
    from optimizer.mobility import methods
    from optimizer.mobility.instance import Instance, Schedule
    from optimizer.mobility.plans import plan_of

    section, network = scenario.section("mobility"), scenario.network
    objective = _objective(section, method)
    forecasts = section.forecasts(objective)
    instance = Instance(network, forecasts[-1][1])
    requests = sum(len(instance.requests(slot)) for slot in instance.slots)
    static_s = _STATIC_SHARE * budget.seconds
    search = Part(
        budget, budget.left_s - static_s - min(budget.seconds / 5, _FINISHING_S_PER_REQUEST * requests)
    )
    chosen = methods.method_named(method, objective, section, search, seed)
    outcome = methods.plan_through(network, forecasts, chosen, search, seed)
    static: Schedule | None = outcome.schedule
    if method not in ("static", "md"):
        static = methods.static_twin(instance, outcome.schedule, Part(budget, static_s), seed)
    return plan_of(instance, outcome, method, static)


def _objective(section: "Section", method: str) -> Objective:
    asked, needed = section.keys.objective, _ONLY_FOR.get(method)
    if asked and needed and asked != needed:
        fitting = ", ".join(name for name in METHODS if _ONLY_FOR.get(name, asked) == asked)
        raise section.error(
            f"{method} plans for least {needed}; for least {asked} there are {fitting}", "objective"
        )
    return asked or needed or "cost"


def verify(plan: Plan) -> None:
    from optimizer.verify.mobility import check_mobility, check_stage

    slots = Problem.model_validate(plan.details["inputs"]).slot_count
    check_mobility(plan.network, plan.details, plan.objective)
    if len(plan.timeline) != slots:
        raise Violation(f"the plan has {len(plan.timeline)} stages for {slots} slots")
    for number, stage in enumerate(plan.timeline):
        check_stage(plan.network, plan.details, number, stage.bookings)


def show(plan: Plan, out: "Output") -> None:
    inputs, figures = plan.details["inputs"], plan.details["figures"]
    by_cost = inputs["objective"] == "cost"
    columns = {"migrations": "migrations", "cost": "cost"} if by_cost else {"reconfigurations": "moves"}
    columns["delay_ms"] = "mean delay (ms)"
    rows = []
    for stage, slot in list(zip(plan.timeline, plan.details["slots"], strict=True))[:_MOST_ROWS]:
        by_satellite = {route["user"] for route in slot["routes"] if route["access"] == SATELLITE}
        held = Counter(route["path"][-1] for route in slot["routes"] if not by_cost)
        for entry in slot.get("vms", ()):
            held[entry["node"]] += entry["count"]
        where = ", ".join(f"{node} {count}" for node, count in sorted(held.items()))
        numbers = (stage.figures[name] for name in columns)
        rows.append([stage.label.rpartition(" ")[2], len(stage.markers), len(by_satellite), where, *numbers])
    more = f" (the first {_MOST_ROWS} of {len(plan.timeline)})" if len(plan.timeline) > _MOST_ROWS else ""
    header = ["time", "users", "by satellite", "VMs" if by_cost else "served at", *columns.values()]
    out.table(header, rows, f"Least {inputs['objective']}, slot by slot{more}")
    if by_cost:
        parts = f"VMs {figures['vm_cost']:,.6g}, routing {figures['routing_cost']:,.6g} ({inputs['pricing']})"
        out.say(f"Cost: {parts}, migrations {figures['migration_cost']:,.6g}.")
    else:
        out.say(
            f"Delay: routing {figures['routing_ms']:,.0f} ms, moves {figures['reconfiguration_ms']:,.0f} ms."
        )


def draw(plan: Plan, figure: "Figure") -> None:
    from steadyflow.planners._flightmap import draw_chart, draw_map

    names = [name for name in plan.timeline[0].figures if not name.startswith("static_")]
    panels = figure.subplot_mosaic([["map", name] for name in names], width_ratios=[5, 2])
    draw_map(panels["map"], plan)
    for name in names:
        draw_chart(panels[name], plan, name)
