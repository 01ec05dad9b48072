"""Algorithm 5 as it is printed, with a search for every edge: the yardstick for `homa`."""

import math
from itertools import pairwise, product
from typing import Any

import networkx as nx

from optimizer.geo import FIBRE_KM_PER_MS, great_circle_km
from optimizer.mobility.problem import SATELLITE, Point, Problem
from optimizer.model import Network

_USER, _SINK = ("user",), ("sink",)


def literal_homa(network: Network, problem: Problem) -> tuple[float, list[list[str]]]:
    """The total delay, and the data centres of each user's services in turn."""
    sites = [datacenter.node for datacenter in problem.datacenters]
    left = {
        slot: {each.node: each.mbps or 0.0 for each in problem.datacenters}
        for slot in range(problem.slot_count)
    }
    ground = _ground(network, problem)
    graphs = {slot: ground.copy() for slot in left}
    moves_ms = {
        (i, j): problem.reconfiguration_ms
        + problem.reconfiguration_factor * nx.dijkstra_path_length(ground, i, j)
        for i, j in product(sites, sites)
    }
    total_ms, sequences = 0.0, []
    for user, service in product(problem.users, problem.services):
        auxiliary: Any = nx.MultiDiGraph()
        earlier: list[Any] = [_USER]

        def usable(a: Any, b: Any, edge: dict[str, float], mbps: float = service.mbps) -> float | None:
            return edge["weight"] if edge["mbps"] >= mbps - 1e-9 else None

        for slot, point in zip(user.slots, user.positions, strict=True):
            graph = graphs[slot]
            _attach(graph, problem, slot, point)
            available = [(slot, site) for site in sites if left[slot][site] >= service.mbps - 1e-9]  # line 5
            for old, new, access in product(earlier, available, graph[_USER]):  # lines 9 to 26
                delay_ms = nx.dijkstra_path_length(graph, _USER, access, usable)
                try:
                    onward_ms, path = nx.single_source_dijkstra(graph, access, new[1], weight=usable)
                except nx.NetworkXNoPath:
                    continue
                move_ms = moves_ms[old[1], new[1]] if old != _USER and old[1] != new[1] else 0
                auxiliary.add_edge(old, new, weight=delay_ms + onward_ms + move_ms, path=path)
            graph.remove_node(_USER)
            earlier = available
        auxiliary.add_edges_from(((old, _SINK) for old in earlier), weight=0)  # lines 27 to 29
        trip_ms, chosen = nx.single_source_dijkstra(auxiliary, _USER, _SINK)
        for old, (slot, site) in pairwise(chosen[:-1]):  # line 31
            left[slot][site] -= service.mbps
            for arc in pairwise(min(auxiliary[old][slot, site].values(), key=lambda e: e["weight"])["path"]):
                graphs[slot].edges[arc]["mbps"] -= service.mbps
        total_ms += trip_ms
        sequences.append([site for _, site in chosen[1:-1]])
    return total_ms, sequences


def _ground(network: Network, problem: Problem) -> Any:
    graph: Any = nx.DiGraph()
    for link in network.links:
        graph.add_edges_from([link.key, link.key[::-1]], weight=link.delay_ms, mbps=link.capacity_mbps)
    for station in problem.stations:
        node = network.node(station.node)
        km = great_circle_km(station.lon, station.lat, node.lon or 0, node.lat or 0)
        graph.add_edge(("access", station.name), node.name, weight=km / FIBRE_KM_PER_MS, mbps=math.inf)
    if problem.satellite:
        graph.add_edge(("access", SATELLITE), problem.satellite.gateway, weight=0, mbps=math.inf)
    return graph


def _attach(graph: Any, problem: Problem, slot: int, point: Point) -> None:
    """It knows neither failed stations nor a satellite of limited range, as the paper does not."""
    radio = problem.station_radio
    distances = ((great_circle_km(*point, s.lon, s.lat), s.name, s.congested) for s in problem.stations)
    km, name, congested = min(distances, default=(math.inf, "", ()))
    if km <= (radio.range_km or 0) and slot not in congested:
        graph.add_edge(_USER, ("access", name), weight=radio.delay_ms, mbps=radio.mbps)
    if satellite := problem.satellite:
        graph.add_edge(_USER, ("access", SATELLITE), weight=satellite.delay_ms, mbps=satellite.mbps)
