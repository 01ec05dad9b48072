"""Finding a demand's primary and backup paths, at the least added power."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import cast

from optimizer.model import Network
from optimizer.paths import cheapest_path
from optimizer.periods.draft import Draft
from optimizer.periods.instance import SLACK, Instance, members
from optimizer.periods.loads import Loads, Route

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
    """

    cards: Sequence[int]
    noise: Sequence[float]
    routers: set[str] = field(default_factory=set)
    most_cards: dict[int, int] = field(default_factory=dict)
    crowding: float = 0.1


class _Prices(dict[int, float]):
    """Prices an arc only when the search reaches it."""

    def __init__(self, price: Price) -> None:
        self._price = price

    def __missing__(self, arc: int) -> float:
        return self._price(arc)


def _path(network: Network, src: str, dst: str, price: Price) -> tuple[int, ...]:
    nodes = cheapest_path(network, src, dst, cast(Sequence[float], _Prices(price))) or ()
    return tuple([network.arc_index[arc] for arc in pairwise(nodes)])


def _disjoint(network: Network, src: str, dst: str, first: tuple[int, ...], price: Price) -> Route | None:
    """Two link-disjoint paths, from a first one.

    Where the first leaves no second, the second may undo arcs of it, as in Suurballe's method.
    """
    taken = {arc >> 1 for arc in first}
    if second := _path(network, src, dst, lambda arc: math.inf if arc >> 1 in taken else price(arc)):
        return Route(first, second)
    undoing = {**dict.fromkeys(first, math.inf), **{arc ^ 1: 0.0 for arc in first}}
    second = _path(network, src, dst, lambda arc: undoing[arc] if arc in undoing else price(arc))
    if not second:
        return None
    arcs = {*first, *second}
    arcs -= {arc ^ 1 for arc in arcs}
    primary = _path(network, src, dst, lambda arc: 1.0 if arc in arcs else math.inf)
    arcs.difference_update(primary)
    return Route(primary, _path(network, src, dst, lambda arc: 1.0 if arc in arcs else math.inf))


class Routing:
    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self._quickest: dict[tuple[str, str], Route | None] = {}
        self._w_per_ms = sum(instance.card_pair_w) / (sum(instance.delay_ms) or 1.0) or 1.0

    def quickest_ms(self, src: str, dst: str) -> float:
        """The delay of the slower of two quick paths on an empty network, or of the one if unprotected."""
        route = Route() if src == dst else self._quickest_route(src, dst)
        return max(map(self.instance.path_ms, route)) if route else math.inf

    def route(self, draft: Draft, loads: Loads, demands: int, src: str, dst: str, bias: Bias) -> Route | None:
        """Give demands with the same ends one route. Delay weighs more, until their chains' bounds hold."""
        allowed_ms = self.allowed_ms(draft, loads, demands)
        for w_per_ms in (0.0,) if allowed_ms == math.inf else (0.0, self._w_per_ms, 1e3 * self._w_per_ms):
            route = self._cheapest(loads, demands, src, dst, bias, w_per_ms)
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
        instance, network = self.instance, self.instance.network

        def price(arc: int) -> float:
            head = network.arcs[arc][1]
            return (
                instance.delay_ms[arc >> 1] if head == dst or head in instance.problem.routers else math.inf
            )

        if (src, dst) not in self._quickest:
            first = _path(network, src, dst, price)
            route = _disjoint(network, src, dst, first, price) if instance.protected else Route(first)
            self._quickest[src, dst] = route if first else None
        return self._quickest[src, dst]

    def _cheapest(
        self, loads: Loads, demands: int, src: str, dst: str, bias: Bias, w_per_ms: float
    ) -> Route | None:
        network = self.instance.network
        first = _path(network, src, dst, self._price(loads, demands, dst, bias, w_per_ms, ()))
        if not first or not self.instance.protected:
            return Route(first) if first else None
        return _disjoint(network, src, dst, first, self._price(loads, demands, dst, bias, w_per_ms, first))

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
