"""The paper's heuristic in all its configurations, and its reference approach (section 4)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from optimizer.paths import cheapest_path
from optimizer.planning import Budget
from optimizer.slices.cores import cores_for
from optimizer.slices.problem import SLACK, Demand, Problem, Slice, queueing_ms
from optimizer.slices.search.driver import Found
from optimizer.slices.search.routes import Router, find_route

Path = tuple[str, ...]
DEFAULT_WEIGHT = 100.0
DELAY_PER_FACTOR_MS = 10.0
"""A link's delay of 0 to 11 ms becomes a factor of 0 to 1.1."""
AVERAGE_LINK_MS = sum(queueing_ms((step + 0.5) / 300) for step in range(300)) / 300
"""The delay model's mean over all utilisations, from which network-aware sizing estimates a path's delay."""


def reference(problem: Problem, budget: Budget) -> Found:
    """Demands as listed, on the fewest hops, with the fewest cores on the first nodes that have them."""
    state, slices = _State(problem), []
    least = [service.min_cores for service in problem.services]
    for position, demand in enumerate(problem.demands):
        weights = state.weights(demand, modified=False)
        path = cheapest_path(problem.network, demand.src, demand.dst, weights)
        chosen = state.on_edge(path, least, prefer_awake=False) if path else None
        chosen = chosen or state.in_datacenter(state.through_datacenter(demand, weights), least)
        if chosen is None or budget.spent:
            return Found(None, [position] if chosen is None else [])
        slices.append(state.book(demand, chosen))
    return Found(slices, [])


def heuristic(problem: Problem, budget: Budget, routing: str, sizing: str) -> Found:
    """`routing` is direct, preferDC or throughDC, and `sizing` is MIN, MAX or NA (Table 2)."""
    state, placed = _State(problem), {}
    for position in sorted(range(len(problem.demands)), key=lambda position: -problem.demands[position].mbps):
        chosen = _allocate(state, position, routing, sizing)
        if chosen is None or budget.spent:
            return Found(None, [position] if chosen is None else [])
        placed[position] = state.book(problem.demands[position], chosen)
        if len(placed) % 100 == 0:
            budget.progress(f"{len(placed)} of {len(problem.demands)} slices placed")
    return Found(_post_allocation(state, placed), [])


def _allocate(state: "_State", position: int, routing: str, sizing: str) -> Slice | None:
    problem, demand = state.problem, state.problem.demands[position]

    def wanted(path: Path | None) -> list[float]:
        if sizing == "NA" and path:
            transit_ms = sum(AVERAGE_LINK_MS + problem.propagation_ms[arc] for arc in problem.arcs_of(path))
            return list(cores_for(problem.services, problem.thresholds_ms[position] - transit_ms))
        return [service.max_cores if sizing == "MAX" else service.min_cores for service in problem.services]

    def weight(path: Path) -> float:
        return sum(weights[arc] for arc in problem.arcs_of(path))

    weights = state.weights(demand, modified=True)
    path = cheapest_path(problem.network, demand.src, demand.dst, weights)
    if path is None:
        return None
    if routing != "direct" and (through := state.through_datacenter(demand, weights)):
        path = through if routing == "throughDC" or weight(through) <= weight(path) + SLACK else path
    cores = wanted(path)
    if chosen := state.in_datacenter(path, cores) or state.on_edge(path, cores):
        return chosen
    # Corrective actions: go through a data centre; failing that, ask for 10% fewer cores each round.
    if through := state.through_datacenter(demand, weights):
        return state.in_datacenter(through, wanted(through))
    least = [service.min_cores for service in problem.services]
    for rounds in count(1):
        fewer = [max(floor, amount * 0.9**rounds) for floor, amount in zip(least, cores, strict=True)]
        if (chosen := state.on_edge(path, fewer)) or fewer == least:
            break
    return chosen


def _post_allocation(state: "_State", placed: dict[int, Slice]) -> list[Slice]:
    """Take cores from the slices that are quicker than they need be, then give cores to the late ones."""
    problem = state.problem
    slices = [placed[position] for position in range(len(placed))]
    transits, delays = problem.transit_ms(slices), problem.score(slices).delays_ms
    for position in sorted(placed, key=lambda position: delays[position] > problem.thresholds_ms[position]):
        chosen = slices[position]
        state.take_cores(chosen, -1)
        allowed_ms = problem.thresholds_ms[position] - transits[position]
        cores = cores_for(problem.services, allowed_ms, hosts=chosen.hosts, free=state.free_cores)
        slices[position] = replace(chosen, cores=cores)
        state.take_cores(slices[position], 1)
    return slices


class _State:
    """What the demands placed so far have taken."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.load_mbps = [0.0] * len(problem.network.arcs)
        self.free_cores = dict(problem.node_cores)
        self._router = Router.of(problem.network)
        self._router.host_cost[:] = [
            0.0 if cores == math.inf else math.inf for cores in self.free_cores.values()
        ]

    def book(self, demand: Demand, chosen: Slice) -> Slice:
        for arc in self.problem.arcs_of(chosen.path):
            self.load_mbps[arc] += demand.mbps
        self.take_cores(chosen, 1)
        return chosen

    def take_cores(self, chosen: Slice, sign: int) -> None:
        for host, cores in zip(chosen.hosts, chosen.cores, strict=True):
            self.free_cores[host] -= sign * cores

    def weights(self, demand: Demand, modified: bool) -> list[float]:
        """The auxiliary graph: no arcs without room, and the three modifiers if asked for."""
        problem, weights = self.problem, []
        for arc, (tail, head) in enumerate(problem.network.arcs):
            load, weight = self.load_mbps[arc], DEFAULT_WEIGHT
            if load + demand.mbps > problem.capacity_mbps[arc] + SLACK:
                weight = math.inf
            elif modified and (tail in problem.datacenters or head in problem.datacenters):
                weight = 0.0
            elif modified:
                if load:
                    weight *= queueing_ms(load / problem.capacity_mbps[arc]) / DELAY_PER_FACTOR_MS
                if self._awake(head):
                    weight *= 1 - self.free_cores[head] / problem.node_cores[head]
            weights.append(weight)
        return weights

    def through_datacenter(self, demand: Demand, weights: Sequence[float]) -> Path | None:
        network, router = self.problem.network, self._router
        router.arc_cost[:] = [weight + SLACK for weight in weights]
        hops = find_route(router, network.node_index[demand.src], network.node_index[demand.dst])
        return (demand.src, *(network.arcs[arc][1] for arc in router.found[:hops])) if hops else None

    def in_datacenter(self, path: Path | None, cores: Sequence[float]) -> Slice | None:
        host = next((node for node in path or () if node in self.problem.datacenters), None)
        return Slice(path, (host,) * len(cores), tuple(cores)) if path and host else None

    def on_edge(self, path: Path, cores: Sequence[float], prefer_awake: bool = True) -> Slice | None:
        """Each service on the first node with room, or the first such that is on already."""
        free, hosts = {node: self.free_cores[node] for node in path}, list[str]()
        for amount in cores:
            roomy = [node for node in path if free[node] + SLACK >= amount]
            if not roomy:
                return None
            awake = [node for node in roomy if prefer_awake and (node in hosts or self._awake(node))]
            hosts.append((awake or roomy)[0])
            free[hosts[-1]] -= amount
        return Slice(path, tuple(hosts), tuple(cores))

    def _awake(self, node: str) -> bool:
        return self.free_cores[node] < self.problem.node_cores[node]
