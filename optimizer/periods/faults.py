"""Why a problem has no plan: quick proofs first, and the program for the rest."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import networkx as nx

from optimizer.model import Network, link_key, link_name
from optimizer.periods.building import clusters
from optimizer.periods.draft import Draft
from optimizer.periods.instance import SLACK, Instance, members
from optimizer.periods.problem import Problem
from optimizer.periods.sites import graph_of, zones
from optimizer.periods.solving import solve
from optimizer.planning import Budget, Infeasible


def refuse_hopeless(instance: Instance) -> None:
    """Raise Infeasible for a fault that shows without a search."""
    _check_servers(instance)
    _check_connections(instance)
    _check_rates(instance)
    _check_delays(instance)


def first_missing(draft: Draft) -> str:
    problem = draft.instance.problem
    if unplaced := draft.unplaced:
        return f"function {problem.functions[unplaced[0]].id!r} had no server yet"
    loads = next(loads for loads in draft.loads if loads.waiting)
    demand = problem.demands[next(members(loads.waiting))]
    return f"demand {demand.id!r} had no route yet in period {loads.period + 1}"


def blame(instance: Instance, budget: Budget) -> Infeasible:
    """For a problem that is proved infeasible: the first function or demand too many, and what stops it."""
    network, problem = instance.network, instance.problem

    def infeasible(variant: Problem, on: Network = network) -> bool:
        base = Draft(Instance(on, variant), shared=problem.protection == "shared")
        return solve(base, instance.periods, budget, any_plan=True).infeasible

    def first_functions(count: int) -> Problem:
        return problem.model_copy(
            update={"functions": problem.functions[:count], "demands": (), "chains": ()}
        )

    def first_demands(count: int) -> Problem:
        silent = [d.model_copy(update={"mbps": (0.0,) * len(d.mbps)}) for d in problem.demands[count:]]
        return problem.model_copy(update={"demands": (*problem.demands[:count], *silent)})

    def fewest(variant: Callable[[int], Problem], most: int) -> int:
        return bisect_left(range(most), True, lo=1, key=lambda count: infeasible(variant(count)))

    if problem.functions and infeasible(first_functions(len(problem.functions))):
        name = problem.functions[fewest(first_functions, len(problem.functions)) - 1].id
        resources = " and ".join(instance.needs)
        return Infeasible(
            f"infeasible: the servers' {resources} cannot hold function {name!r} beside those before it"
        )
    count = fewest(first_demands, len(problem.demands))
    least = first_demands(count)
    routers = {name: r.model_copy(update={"capacity_mbps": None}) for name, r in problem.routers.items()}
    links = tuple(link.model_copy(update={"capacity_mbps": 1e18}) for link in network.links)
    causes = {
        "the delay bounds": (least.model_copy(update={"chains": ()}), network),
        "the capacity of the routers": (least.model_copy(update={"routers": routers}), network),
        "the capacity of the links": (least, replace(network, links=links)),
    }
    cause = next((name for name, relaxed in causes.items() if not infeasible(*relaxed)), None)
    if budget.spent:
        return Infeasible(
            f"infeasible: the demands up to {problem.demands[count - 1].id!r} cannot all be carried"
        )
    beside = " beside the demands before it" if count > 1 else ""
    why = f", because of {cause}" if cause else ", wherever its functions are"
    return Infeasible(f"infeasible: demand {problem.demands[count - 1].id!r} cannot be carried{beside}{why}")


def _check_servers(instance: Instance) -> None:
    problem = instance.problem
    for resource, by_period in instance.needs.items():
        supplies = [instance.supply(server, resource) for server in problem.servers]
        for period, sums in enumerate(by_period, 1):
            for number in members(sums.present):
                if sums[1 << number] > max(supplies, default=0) + SLACK:
                    raise Infeasible(
                        f"infeasible: function {problem.functions[number].id!r} needs {sums[1 << number]:g} "
                        f"{resource} in period {period}, and no server has over {max(supplies, default=0):g}"
                    )
            if sums[sums.present] > sum(supplies) + SLACK * len(supplies):
                raise Infeasible(
                    f"infeasible: the functions need {sums[sums.present]:g} {resource} in period {period}, "
                    f"and all servers together have {sum(supplies):g}"
                )


def _check_connections(instance: Instance) -> None:
    problem, graph = instance.problem, graph_of(instance.network)
    zone = zones(instance.network, instance.protected)
    groups = [
        (f"demand {demand.id!r}", [demand.src, demand.dst], False)
        for demand in problem.demands
        if any(demand.mbps) and demand.src in zone and demand.dst in zone
    ]
    groups += [(f"function {problem.functions[f[0]].id!r}", nodes, True) for f, nodes in clusters(instance)]
    for who, nodes, needs_server in groups:
        apart = [(a, b) for a, b in pairwise(nodes) if zone[a] != zone[b]]
        for a, b in apart:
            if not nx.has_path(graph, a, b):
                raise Infeasible(f"infeasible: {who} must join {a} and {b}, and no path does")
            bridge = next(
                link for link in pairwise(nx.shortest_path(graph, a, b)) if zone[link[0]] != zone[link[1]]
            )
            raise Infeasible(
                f"infeasible: {who} cannot be protected: every path from {a} to {b} crosses "
                f"{link_name(link_key(*bridge))}"
            )
        if needs_server and nodes and all(zone[server] != zone[nodes[0]] for server in problem.servers):
            paths = "two link-disjoint paths" if instance.protected else "a path"
            raise Infeasible(
                f"infeasible: {who} needs a server with {paths} to {nodes[0]}, and there is none"
            )


def _check_rates(instance: Instance) -> None:
    """A demand that starts or ends at a node must fit that node's links, unless it can stay on the node."""
    network, problem = instance.network, instance.problem
    for number, (demand, ends) in enumerate(zip(problem.demands, instance.ends, strict=True)):
        mbps, period = max((sums[1 << number], -period) for period, sums in enumerate(instance.traffic))
        for node, other in (ends, ends[::-1]):
            if isinstance(node, str) and (isinstance(other, str) or node not in problem.servers):
                links = (network.links[arc >> 1] for _, arc in network.arcs_from[node])
                most_mbps = problem.utilisation * max((link.capacity_mbps for link in links), default=0.0)
                if mbps > most_mbps + SLACK:
                    raise Infeasible(
                        f"infeasible: demand {demand.id!r} needs {mbps:g} Mbit/s in period {1 - period}, "
                        f"and no link of {node} carries over {most_mbps:g} "
                        f"at a utilisation of {problem.utilisation:g}"
                    )


def _check_delays(instance: Instance) -> None:
    graph, bounds = graph_of(instance.network), {c.id: c.max_delay_ms or 0.0 for c in instance.problem.chains}
    for branch in dict.fromkeys(branch for branches in instance.branches for branch in branches):
        nodes = [stop for stop in instance.stops(branch.demands) if isinstance(stop, str)]
        least_ms = math.fsum(nx.dijkstra_path_length(graph, a, b, "delay_ms") for a, b in pairwise(nodes))
        if least_ms > branch.links_ms + SLACK:
            bound_ms = bounds[branch.chain]
            processing_ms = bound_ms - branch.links_ms
            raise Infeasible(
                f"infeasible: chain {branch.chain!r} takes at least {least_ms + processing_ms:g} ms, "
                f"over its bound of {bound_ms:g}"
            )
