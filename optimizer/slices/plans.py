"""A solution as a plan: JSON data, and bookings for a controller."""

import math
from dataclasses import replace
from typing import Any

from optimizer.model import Allocation, Booking, Network, Placement, Service, Tunnel
from optimizer.planning import Plan, Stage
from optimizer.slices.problem import Demand, Problem, Slice, Solution, cores_by_node, function_names


def plan_of(problem: Problem, solution: Solution, method: str, bound: float | None = None) -> Plan:
    score, used = problem.score(solution), cores_by_node(solution)
    loads = problem.loads_mbps(solution)
    figures = {
        "power_w": score.power_w,
        "violation_ms": score.violation_ms,
        "cores": math.fsum(used.values()),
        "edge_servers": len(used.keys() - problem.datacenters),
        "link_directions": len(loads),
        "mean_hops": sum(len(chosen.path) - 1 for chosen in solution) / len(solution),
        "link_mbps": math.fsum(loads.values()),
    }
    rows = zip(problem.demands, solution, problem.thresholds_ms, score.delays_ms, strict=True)
    details = {
        "model": problem.model,
        "figures": figures,
        "slices": [_described(*row) for row in rows],
        "inputs": {
            "datacenters": list(problem.datacenters),
            "services": [service.model_dump() for service in problem.services],
            "power": problem.power.model_dump(),
            "watts_per_ms": problem.watts_per_ms,
            "propagation": problem.propagation,
        },
    }
    links = problem.network.links
    asleep = frozenset(link.key for link in links) - {links[arc // 2].key for arc in loads}
    headline = {name: figures[name] for name in ("power_w", "violation_ms")}
    stage = Stage("slices", list(map(_booking, problem.demands, solution)), asleep, headline)
    return Plan("slices", method, _with_datacenters(problem, used), score.objective, bound, details, [stage])


def _described(demand: Demand, chosen: Slice, threshold_ms: float, delay_ms: float) -> dict[str, Any]:
    return {
        **demand.model_dump(include={"id", "src", "dst", "mbps"}),
        "path": list(chosen.path),
        "services": [{"node": n, "cores": c} for n, c in zip(chosen.hosts, chosen.cores, strict=True)],
        "delay_ms": delay_ms,
        "max_delay_ms": threshold_ms,
    }


def _booking(demand: Demand, chosen: Slice) -> Booking:
    """The model gives services no order, so packets pass them as the path meets them.

    The threshold is not booked as a delay bound: the model lets a slice exceed it, at a price.
    """
    hops = map(chosen.path.index, chosen.hosts)
    places = sorted(
        map(Placement, function_names(len(chosen.hosts)), hops, chosen.cores), key=lambda p: p.hop
    )
    asked = {key: getattr(demand, key) for key in ("id", "src", "dst", "mbps", "match")}
    service = Service(**asked, kind="slice", functions=tuple(place.name for place in places))
    return Booking(service, service, Allocation((Tunnel(chosen.path, demand.mbps, tuple(places)),)))


def _with_datacenters(problem: Problem, used: dict[str, float]) -> Network:
    """The network as the plan assumes it: a data centre has at least the cores that are taken from it."""
    nodes = (
        node.model_copy(update={"cores": max(node.cores, math.ceil(used.get(node.name, 0.0)))})
        if node.name in problem.datacenters
        else node
        for node in problem.network.nodes
    )
    return replace(problem.network, nodes=tuple(nodes))
