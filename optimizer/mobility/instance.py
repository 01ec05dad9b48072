"""A problem in the form that the methods work on: users, services, nodes and arcs go by number."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from optimizer.mobility.coverage import Access, accesses_of
from optimizer.mobility.problem import Problem
from optimizer.model import Network
from optimizer.paths import cheapest_path
from optimizer.planning import Infeasible

SLACK = 1e-9
Request = tuple[int, int]
"""A user and a service."""
Placement = tuple[int, ...]
"""The number of VMs in each pool. Service k at data centre j is pool j * (number of services) + k."""


class Route(NamedTuple):
    access: Access
    arcs: tuple[int, ...]
    datacenter: int


@dataclass
class SlotPlan:
    routes: dict[Request, Route] = field(default_factory=dict)
    vms: Placement = ()


Schedule = dict[int, SlotPlan]


class Outcome(NamedTuple):
    schedule: Schedule
    bound: float | None = None


class Tree(NamedTuple):
    """By node: the length of its shortest path to one data centre, and that path's arcs."""

    lengths: list[float]
    arcs: list[tuple[int, ...]]


class Instance:
    """The slots from `first_slot` on. `before` is what held in the slot before them, and cannot change."""

    def __init__(
        self, network: Network, problem: Problem, first_slot: int = 0, before: SlotPlan | None = None
    ) -> None:
        self.network, self.problem, self.before = network, problem, before
        self.slots = range(first_slot, problem.slot_count)
        self.services = problem.services
        self.sites = [network.node_index[datacenter.node] for datacenter in problem.datacenters]
        self.tails, self.heads = ([network.node_index[arc[end]] for arc in network.arcs] for end in (0, 1))
        self.delays_ms = [link.delay_ms for link in network.links for _ in range(2)]
        self.capacities_mbps = [link.capacity_mbps for link in network.links for _ in range(2)]
        self.leaving = [[(self.heads[arc], arc) for _, arc in arcs] for arcs in network.arcs_from.values()]
        self.accesses: dict[int, dict[int, tuple[Access, ...]]] = {slot: {} for slot in self.slots}
        """By slot, then by each user that is under way."""
        for number, trip in enumerate(accesses_of(network, problem)):
            for slot, options in zip(problem.users[number].slots, trip, strict=True):
                if slot >= first_slot:
                    self.accesses[slot][number] = options

    def requests(self, slot: int) -> list[Request]:
        return [(user, service) for user in self.accesses[slot] for service in range(len(self.services))]

    def slots_of(self, user: int) -> range:
        slots = self.problem.users[user].slots
        return range(max(slots.start, self.slots.start), slots.stop)

    def delay_ms(self, route: Route) -> float:
        return route.access.delay_ms + sum(self.delays_ms[arc] for arc in route.arcs)

    def describe(self, request: Request, slot: int) -> str:
        user, service = self.problem.users[request[0]], self.services[request[1]]
        return f"{service.name!r} of {user.id!r} at {self.problem.clock(slot)}"

    def trees(self, lengths: Sequence[float]) -> list[Tree]:
        """One for each data centre. An infinite length closes an arc."""
        trees = []
        for site in self.sites:
            tree = Tree([math.inf] * len(self.leaving), [()] * len(self.leaving))
            tree.lengths[site], queue = 0.0, [(0.0, site)]
            while queue:
                length, node = heapq.heappop(queue)
                for other, arc in self.leaving[node] if length == tree.lengths[node] else ():
                    if (longer := length + lengths[arc ^ 1]) < tree.lengths[other]:
                        tree.lengths[other], tree.arcs[other] = longer, (arc ^ 1, *tree.arcs[node])
                        heapq.heappush(queue, (longer, other))
            trees.append(tree)
        return trees

    @cached_property
    def quickest(self) -> list[Tree]:
        return self.trees(self.delays_ms)

    @cached_property
    def reconfiguration_ms(self) -> list[list[float]]:
        """From one data centre to another (section 5.6.2). No user moves between two that no path joins."""
        fixed_ms, factor = self.problem.reconfiguration_ms, self.problem.reconfiguration_factor
        apart = [[tree.lengths[site] for tree in self.quickest] for site in self.sites]
        return [
            [0.0 if i == j else ms if ms == math.inf else fixed_ms + factor * ms for j, ms in enumerate(row)]
            for i, row in enumerate(apart)
        ]

    def check_reach(self) -> None:
        """Raises Infeasible for a request that could not be served even if it were alone."""
        for number, service in enumerate(self.services):
            wide = zip(self.delays_ms, self.capacities_mbps, strict=True)
            trees = self.trees([ms if mbps >= service.mbps - SLACK else math.inf for ms, mbps in wide])
            onward_ms = [min(lengths) for lengths in zip(*(tree.lengths for tree in trees), strict=True)]
            for slot, users in self.accesses.items():
                for user, options in users.items():
                    least_ms = min(access.delay_ms + onward_ms[access.node] for access in options)
                    if least_ms == math.inf:
                        cause = f"no path to a data centre carries {service.mbps:g} Mbit/s"
                    elif service.max_delay_ms is not None and least_ms > service.max_delay_ms + SLACK:
                        cause = (
                            f"its least delay is {least_ms:.1f} ms, and its bound {service.max_delay_ms:g}"
                        )
                    else:
                        continue
                    raise Infeasible(f"{self.describe((user, number), slot)} cannot be served: {cause}")

    def follow(self, start: int, end: int, open_arcs: set[int]) -> tuple[int, ...]:
        """The quickest path between two nodes within the arcs that a program's flow uses."""
        lengths = [ms if arc in open_arcs else math.inf for arc, ms in enumerate(self.delays_ms)]
        path = cheapest_path(
            self.network, self.network.nodes[start].name, self.network.nodes[end].name, lengths
        )
        assert path
        return tuple(self.network.arc_index[arc] for arc in pairwise(path))
