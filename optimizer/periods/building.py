"""Completing a draft greedily: servers for its functions, then routes for its demands."""

import math
import random
from collections.abc import Collection, Iterable
from statistics import fmean

import networkx as nx

from optimizer.periods.draft import Draft
from optimizer.periods.instance import SLACK, Instance, members
from optimizer.periods.loads import Loads, Route
from optimizer.periods.routing import Bias, Routing
from optimizer.periods.sites import graph_of, zones
from optimizer.planning import Budget

_NEARNESS_WH = 0.5
"""For each hop between a function and its peers. It settles ties."""
_DOUBT_WH = 1e15
"""Added for a server from which the function's demands are unlikely to find routes."""


def clusters(instance: Instance) -> list[tuple[list[int], list[str]]]:
    """The sets of functions that demands join, each with the nodes that it exchanges traffic with."""
    graph = nx.Graph()
    graph.add_nodes_from(range(len(instance.demands_of)))
    carried = [ends for ends, d in zip(instance.ends, instance.problem.demands, strict=True) if any(d.mbps)]
    graph.add_edges_from(carried)
    functions = graph.subgraph(range(len(instance.demands_of)))
    return [
        (sorted(cluster), sorted({end for f in cluster for end in graph[f] if isinstance(end, str)}))
        for cluster in nx.connected_components(functions)
    ]


