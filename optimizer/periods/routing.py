"""Finding a demand's primary and backup paths, at the least added power."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import cast

import networkx as nx

from optimizer.paths import cheapest_path
from optimizer.periods.draft import Draft
from optimizer.periods.instance import SLACK, Instance, members
from optimizer.periods.loads import Loads, Route
from optimizer.periods.sites import graph_of

Price = Callable[[int], float]
"""The cost of an arc."""
HOP_W = 0.01
"""Among paths that wake the same equipment, the shortest wins."""
FAVOUR = 0.05
"""The part of its price that equipment costs if the bias favours it."""


@dataclass
class Bias:
    """How one round of the search bends the prices.

    `cards` and `routers` are favoured, `most_cards` lowers the limit of some links, and `noise` scales the
    price of each link. `crowding` makes traffic pay that part of the power of its share of a card.
    Demands first try the routes that `model`, another period, has between their nodes.
    """

    cards: Sequence[int]
    noise: Sequence[float]
    routers: set[str] = field(default_factory=set)
    most_cards: dict[int, int] = field(default_factory=dict)
    crowding: float = 0.1
    model: Loads | None = None


class _Prices(dict[int, float]):
    """Prices an arc only when the search reaches it."""

    price: Price

    def __missing__(self, arc: int) -> float:
        return self.price(arc)


class Routing:
    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self._quickest: dict[tuple[str, str], Route | None] = {}
        self._w_per_ms = sum(instance.card_pair_w) / (sum(instance.delay_ms) or 1.0) or 1.0
        # Parts that hang on the rest by one node, as local networks do, serve only paths that end in them.
        graph = graph_of(instance.network)
        joints = set(nx.articulation_points(graph))
        self._entrances: dict[str, list[int]] = {}
        for part in nx.biconnected_components(graph):
            if len(part & joints) == 1:
                (joint,) = part & joints
                arcs = [arc for node, arc in instance.network.arcs_from[joint] if node in part]
                self._entrances.update(dict.fromkeys(part - joints, arcs))
        self._dead_ends = {arc: math.inf for arcs in self._entrances.values() for arc in arcs}

    def quickest_ms(self, src: str, dst: str) -> float:
        """The delay of the slower of two quick paths on an empty network, or of the one if unprotected."""
        route = Route() if src == dst else self._quickest_route(src, dst)
        return max(map(self.instance.path_ms, route)) if route else math.inf

    def route(self, draft: Draft, loads: Loads, demands: int, src: str, dst: str, bias: Bias) -> Route | None:
        """Give demands with the same ends one route. Delay weighs more, until their chains' bounds hold."""
        allowed_ms = self.allowed_ms(draft, loads, demands)
        for w_per_ms in (0.0,) if allowed_ms == math.inf else (0.0, self._w_per_ms, 1e3 * self._w_per_ms):
            route = self._paths(src, dst, partial(self._price, loads, demands, dst, bias, w_per_ms))
            if route is None:
                return None
            if taken := self.attempt(loads, demands, route, allowed_ms):
                return taken
        route = self._quickest_route(src, dst)
        return route and self.attempt(loads, demands, route, allowed_ms)

    def attempt(self, loads: Loads, demands: int, route: Route, allowed_ms: float) -> Route | None:
        """Add a route if it fits. In a chain, the quicker of its paths becomes the primary (46)."""
        ordered = route.backup and demands & self.instance.chained
        if ordered or allowed_ms < math.inf:
            primary_ms, backup_ms = map(self.instance.path_ms, route)
            if max(primary_ms, backup_ms) > allowed_ms + SLACK:
                return None
            if ordered and primary_ms > backup_ms + SLACK:
                route = Route(route.backup, route.primary)
        if loads.add(demands, route):
            return route
        loads.remove(demands)
        return None

    def allowed_ms(self, draft: Draft, loads: Loads, demands: int) -> float:
        """The delay that each of these demands may take, if those that still wait get their quickest."""
        instance, allowed_ms = self.instance, math.inf
        branches_with = instance.branches_with[loads.period]
        for demand in members(demands) if branches_with else ():
            for branch in branches_with.get(demand, ()):
                left_ms, sharing = branch.links_ms, 0
                for other in branch.demands:
                    src, dst = map(draft.node_of, instance.ends[other])
                    if demands >> other & 1:
                        sharing += 1
                    elif other in loads.routes:
                        left_ms -= max(map(instance.path_ms, loads.routes[other]))
                    elif src and dst:
                        left_ms -= self.quickest_ms(src, dst)
                allowed_ms = min(allowed_ms, left_ms / sharing)
        return allowed_ms

    def _quickest_route(self, src: str, dst: str) -> Route | None:
        instance = self.instance

        def price(arc: int) -> float:
            head = instance.network.arcs[arc][1]
            return (
                instance.delay_ms[arc >> 1] if head == dst or head in instance.problem.routers else math.inf
            )

        if (src, dst) not in self._quickest:
            self._quickest[src, dst] = self._paths(src, dst, lambda _: price)
        return self._quickest[src, dst]

    def _paths(self, src: str, dst: str, pricing: Callable[[tuple[int, ...]], Price]) -> Route | None:
        """The cheapest path, and with protection the cheapest link-disjoint one at the prices that it leaves.

        Where it leaves none, the second may undo arcs of the first, as in Suurballe's method.
        """
        first = self._path(src, dst, pricing(()), {})
        if not first or not self.instance.protected:
            return Route(first) if first else None
        price, taken = pricing(first), {arc ^ side: math.inf for arc in first for side in (0, 1)}
        if second := self._path(src, dst, price, taken):
            return Route(first, second)
        if not (second := self._path(src, dst, price, taken | {arc ^ 1: 0.0 for arc in first})):
            return None
        arcs = {*first, *second} - {arc ^ 1 for arc in (*first, *second)}
        first = self._path(src, dst, lambda _: math.inf, dict.fromkeys(arcs, 1.0))
        return Route(first, self._path(src, dst, lambda _: math.inf, dict.fromkeys(arcs - set(first), 1.0)))

    def _path(self, src: str, dst: str, price: Price, fixed: dict[int, float]) -> tuple[int, ...]:
        prices = _Prices(self._dead_ends)
        prices.price = price
        for arc in self._entrances.get(dst, ()):
            del prices[arc]
        prices.update(fixed)
        nodes = cheapest_path(self.instance.network, src, dst, cast(Sequence[float], prices)) or ()
        return tuple([self.instance.network.arc_index[arc] for arc in pairwise(nodes)])

    def _price(
        self, loads: Loads, demands: int, dst: str, bias: Bias, w_per_ms: float, primary: tuple[int, ...]
    ) -> Price:
        """What each arc would add in watts: to a primary path, or to the backup of `primary`."""
        instance, arcs, routers = self.instance, self.instance.network.arcs, self.instance.problem.routers
        passed = {arcs[arc][1] for arc in primary}
        cuts = {loads.cut_by.get(arc >> 1, 0) | demands for arc in primary} or set(loads.cut_by.values())
        as_working, as_backup = (0, demands) if primary else (demands, 0)
        mbps = loads.mbps[demands]
        limits: Mapping[str, float] = instance.router_mbps[loads.period]

        def price(arc: int) -> float:
            link, head = arc >> 1, arcs[arc][1]
            if head != dst:
                if head not in routers:  # servers do not forward (37, 38)
                    return math.inf
                crossings = 4 if head in passed else 2
                if head in limits and loads.router_mbps(head) + crossings * mbps > limits[head] + SLACK:
                    return math.inf
            awake, cards = loads.cards[link], 1
            if not loads.roomy[link]:
                cards = loads.cards_for(
                    link, loads.working[arc] | as_working, loads.backup[arc] | as_backup, cuts
                )
            pair_w = instance.card_pair_w[link]
            watts = HOP_W + bias.crowding * pair_w * mbps / instance.card_mbps[link]
            if cards > awake:
                if cards > bias.most_cards.get(link, instance.most_cards[link]):
                    return math.inf
                watts += (cards - awake) * pair_w * (FAVOUR if cards <= bias.cards[link] else 1.0)
                if not loads.links_awake[head] and head not in passed:
                    watts += instance.router_w[head] * (FAVOUR if head in bias.routers else 1.0)
            return watts * bias.noise[link] + w_per_ms * instance.delay_ms[link]

        return price
