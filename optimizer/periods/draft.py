"""A plan in the making: where functions are, how demands run, and what that costs."""

import copy
import math
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise

from optimizer.periods.instance import SLACK, Instance, members
from optimizer.periods.loads import Loads, Route

Schedule = list[list[int]]
"""For each period, the cards awake at either end of each link."""


class Draft:
    """Functions may be unplaced and demands waiting. What is placed and routed keeps every constraint."""

    def __init__(self, instance: Instance, shared: bool) -> None:
        self.instance = instance
        self.server_of: dict[int, str] = {}
        self.hosted: dict[str, int] = {}
        self.loads = [Loads(instance, period, shared) for period in instance.periods]

    def copy(self, periods: Iterable[int]) -> "Draft":
        """A copy in which these periods may be changed."""
        twin = copy.copy(self)
        twin.server_of, twin.hosted, twin.loads = self.server_of.copy(), self.hosted.copy(), self.loads.copy()
        for period in periods:
            twin.loads[period] = self.loads[period].copy()
        return twin

    def with_sharing(self) -> "Draft":
        """The same paths with backups that share capacity, which never takes more cards."""
        twin = Draft(self.instance, shared=True)
        twin.server_of, twin.hosted = self.server_of.copy(), self.hosted.copy()
        for old, new in zip(self.loads, twin.loads, strict=True):
            for demand, route in old.routes.items():
                new.add(1 << demand, route)
        return twin

    def place(self, function: int, server: str) -> None:
        self.server_of[function] = server
        self.hosted[server] = self.hosted.get(server, 0) | 1 << function

    def lift(self, functions: int) -> None:
        """Take functions off their servers, and their demands off the links."""
        demands = 0
        for function in members(functions):
            if server := self.server_of.pop(function, None):
                demands |= self.instance.demands_of[function]
                if left := self.hosted.pop(server) & ~(1 << function):
                    self.hosted[server] = left
        for loads in self.loads:
            loads.remove(demands)

    def node_of(self, end: int | str) -> str | None:
        return self.server_of.get(end) if isinstance(end, int) else end

    @property
    def unplaced(self) -> list[int]:
        return [number for number in range(len(self.instance.demands_of)) if number not in self.server_of]

    @property
    def missing(self) -> int:
        """How many functions lack a server, and how many demands a route in some period."""
        unplaced = len(self.instance.demands_of) - len(self.server_of)
        return unplaced + sum(loads.waiting.bit_count() for loads in self.loads)

    def adopt(self, period: int, routes: dict[int, Route]) -> bool:
        """Take a period's routes from elsewhere. Returns whether they keep every constraint."""
        instance, loads = self.instance, self.loads[period]
        fits = [loads.add(1 << demand, route) for demand, route in routes.items()]
        slowest = {demand: max(map(instance.path_ms, route)) for demand, route in routes.items()}
        return all(fits) and all(
            sum(slowest[demand] for demand in branch.demands) <= branch.links_ms + SLACK
            for branch in instance.branches[period]
        )

    def servers_wh(self) -> float:
        return sum([self.instance.server_wh(server, functions) for server, functions in self.hosted.items()])

    def least_wh(self) -> float:
        """The energy without what the periods force on one another's links and routers."""
        return self.servers_wh() + sum([self.instance.hours[k.period] * k.power_w for k in self.loads])

    def schedule(self) -> Schedule:
        """The cards that the routes need, and more where a card would be woken too often (18, 19)."""
        instance = self.instance
        schedule = [loads.cards.copy() for loads in self.loads]
        for link, cards in enumerate(zip(*schedule, strict=True)):
            if cards.count(cards[0]) < len(cards):
                allowed = instance.most_cards[link] * instance.problem.reactivations
                for period, count in enumerate(_levelled(cards, instance.hours, allowed)):
                    schedule[period][link] = count
        return schedule

    def energy_wh(self, schedule: Schedule | None = None) -> float:
        return self.servers_wh() + sum(network_wh(self.instance, schedule or self.schedule()))


def network_wh(instance: Instance, schedule: Schedule) -> list[float]:
    """For each period, the energy of cards and routers, with the routers' wake-ups (Table 3)."""
    arcs, routers = instance.network.arcs, instance.problem.routers
    energies: list[float] = []
    before: set[str] = set()
    for hours, cards in zip(instance.hours, schedule, strict=True):
        links = [link for link, count in enumerate(cards) if count]
        awake = {node for link in links for node in arcs[2 * link]} & routers.keys()
        power_w = math.fsum([routers[node].power_w for node in awake])
        power_w += sum([cards[link] * instance.card_pair_w[link] for link in links])
        woken = awake - before if energies else ()
        energies.append(hours * power_w + math.fsum([routers[n].power_w * routers[n].wake_h for n in woken]))
        before = awake
    return energies


def _levelled(needed: Sequence[int], hours: Sequence[float], allowed: int) -> list[int]:
    """Keep one more card awake through the shortest dip, until the rises are no more than allowed.

    >>> _levelled([1, 0, 1, 0, 1], [1, 5, 1, 2, 1], allowed=1)
    [1, 0, 1, 1, 1]
    """
    cards = list(needed)
    for _ in range(sum(max(0, after - before) for before, after in pairwise(cards)) - allowed):
        runs = [list(run) for _, run in groupby(range(len(cards)), cards.__getitem__)]
        dips = [
            run
            for run in runs[:-1]
            if cards[run[-1] + 1] > cards[run[0]] and (run[0] == 0 or cards[run[0] - 1] > cards[run[0]])
        ]
        for period in min(dips, key=lambda run: sum(hours[period] for period in run)):
            cards[period] += 1
    return cards