class Builder:
    def __init__(self, instance: Instance, rng: random.Random, budget: Budget) -> None:
        self.instance, self.rng, self.budget = instance, rng, budget
        self.routing = Routing(instance)
        self.cluster_of = {function: cluster for cluster in clusters(instance) for function in cluster[0]}
        self._graph = graph_of(instance.network)
        self._zone = zones(instance.network, instance.protected)
        self._hops: dict[str, dict[str, int]] = {}
        self._life_h = [
            sum(
                hours
                for hours, running in zip(instance.hours, instance.running, strict=True)
                if running >> n & 1
            )
            for n in range(len(instance.demands_of))
        ]
        paths = 2 if instance.protected else 1
        pair_w, card_mbps = fmean(instance.card_pair_w or [0.0]), fmean(instance.card_mbps or [1.0])
        self._hop_w = paths * (pair_w + fmean(instance.router_w.values()))
        self._hop_wh = [  # a demand's share of the cards on one hop
            paths * pair_w / card_mbps * sum(h * mbps for h, mbps in zip(instance.hours, d.mbps, strict=True))
            for d in instance.problem.demands
        ]

    def hops_from(self, node: str) -> dict[str, int]:
        if node not in self._hops:
            self._hops[node] = nx.single_source_shortest_path_length(self._graph, node)
        return self._hops[node]

    def plain_bias(self) -> Bias:
        links = len(self.instance.network.links)
        return Bias([0] * links, [1.0] * links)

    def place(
        self, draft: Draft, functions: Iterable[int], shunned: Collection[str] = (), blur: float = 0
    ) -> None:
        """Put each function where it seems to cost least, with estimates up to `blur` times too high.

        Long lives go first, which leaves the short ones to servers that can sleep for the rest of the day.
        """
        turn: dict[int, float] = {}
        order = [
            (
                -self._life_h[n],
                turn.setdefault(self.cluster_of[n][0][0], self.rng.random()),
                self.rng.random(),
                n,
            )
            for n in functions
        ]
        if blur and self.rng.random() < 0.3:
            self.rng.shuffle(order)
        else:
            order.sort()
        servers = {name: 1 + blur * self.rng.random() for name in self.instance.problem.servers}
        for *_, function in order:
            if self.budget.spent:
                return
            peers = self._peers(draft, function)
            costs = {
                server: factor * self._estimate_wh(draft, function, server, peers)
                for server, factor in servers.items()
                if server not in shunned
            }
            if costs and costs[best := min(costs, key=costs.__getitem__)] < math.inf:
                draft.place(function, best)

    def route(
        self, draft: Draft, periods: Iterable[int], bias: dict[int, Bias], most_wh: float = math.inf
    ) -> bool:
        """Route what waits. Returns False as soon as a draft under a limit cannot be whole within it."""
        turn: dict[tuple[str, str], float] = {}
        energy_wh = draft.least_wh()
        by_size, singly = self.rng.random() < 0.5, self.rng.random() < 0.4
        follow, leader = self.rng.random() < 0.7, None
        for period in periods:
            loads, hours = draft.loads[period], self.instance.hours[period]
            model = bias[period].model or leader or loads
            leader = leader or (loads if follow else None)
            known = {self._ends(draft, demand): route for demand, route in model.routes.items()}
            others_wh = energy_wh - hours * loads.power_w
            roomy = all(loads.roomy) and not self.instance.router_mbps[period]
            bundles = self._bundles(draft, loads, singly and not roomy)
            bundles.sort(key=lambda bundle: turn.setdefault(bundle[0], self.rng.random()))
            if by_size and not roomy:
                bundles.sort(key=lambda bundle: loads.mbps[bundle[1]])
            while bundles:
                ends, demands = bundles.pop()
                if self.budget.spent:
                    return False
                usual = model.routes.get(demands.bit_length() - 1) or known.get(ends)
                route = usual and self._reuse(draft, loads, demands, usual, model)
                if route := route or self.routing.route(draft, loads, demands, *ends, bias[period]):
                    known[ends] = route
                elif demands.bit_count() > 1:
                    bundles += [(ends, 1 << demand) for demand in members(demands)]
                elif most_wh < math.inf:
                    return False
                if (energy_wh := others_wh + hours * loads.power_w) > most_wh:
                    return False
        return True

    def _bundles(self, draft: Draft, loads: Loads, singly: bool) -> list[tuple[tuple[str, str], int]]:
        """Waiting demands by their two nodes. Those that stay on one node are done here."""
        bundles: dict[tuple[tuple[str, str], int], int] = {}
        for demand in members(loads.waiting):
            src, dst = self._ends(draft, demand)
            if src and dst:
                key = (src, dst), demand if singly else 0
                bundles[key] = bundles.get(key, 0) | 1 << demand
        for ((src, dst), _), demands in bundles.items():
            if src == dst:
                loads.add(demands, Route())
        return [(ends, demands) for (ends, _), demands in bundles.items() if ends[0] != ends[1]]

    def _ends(self, draft: Draft, demand: int) -> tuple[str | None, ...]:
        return tuple(map(draft.node_of, self.instance.ends[demand]))

    def _reuse(self, draft: Draft, loads: Loads, demands: int, route: Route, model: Loads) -> Route | None:
        """Take a known route, if it wakes no more cards than the model has awake."""
        most = {arc >> 1: max(loads.cards[arc >> 1], model.cards[arc >> 1]) for path in route for arc in path}
        taken = self.routing.attempt(loads, demands, route, self.routing.allowed_ms(draft, loads, demands))
        if taken and any(loads.cards[link] > cards for link, cards in most.items()):
            loads.remove(demands)
            return None
        return taken

    def _peers(self, draft: Draft, function: int) -> dict[str, float]:
        """The nodes that a function should be near, with the energy that each hop from them adds."""
        peers = dict.fromkeys(self.cluster_of[function][1], _NEARNESS_WH)
        for demand in members(self.instance.demands_of[function]):
            for node in filter(None, self._ends(draft, demand)):
                if self._hop_wh[demand] or any(self.instance.problem.demands[demand].mbps):
                    peers[node] = peers.get(node, 0.0) + _NEARNESS_WH + self._hop_wh[demand]
        return peers

    def _estimate_wh(self, draft: Draft, function: int, server: str, peers: dict[str, float]) -> float:
        instance, hosted = self.instance, draft.hosted.get(server, 0)
        if any(self._zone[peer] != self._zone[server] for peer in peers):
            return math.inf
        added_wh = instance.server_wh(server, hosted | 1 << function) - instance.server_wh(server, hosted)
        if added_wh == math.inf:
            return added_wh
        hops = [self.hops_from(peer)[server] for peer in peers]
        added_wh += sum([count * hop_wh for count, hop_wh in zip(hops, peers.values(), strict=True)])
        for period, running in enumerate(instance.running):
            if running >> function & 1:
                if not (hosted & running or draft.loads[period].links_awake[server]):
                    added_wh += instance.hours[period] * self._hop_w * min(hops, default=0)
                if instance.branches[period] and self._too_far(draft, function, server, period):
                    added_wh += _DOUBT_WH
        return added_wh

    def _too_far(self, draft: Draft, function: int, server: str, period: int) -> bool:
        """Whether some branch, through the stops that are known so far, would be over its bound."""
        instance = self.instance
        for demand in members(instance.demands_of[function]):
            for branch in instance.branches_with[period].get(demand, ()):
                stops = [
                    server if s == function else draft.node_of(s) for s in instance.stops(branch.demands)
                ]
                nodes = [node for node in stops if node]
                if sum(map(self.routing.quickest_ms, nodes, nodes[1:])) > branch.links_ms + SLACK:
                    return True
        return False
