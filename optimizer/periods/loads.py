"""The routes of one period, and the line cards and routers that they need."""

import copy
import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from optimizer.periods.instance import SLACK, Instance, members, worst_rise


class Route(NamedTuple):
    """Arc numbers. `backup` is empty without protection, and both are if the demand stays on one node."""

    primary: tuple[int, ...] = ()
    backup: tuple[int, ...] = ()


class Loads:
    """Which demands use each arc. Sets of demands are integers, so a copy is cheap and no sum can drift."""

    def __init__(self, instance: Instance, period: int, shared: bool) -> None:
        self.instance, self.period, self.shared = instance, period, shared
        self.mbps = instance.traffic[period]
        self.roomy = instance.roomy[period]
        self.routes: dict[int, Route] = {}
        self.waiting = self.mbps.present
        self.working = [0] * len(instance.network.arcs)
        self.backup = [0] * len(instance.network.arcs)
        self.cut_by: dict[int, int] = {}  # for each link, the demands whose primary path crosses it
        self.cards = [0] * len(instance.network.links)
        self.links_awake = dict.fromkeys(instance.network.node_index, 0)
        self.power_w = 0.0

    def copy(self) -> "Loads":
        twin = copy.copy(self)
        twin.routes, twin.cut_by = self.routes.copy(), self.cut_by.copy()
        twin.working, twin.backup = self.working.copy(), self.backup.copy()
        twin.cards, twin.links_awake = self.cards.copy(), self.links_awake.copy()
        return twin

    def users(self, link: int) -> int:
        return self.cut_by.get(link, 0) | self.backup[2 * link] | self.backup[2 * link + 1]

    def add(self, demands: int, route: Route) -> bool:
        """Give waiting demands one route. Returns whether links and routers can carry it."""
        self.waiting &= ~demands
        for demand in members(demands):
            self.routes[demand] = route
        for arc in route.primary:
            self.working[arc] |= demands
            self.cut_by[arc >> 1] = self.cut_by.get(arc >> 1, 0) | demands
        for arc in route.backup:
            self.backup[arc] |= demands
        arcs = route.primary + route.backup
        links = [arc >> 1 for arc in arcs]
        self._recount([link for link in links if not (self.roomy[link] and self.cards[link])])
        most_cards, limits = self.instance.most_cards, self.instance.router_mbps[self.period]
        if any(self.cards[link] > most_cards[link] for link in links):
            return False
        routers = {node for arc in arcs for node in self.instance.network.arcs[arc]} if limits else ()
        return all(self.router_mbps(node) <= limits[node] + SLACK for node in routers if node in limits)

    def remove(self, demands: int) -> None:
        demands &= self.mbps.present & ~self.waiting
        self.waiting |= demands
        routes = {self.routes.pop(demand) for demand in members(demands)}
        links = {arc >> 1 for route in routes for arc in route.primary + route.backup}
        for link in links:
            for arc in (2 * link, 2 * link + 1):
                self.working[arc] &= ~demands
                self.backup[arc] &= ~demands
            if left := self.cut_by.pop(link, 0) & ~demands:
                self.cut_by[link] = left
        self._recount(links)

    def cards_for(self, link: int, working: int, backup: int, cuts: Iterable[int]) -> int:
        """The cards for one direction, given the demands that each failure cuts (41, and 42 or 47)."""
        if not working | backup:
            return 0
        problem, card_mbps = self.instance.problem, self.instance.card_mbps[link]
        cards = max(1, math.ceil((self.mbps[working] - SLACK) / (problem.utilisation * card_mbps)))
        spare_mbps = problem.failure_utilisation * card_mbps
        if not backup or (mbps := self.mbps[working | backup]) <= cards * spare_mbps:
            return cards
        if self.shared:
            mbps = max([self.mbps[working | moved] for moved in {backup & cut for cut in cuts}], default=0.0)
        return max(cards, math.ceil((mbps - SLACK) / spare_mbps))

    def router_mbps(self, node: str) -> float:
        """The primary and backup traffic that enters or leaves a router (43)."""
        arcs = [arc ^ side for _, arc in self.instance.network.arcs_from[node] for side in (0, 1)]
        groups = [self.working[arc] | self.backup[arc] for arc in arcs]
        gamma = self.instance.problem.gamma
        if gamma is None:
            return sum([self.mbps[group] for group in groups])
        times = Counter(demand for group in groups for demand in members(group)).items()
        rise = worst_rise([count * self.mbps.rises[demand] for demand, count in times], gamma)
        return sum([count * self.mbps.amounts[demand] for demand, count in times]) + rise

    def _recount(self, links: Iterable[int]) -> None:
        instance, cuts = self.instance, self.cut_by.values()
        for link in links:
            if self.roomy[link]:
                cards = 1 if self.users(link) else 0
            else:
                there, back = 2 * link, 2 * link + 1
                cards = max(
                    self.cards_for(link, self.working[there], self.backup[there], cuts),
                    self.cards_for(link, self.working[back], self.backup[back], cuts),
                )
            before = self.cards[link]
            if cards == before:
                continue
            self.cards[link] = cards
            self.power_w += (cards - before) * instance.card_pair_w[link]
            if not (cards and before):
                change = 1 if cards else -1
                for node in instance.network.arcs[2 * link]:
                    self.links_awake[node] += change
                    if self.links_awake[node] == (1 if cards else 0):
                        self.power_w += change * instance.router_w[node]
