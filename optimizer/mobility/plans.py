"""A schedule as a `Plan`: by name, with its figures, and as a timeline for the controller."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from optimizer.mobility.addresses import service_address, user_address
from optimizer.mobility.cost import prices
from optimizer.mobility.instance import Instance, Outcome, Route, Schedule, SlotPlan
from optimizer.model import Allocation, Booking, Match, Service, Tunnel
from optimizer.planning import Marker, Plan, Stage

_CHARTED = {"cost": ("cost", "delay_ms", "migrations"), "delay": ("delay_ms", "reconfigurations")}


def plan_of(instance: Instance, outcome: Outcome, method: str, static: Schedule | None) -> Plan:
    """`static` is the schedule whose figures the timeline shows beside the plan's own."""
    problem, schedule = instance.problem, outcome.schedule
    figures, twins = _figures(instance, schedule), _figures(instance, static or {})
    timeline = []
    for slot, plan in schedule.items():
        charted = {name: figures[slot][name] for name in _CHARTED[problem.objective]}
        charted |= {f"static_{name}": twins[slot][name] for name in charted if twins}
        label = f"slot {slot + 1}, at {problem.clock(slot)}"
        bookings, markers = _bookings(instance, plan), _markers(instance, slot, plan)
        timeline.append(Stage(label, bookings, figures=charted, markers=markers))
    totals: defaultdict[str, float] = defaultdict(int)
    for each in figures.values():
        for name, value in each.items():
            totals[name] += value
    requests = sum(len(plan.routes) for plan in schedule.values())
    totals["delay_ms"] = (totals["routing_ms"] + totals.get("reconfiguration_ms", 0)) / requests
    if problem.objective == "cost":
        objective = totals.pop("cost")
    else:
        objective = totals["routing_ms"] + totals["reconfiguration_ms"]
    details = {
        "figures": dict(totals),
        "slots": [_slot_data(instance, plan) for plan in schedule.values()],
        "inputs": problem.model_dump(mode="json"),
    }
    bound = None if outcome.bound is None else min(outcome.bound, objective)
    return Plan("mobility", method, instance.network, objective, bound, details, timeline)


def _figures(instance: Instance, schedule: Schedule) -> dict[int, Mapping[str, float]]:
    figures: dict[int, Mapping[str, float]] = {}
    before = SlotPlan()
    for slot, plan in schedule.items():
        own = {"routing_ms": sum(map(instance.delay_ms, plan.routes.values()))}
        if instance.problem.objective == "cost":
            costs = {
                "vm_cost": prices.vm_cost(instance, plan.vms),
                "routing_cost": prices.routing_cost(instance, plan),
                "migration_cost": prices.migration_cost(instance, before.vms, plan.vms),
            }
            own |= {**costs, "cost": sum(costs.values())}
            own["migrations"] = sum(prices.moved_vms(instance, before.vms, plan.vms))
        else:
            pairs = (
                (before.routes.get(key, new).datacenter, new.datacenter) for key, new in plan.routes.items()
            )
            moves_ms = [instance.reconfiguration_ms[old][new] for old, new in pairs if old != new]
            own |= {"reconfiguration_ms": sum(moves_ms), "reconfigurations": len(moves_ms)}
        own["delay_ms"] = (own["routing_ms"] + own.get("reconfiguration_ms", 0)) / max(1, len(plan.routes))
        figures[slot], before = own, plan
    return figures


def _path(instance: Instance, route: Route) -> tuple[str, ...]:
    nodes = instance.network.nodes
    return nodes[route.access.node].name, *(nodes[instance.heads[arc]].name for arc in route.arcs)


def _slot_data(instance: Instance, plan: SlotPlan) -> dict[str, Any]:
    problem = instance.problem
    routes = [
        {
            "user": problem.users[user].id,
            "service": problem.services[service].name,
            "access": route.access.name,
            "path": list(_path(instance, route)),
        }
        for (user, service), route in sorted(plan.routes.items())
    ]
    pools = (
        (datacenter.node, service.name) for datacenter in problem.datacenters for service in problem.services
    )
    vms = [
        {"node": node, "service": service, "count": count}
        for (node, service), count in zip(pools, plan.vms, strict=False)
        if count
    ]
    return {"routes": routes, "vms": vms} if problem.objective == "cost" else {"routes": routes}


def _bookings(instance: Instance, plan: SlotPlan) -> list[Booking]:
    """A request that is served where it enters the core needs none."""
    bookings = []
    for (user, number), route in sorted(plan.routes.items()):
        if route.arcs:
            kind, path = instance.services[number], _path(instance, route)
            service = Service(
                id=f"{instance.problem.users[user].id}/{kind.name}",
                src=path[0],
                dst=path[-1],
                mbps=kind.mbps,
                match=Match(src_ip=user_address(user, number, len(instance.services))),
                address=service_address(number),
            )
            bookings.append(Booking(service, service, Allocation((Tunnel(path, kind.mbps),))))
    return bookings


def _markers(instance: Instance, slot: int, plan: SlotPlan) -> list[Marker]:
    """Each shows the user's first service."""
    markers = []
    for number in instance.accesses[slot]:
        user, path = instance.problem.users[number], _path(instance, plan.routes[number, 0])
        markers.append(Marker(user.id, *user.positions[slot - user.first_slot], path[0], path[-1]))
    return markers
