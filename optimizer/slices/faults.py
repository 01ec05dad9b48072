"""Proofs that no plan exists, each naming the demand or the resource at fault."""

import math
from collections import Counter
from collections.abc import Iterable

import networkx as nx
import numpy as np

from optimizer.lp import Program
from optimizer.planning import Budget, Infeasible
from optimizer.slices.problem import SLACK, Demand, Problem


def named(problem: Problem, positions: Iterable[int]) -> str:
    return _few([repr(problem.demands[position].id) for position in positions])


def _few(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def refuse_plain_faults(problem: Problem) -> None:
    """Raise Infeasible for what a count shows."""
    network, demands = problem.network, problem.demands
    widest = nx.maximum_spanning_tree(_graph(problem, 0.0), "mbps")
    parts, links = nx.utils.UnionFind(), sorted(widest.edges(data="mbps"), key=lambda link: link[2])
    for demand in sorted(demands, key=lambda demand: -demand.mbps):
        while links and links[-1][2] + SLACK >= demand.mbps:
            parts.union(*links.pop()[:2])
        if parts[demand.src] != parts[demand.dst]:
            lack = f" with {demand.mbps:g} Mbit/s" if nx.has_path(widest, demand.src, demand.dst) else ""
            raise Infeasible(f"demand {demand.id!r} has no path{lack} from {demand.src} to {demand.dst}")
    for end, verb in (("src", "leave"), ("dst", "enter")):
        totals: Counter[str] = Counter()
        for demand in demands:
            totals.update({getattr(demand, end): demand.mbps})
        for node, mbps in totals.items():
            capacity = sum(problem.capacity_mbps[arc] for _, arc in network.arcs_from[node])
            if mbps > capacity + 1e-6:
                raise Infeasible(f"{mbps:g} Mbit/s must {verb} {node}, whose links carry {capacity:g}")
    largest = max(service.min_cores for service in problem.services)
    if largest > max(problem.node_cores.values()):
        raise Infeasible(
            f"demand {demands[0].id!r} needs {largest:g} cores on one node, and none has so many"
        )
    needed = len(demands) * sum(service.min_cores for service in problem.services)
    if needed > (cores := sum(problem.node_cores.values())) + SLACK:
        raise Infeasible(f"the slices need at least {needed:g} cores, and all nodes together have {cores:g}")


def refuse_deeper_faults(problem: Problem, suspects: Iterable[int], budget: Budget) -> None:
    """Raise Infeasible if a suspect has no host within reach, or the links are too small for split flows."""
    largest = max(service.min_cores for service in problem.services)
    for demand in (problem.demands[position] for position in suspects):
        if budget.spent:
            return
        if all(problem.node_cores[node] < largest for node in _on_simple_paths(problem, demand)):
            raise Infeasible(
                f"demand {demand.id!r} has no path without a loop from {demand.src} to {demand.dst} that "
                f"carries {demand.mbps:g} Mbit/s and passes a node with {largest:g} or more cores"
            )
    _refuse_overload(problem, budget)


def _graph(problem: Problem, mbps: float) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from(problem.network.node_index)
    links = (link for link in problem.network.links if link.capacity_mbps + SLACK >= mbps)
    graph.add_edges_from((link.a, link.b, {"mbps": link.capacity_mbps}) for link in links)
    return graph


def _on_simple_paths(problem: Problem, demand: Demand) -> set[str]:
    """Those nodes lie on a cycle with a link between the two ends."""
    graph, ends = _graph(problem, demand.mbps), {demand.src, demand.dst}
    graph.add_edge(*ends)
    return next(block for block in nx.biconnected_components(graph) if ends <= block)


def _refuse_overload(problem: Problem, budget: Budget) -> None:
    """Find the least factor by which capacities must grow. The arcs with a price are the bottleneck."""
    network, index = problem.network, problem.network.node_index
    sources = {name: row for row, name in enumerate(dict.fromkeys(d.src for d in problem.demands))}
    if len(sources) * len(network.arcs) > 200_000:
        return
    supply = np.zeros((len(sources), len(index)))
    for demand in problem.demands:
        supply[sources[demand.src], [index[demand.src], index[demand.dst]]] += demand.mbps, -demand.mbps
    program, arcs = Program(), np.arange(len(network.arcs))
    flow, factor = program.add_columns(np.zeros((len(sources), len(arcs)))), program.add_column(1.0)
    tail, head = np.array([[index[a], index[b]] for a, b in network.arcs]).T
    at = np.arange(supply.size).reshape(supply.shape)
    program.add_rows(
        at.size, [(at[:, tail], flow, 1), (at[:, head], flow, -1)], supply.ravel(), supply.ravel()
    )
    rows = program.add_rows(
        len(arcs), [(arcs, flow, 1), (arcs, factor, -np.array(problem.capacity_mbps))], upper=0
    )
    found = program.solve(budget=budget)
    if found.status == "optimal" and found.objective > 1 + 1e-6:
        full = [" -> ".join(network.arcs[arc]) for arc in np.flatnonzero(abs(found.duals[rows]) > 1e-12)]
        percent = math.ceil(100 * found.objective - 1e-6)
        raise Infeasible(
            f"however they are routed, the demands need {percent}% of the capacity of {_few(full)}"
        )
