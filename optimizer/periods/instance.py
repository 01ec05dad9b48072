"""A problem in the form that the solvers work on. A set of functions or demands is an integer, a bit each."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from optimizer.model import Network
from optimizer.periods.problem import CORES, Problem

SLACK = 1e-9
_MOST_SUMS = 200_000
"""Remembered over all periods, for each resource."""


def members(group: int) -> Iterator[int]:
    """The numbers in a set.

    >>> list(members(0b1010)), group_of([1, 3])
    ([1, 3], 10)
    """
    while group:
        lowest = group & -group
        yield lowest.bit_length() - 1
        group ^= lowest


def group_of(numbers: Iterable[int]) -> int:
    return sum(1 << number for number in set(numbers))


def worst_rise(rises: list[float], gamma: float | None) -> float:
    """The most that `gamma` of these deviations add up to. A fraction counts that part of the next one."""
    if gamma is None or gamma >= len(rises):
        return sum(rises)
    rises, whole = sorted(rises, reverse=True), int(gamma)
    return sum(rises[:whole]) + (gamma - whole) * rises[whole]


class Sums(dict[int, float]):
    """`sums[group]` is what a set needs of one resource in one period, with its worst deviations."""

    def __init__(self, amounts: Sequence[float], deviations: Sequence[float], problem: Problem) -> None:
        self.amounts = amounts
        self.rises = [amount * deviation for amount, deviation in zip(amounts, deviations, strict=True)]
        self.present = group_of(number for number, amount in enumerate(amounts) if amount)
        self._gamma = problem.gamma
        self._most = _MOST_SUMS // len(problem.hours)

    def __missing__(self, group: int) -> float:
        if len(self) > self._most:
            self.clear()
        numbers = list(members(group & self.present))
        rise = worst_rise([self.rises[number] for number in numbers], self._gamma)
        total = self[group] = sum([self.amounts[number] for number in numbers]) + rise
        return total


@dataclass(frozen=True, slots=True)
class Branch:
    """Demands that follow one another in a period, and the delay that processing leaves for their links."""

    chain: str
    demands: tuple[int, ...]
    links_ms: float


class Instance:
    """Functions, demands, links and periods are numbered from 0. Arc numbers are those of the network."""

    def __init__(self, network: Network, problem: Problem) -> None:
        self.network, self.problem = network, problem
        self.hours = problem.hours
        self.periods = range(len(problem.hours))
        self.protected = problem.protection != "none"
        functions, demands = problem.functions, problem.demands
        self.function_number = {function.id: number for number, function in enumerate(functions)}
        self.ends = [tuple(self.function_number.get(end, end) for end in (d.src, d.dst)) for d in demands]
        self.demands_of = [0] * len(functions)
        for number, ends in enumerate(self.ends):
            for end in ends:
                if isinstance(end, int):
                    self.demands_of[end] |= 1 << number
        self.traffic = [
            Sums([demand.mbps[period] for demand in demands], [d.deviation for d in demands], problem)
            for period in self.periods
        ]
        resources = dict.fromkeys([CORES, *(name for function in functions for name in function.needs)])
        self.needs = {name: [self._needs(name, period) for period in self.periods] for name in resources}
        self.running = [sums.present for sums in self.needs[CORES]]
        self.most_cards = [cards.count for cards in problem.cards]
        self.card_pair_w = [2 * cards.power_w for cards in problem.cards]
        self.card_mbps = [k.capacity_mbps / n for k, n in zip(network.links, self.most_cards, strict=True)]
        self.delay_ms = [link.delay_ms for link in network.links]
        self.router_w = dict.fromkeys(network.node_index, 0.0)
        self.router_w.update({name: router.power_w for name, router in problem.routers.items()})
        totals = [sums[sums.present] for sums in self.traffic]
        # Where one card could carry all of a period's traffic, or a router all its paths, nothing is summed.
        self.roomy = [[total <= problem.utilisation * mbps for mbps in self.card_mbps] for total in totals]
        self.router_mbps = [
            {
                name: router.capacity_mbps
                for name, router in problem.routers.items()
                if router.capacity_mbps is not None and router.capacity_mbps < 4 * total
            }
            for total in totals
        ]
        self.demand_number = {demand.id: number for number, demand in enumerate(demands)}
        self.chained = group_of(
            self.demand_number[name] for chain in problem.chains for way in chain.branches for name in way
        )
        self.branches = [self._branches(period) for period in self.periods]
        self.branches_with: list[dict[int, list[Branch]]] = [{} for _ in self.periods]
        for branches, by_demand in zip(self.branches, self.branches_with, strict=True):
            for branch in branches:
                for demand in branch.demands:
                    by_demand.setdefault(demand, []).append(branch)
        self._server_wh: dict[tuple[str, int], float] = {}

    def supply(self, server: str, resource: str) -> float:
        node = self.network.node(server)
        return node.cores if resource == CORES else node.resources.get(resource, 0.0)

    def server_wh(self, server: str, functions: int) -> float:
        """The day's energy of a server with these functions, or infinity if they do not fit (9, 11, 12)."""
        if (server, functions) not in self._server_wh:
            if len(self._server_wh) > _MOST_SUMS:
                self._server_wh.clear()
            self._server_wh[server, functions] = self._server_day(server, functions)
        return self._server_wh[server, functions]

    def server_period_wh(self, server: str, functions: int, period: int) -> float:
        if not functions & self.running[period]:
            return 0.0
        power = self.problem.servers[server]
        busy = self.needs[CORES][period][functions] / self.supply(server, CORES)
        woken = period > 0 and not functions & self.running[period - 1]
        running_w = power.idle_w + (power.max_w - power.idle_w) * busy
        return self.hours[period] * running_w + woken * power.wake_h * power.max_w

    def path_ms(self, arcs: Iterable[int]) -> float:
        return sum([self.delay_ms[arc >> 1] for arc in arcs])

    def _server_day(self, server: str, functions: int) -> float:
        for resource, by_period in self.needs.items():
            if max([sums[functions] for sums in by_period]) > self.supply(server, resource) + SLACK:
                return math.inf
        return sum([self.server_period_wh(server, functions, period) for period in self.periods])

    def _needs(self, resource: str, period: int) -> Sums:
        functions = self.problem.functions
        amounts = [f.needs[resource][period] if resource in f.needs else 0.0 for f in functions]
        return Sums(amounts, [function.deviation for function in functions], self.problem)

    def _branches(self, period: int) -> list[Branch]:
        """A demand that does not exist in the period breaks its branch in two."""
        found = []
        for chain in self.problem.chains:
            if chain.max_delay_ms is None:
                continue
            for branch in chain.branches:
                numbers = [self.demand_number[name] for name in branch]
                for live, run in groupby(numbers, lambda number: self.traffic[period].amounts[number] > 0):
                    if live:
                        demands = tuple(run)
                        stops = [end for end in self.stops(demands) if isinstance(end, int)]
                        processing_ms = sum(self.problem.functions[stop].delay_ms for stop in stops)
                        found.append(Branch(chain.id, demands, chain.max_delay_ms - processing_ms))
        return list(dict.fromkeys(found))

    def stops(self, demands: Sequence[int]) -> list[int | str]:
        """The functions and nodes that a branch passes, in order."""
        return [self.ends[demands[0]][0], *(self.ends[demand][1] for demand in demands)]
