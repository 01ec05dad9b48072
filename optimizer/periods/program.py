"""The mixed-integer program of Section 4, for the whole day or for some periods."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from optimizer.lp import Program
from optimizer.periods.draft import Draft
from optimizer.periods.hardware import Hardware
from optimizer.periods.instance import SLACK, Instance, Sums, members
from optimizer.periods.loads import Route
from optimizer.periods.problem import CORES
from optimizer.planning import Budget

Terms = dict[int, float]
"""A sum: the coefficient of each column."""
Values = NDArray[np.float64]
"""A solution: the value of each column."""
MOST_PATH_COLUMNS = 300_000
"""Keeps HiGHS within 2 GB."""
_FEW_FAILURE_COLUMNS = 20_000


class Watched(Program):
    def on_solution(self, take: Callable[[Values], object]) -> None:
        """Have the next solve with a budget hand over each better solution as soon as it is found."""
        self._highs.cbMipImprovingSolution.subscribe(
            lambda event: take(np.array(event.data_out.mip_solution))
        )


def path_columns(instance: Instance, periods: Iterable[int]) -> int:
    demands = sum(instance.traffic[period].present.bit_count() for period in periods)
    return demands * len(instance.network.arcs) * (2 if instance.protected else 1)


class Formulation:
    """Functions that `base` has placed stay there. Those that run in none of the periods stay unplaced.

    It can be a relaxation in two ways, which `tighten` mends where a solution exploits them: a path may come
    with a detached cycle, and a large program gets the rows of shared protection only once they are broken.
    It is not `whole` if the budget ran out while it was being built. `nodes` bounds each search tree.
    """

    def __init__(self, base: Draft, periods: Sequence[int], budget: Budget, nodes: int | None = None) -> None:
        self.base, self.periods = base, periods
        self.instance = instance = base.instance
        self.shared = base.loads[0].shared
        self.program = Watched(mip_rel_gap=0.0, mip_max_nodes=nodes or 2**31 - 1)
        self.hardware = Hardware(self.program, instance, periods)
        self.servers: dict[int, dict[str, int]] = {}
        self.paths: dict[int, dict[int, list[range]]] = {period: {} for period in periods}
        self.unwritten: set[tuple[int, int, int]] = set()  # period, arc and failed link
        self.whole = False
        self._add_servers()
        for period in periods:
            for demand in members(instance.traffic[period].present):
                if budget.spent:
                    return
                self._add_paths(period, demand)
            self._add_capacities(period)
            for branch in instance.branches[period]:  # the slower paths of each branch are in time (44, 45)
                slower = (self.paths[period][demand][-1] for demand in branch.demands)
                self.program.add_row(self._delay(slower), upper=branch.links_ms)
        if sum(len(self.paths[period]) for period, _, _ in self.unwritten) <= _FEW_FAILURE_COLUMNS:
            for row in sorted(self.unwritten):
                self._add_failure(*row)
        self.whole = True

    def start(self, server_of: Mapping[int, str], routes: Mapping[int, Mapping[int, Route]]) -> Terms:
        """The values of the columns that stand for these placements and, by period, these routes."""
        values = {
            column: float(server == server_of[function])
            for function in self.servers.keys() & server_of.keys()
            for server, column in self.servers[function].items()
        }
        for period in self.paths.keys() & routes.keys():
            known = routes[period]
            for demand in self.paths[period].keys() & known.keys():
                for columns, arcs in zip(self.paths[period][demand], known[demand], strict=False):
                    values.update(dict.fromkeys(columns, 0.0))
                    values.update({columns[arc]: 1.0 for arc in arcs})
        return values

    def read(self, values: Values) -> tuple[Draft, bool]:
        """The solution's placements and paths, and whether they keep every constraint with enough cards."""
        instance, draft, valid = self.instance, self.base.copy(self.periods), True
        for function, columns in self.servers.items():
            draft.place(function, next(name for name, x in columns.items() if values[x] > 0.5))
        for period, demands in self.paths.items():
            routes = {}
            for demand, paths in demands.items():
                src = str(draft.node_of(instance.ends[demand][0]))
                found = [self._follow(src, self._arcs(values, columns)) for columns in paths]
                if (
                    instance.chained >> demand & 1
                    and instance.path_ms(found[0]) > instance.path_ms(found[-1]) + SLACK
                ):
                    found.reverse()
                routes[demand] = Route(*found)
            valid &= draft.adopt(period, routes)
        return draft, valid

    def tighten(self, values: Values, draft: Draft) -> bool:
        """Add the rows that a solution breaks. Returns whether there were any that mattered."""
        instance, rows = self.instance, self.program.rows
        for period, demands in self.paths.items():
            loads = draft.loads[period]
            cards = np.rint(values[self.hardware.cards[period]])
            short = [link for link, count in enumerate(loads.cards) if count > cards[link]]
            for arc in (2 * link + side for link in short for side in (0, 1)):
                for failed, cut in loads.cut_by.items():
                    needed = loads.cards_for(arc >> 1, loads.working[arc], loads.backup[arc], [cut])
                    if needed > cards[arc >> 1] and (period, arc, failed) in self.unwritten:
                        self._add_failure(period, arc, failed)
            for demand, paths in demands.items() if short else ():
                if instance.chained >> demand & 1:
                    self._forbid_cycles(self._arcs(values, paths[-1]), paths[-1])
        return self.program.rows > rows

    def _add_servers(self) -> None:
        instance, program, servers = self.instance, self.program, self.instance.problem.servers
        for function in range(len(instance.demands_of)):
            fixed = self.base.server_of.get(function)
            if fixed or any(instance.running[period] >> function & 1 for period in self.periods):
                columns = {
                    name: program.add_column(upper=1, integer=True)
                    for name in ([fixed] if fixed else servers)
                }
                program.add_row(dict.fromkeys(columns.values(), 1.0), 1, 1)  # one server, for good (10)
                self.servers[function] = columns
        for name, server in servers.items():
            hosted = {
                function: {columns[name]: 1.0}
                for function, columns in self.servers.items()
                if name in columns
            }
            awake = {}
            for period in instance.periods:  # later periods too, or a fixed placement might not fit them
                hours = instance.hours[period] if period in self.periods else 0.0
                awake[period] = on = program.add_column(hours * server.idle_w, upper=1, integer=True)
                running = [
                    x for n, terms in hosted.items() if instance.running[period] >> n & 1 for x in terms
                ]
                for column in running:  # a function wakes its server (11)
                    program.add_row({column: 1, on: -1}, upper=0)
                program.add_row(
                    {on: 1, **dict.fromkeys(running, -1.0)}, upper=0
                )  # and nothing else does (12)
                for resource, needs in instance.needs.items():  # resources suffice (9)
                    supply = instance.supply(name, resource)
                    rate_w = (server.max_w - server.idle_w) / supply if resource == CORES else 0.0
                    used = program.add_column(hours * rate_w)
                    program.add_row({**self._worst(needs[period], hosted), used: -1}, upper=0)
                    program.add_row({used: 1, on: -supply}, upper=0)
            for before, period in pairwise(self.periods):  # a server is woken (16)
                woken = program.add_column(server.wake_h * server.max_w)
                program.add_row({woken: 1, awake[period]: -1, awake[before]: 1}, lower=0)

    def _add_paths(self, period: int, demand: int) -> None:
        instance, program, network = self.instance, self.program, self.instance.network
        count = len(network.arcs)
        added = program.add_columns(np.zeros(count * (1 + instance.protected)), upper=1, integer=True)
        first = program.columns - len(added)
        paths = [range(first + n * count, first + (n + 1) * count) for n in range(1 + instance.protected)]
        self.paths[period][demand] = paths
        for node, neighbours in network.arcs_from.items():
            (is_src, at_src), (is_dst, at_dst) = (self._at(end, node) for end in instance.ends[demand])
            less_src = dict.fromkeys(at_src, -1.0)
            for path in paths:
                leaving = {path[arc]: 1.0 for _, arc in neighbours}
                entering = {path[arc ^ 1]: 1.0 for _, arc in neighbours}
                balance = {**leaving, **dict.fromkeys(entering, -1.0), **less_src, **at_dst}
                program.add_row(balance, is_src - is_dst, is_src - is_dst)  # flow is conserved (29, 30)
                # A node is left at most once, and the last one never (31 to 36).
                program.add_row({**leaving, **at_dst}, upper=1 - is_dst)
                if node not in instance.problem.routers:  # a server does not forward (37, 38)
                    program.add_row({**leaving, **less_src}, upper=is_src)
        # The paths share no link (39, 40), and the links that they use are awake.
        links = np.arange(count // 2)
        terms = [(links, added.reshape(len(paths), count // 2, 2).transpose(0, 2, 1), 1.0)]
        program.add_rows(len(links), [*terms, (links, self.hardware.awake[period], -1.0)], upper=0)
        if instance.protected and instance.chained >> demand & 1:  # the primary path is no slower (46)
            slower = {column: -delay_ms for column, delay_ms in self._delay(paths[1:]).items()}
            program.add_row({**self._delay(paths[:1]), **slower}, upper=0)

    def _at(self, end: int | str, node: str) -> tuple[float, Terms]:
        """Whether an end of a demand is at a node, as a constant plus a sum (21 to 28)."""
        if isinstance(end, str):
            return float(end == node), {}
        return 0.0, {self.servers[end][node]: 1.0} if node in self.servers[end] else {}

    def _add_capacities(self, period: int) -> None:
        instance, demands = self.instance, self.paths[period]
        links = range(len(instance.most_cards))
        for arc in (2 * link + side for link in links if not instance.roomy[period][link] for side in (0, 1)):
            working = {demand: {paths[0][arc]: 1.0} for demand, paths in demands.items()}
            self._fit(period, arc, working, instance.problem.utilisation)  # primary paths (41)
            if self.shared:
                self.unwritten.update((period, arc, failed) for failed in links if failed != arc >> 1)
            elif instance.protected:  # with every backup at once (42)
                both = {demand: {path[arc]: 1.0 for path in paths} for demand, paths in demands.items()}
                self._fit(period, arc, both, instance.problem.failure_utilisation)
        for name, capacity_mbps in instance.router_mbps[period].items():  # traffic in and out (43)
            arcs = [arc ^ side for _, arc in instance.network.arcs_from[name] for side in (0, 1)]
            passing = {n: {path[arc]: 1.0 for path in paths for arc in arcs} for n, paths in demands.items()}
            self.program.add_row(self._worst(instance.traffic[period], passing), upper=capacity_mbps)

    def _add_failure(self, period: int, arc: int, failed: int) -> None:
        """An arc carries its primary paths, and the backups that one failure calls on (47, 48)."""
        self.unwritten.remove((period, arc, failed))
        carried = {}
        for demand, (primary, backup) in self.paths[period].items():
            moved = self.program.add_column()
            causes = (primary[2 * failed], primary[2 * failed + 1], backup[arc])
            self.program.add_row({moved: 1, **dict.fromkeys(causes, -1.0)}, lower=-1)
            carried[demand] = {primary[arc]: 1.0, moved: 1.0}
        self._fit(period, arc, carried, self.instance.problem.failure_utilisation)

    def _fit(self, period: int, arc: int, carried: Mapping[int, Terms], utilisation: float) -> None:
        cards = {self.hardware.cards[period][arc >> 1]: -utilisation * self.instance.card_mbps[arc >> 1]}
        self.program.add_row({**self._worst(self.instance.traffic[period], carried), **cards}, upper=0)

    def _worst(self, sums: Sums, present: Mapping[int, Terms]) -> Terms:
        """A sum that is at least what the functions or demands present need, with their worst deviations.

        For Γ-robustness it is the dual of choosing the terms that deviate (Section 2.4.7).
        """
        gamma, total = self.instance.problem.gamma, {}
        threshold = None
        for number, terms in present.items():
            amount, rise = sums.amounts[number], sums.rises[number]
            if gamma is None:
                amount += rise
            elif rise:
                if threshold is None:
                    total[threshold := self.program.add_column()] = gamma
                total[excess := self.program.add_column()] = 1.0
                self.program.add_row({threshold: 1, excess: 1, **dict.fromkeys(terms, -rise)}, lower=0)
            total.update(dict.fromkeys(terms if amount else (), amount))
        return total

    def _delay(self, paths: Iterable[range]) -> Terms:
        delay_ms = self.instance.delay_ms
        return {
            column: delay_ms[arc >> 1]
            for path in paths
            for arc, column in enumerate(path)
            if delay_ms[arc >> 1]
        }

    def _forbid_cycles(self, arcs: Mapping[str, int], path: range) -> None:
        """A cycle beside a backup path would make it look slower than it is."""
        network = self.instance.network
        for cycle in nx.simple_cycles(nx.DiGraph([network.arcs[arc] for arc in arcs.values()])):
            inside = [arc for node in cycle for other, arc in network.arcs_from[node] if other in cycle]
            self.program.add_row({path[arc]: 1.0 for arc in inside}, upper=len(cycle) - 1)

    def _arcs(self, values: Values, path: range) -> dict[str, int]:
        """The arcs in use, by the node that they leave."""
        used = np.flatnonzero(values[path.start : path.stop] > 0.5).tolist()
        return {self.instance.network.arcs[arc][0]: arc for arc in used}

    def _follow(self, node: str, arcs: Mapping[str, int]) -> tuple[int, ...]:
        path = []
        while node in arcs:
            path.append(arcs[node])
            node = self.instance.network.arcs[path[-1]][1]
        return tuple(path)
