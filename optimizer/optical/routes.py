"""The k shortest routes of each demand, the modes that reach along them, and lightpaths on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import networkx as nx

from optimizer.optical.modes import Mode
from optimizer.optical.physics import Physics
from optimizer.optical.problem import Problem


@dataclass(frozen=True, eq=False)
class Route:
    """`modes` reach on dark fibre, and `safe_modes` in a full band too. Both rise by rate, then width."""

    nodes: tuple[str, ...]
    links: list[int]
    amplifier_noise_per_hz: float
    span_weight: float
    modes: Sequence[Mode]
    safe_modes: Sequence[Mode]

    def meets(self, other: "Route") -> bool:
        return not set(self.links).isdisjoint(other.links)


@dataclass(frozen=True, eq=False, slots=True)
class Lightpath:
    """One block of slots, the same in both directions of every link of its route. `demand` is an index."""

    demand: int
    route: Route
    mode: Mode
    first_slot: int

    @property
    def mask(self) -> int:
        """A bit for each of its slots."""
        return ((1 << self.mode.slots) - 1) << self.first_slot

    @property
    def centre(self) -> int:
        """In half slots."""
        return 2 * self.first_slot + self.mode.slots


def find_routes(problem: Problem, physics: Physics) -> list[list[Route]]:
    """For each demand, its routes from the shortest up; none if its ends are not connected."""
    network = problem.network
    graph = nx.Graph()
    graph.add_nodes_from(network.node_index)
    graph.add_weighted_edges_from((link.a, link.b, link.length_km) for link in network.links)
    modes = sorted(problem.modes, key=lambda mode: (mode.rate_gbps, mode.slots, mode.min_osnr_db))
    budgets = [
        (mode, physics.noise_limit(mode), physics.self_coupling(mode), physics.full_band_coupling(mode))
        for mode in modes
    ]

    def route(nodes: list[str]) -> Route:
        links = [network.arc_index[arc] // 2 for arc in pairwise(nodes)]
        lengths = [network.links[link].length_km or 0.0 for link in links]
        amplifiers = sum(map(physics.amplifier_noise_per_hz, lengths))
        weight = sum(map(physics.span_weight, lengths))
        reaching, safe = [], []
        for mode, limit, own, others in budgets:
            if mode.reach_km is None or sum(lengths) <= mode.reach_km:
                if amplifiers * physics.centre_hz[mode.slots] + weight * own <= limit:
                    reaching.append(mode)
                if amplifiers * physics.centre_hz[-mode.slots - 1] + weight * (own + others) <= limit:
                    safe.append(mode)
        return Route(tuple(nodes), links, amplifiers, weight, reaching, safe)

    def between(src: str, dst: str) -> list[Route]:
        try:
            paths = nx.shortest_simple_paths(graph, src, dst, "weight")
            return [route(nodes) for nodes in islice(paths, problem.settings.paths)]
        except nx.NetworkXNoPath:
            return []

    return [between(demand.src, demand.dst) for demand in problem.demands]
