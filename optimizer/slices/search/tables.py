"""The search's data, as flat lists of numbers. Costs are in units of the objective."""

import math
from typing import Any, NamedTuple

from optimizer.slices.cores import by_efficiency
from optimizer.slices.problem import Problem, Slice, Solution
from optimizer.slices.search.routes import Router

MODULUS = 2**31 - 1
"""Of the Park-Miller generator, whose products fit 64 bits, so that compiled code draws the same numbers."""


def largest_group(problem: Problem) -> int:
    """How many demands one move may lift. It bounds the time between two looks at the clock."""
    return max(10, min(250, 50_000 // len(problem.network.arcs)))


class Given(NamedTuple):
    """Services are numbered here by falling efficiency."""

    src: Any
    dst: Any
    mbps: Any
    excess_ms: Any  # how far over its threshold each demand is with the fewest cores and no links
    capacity_mbps: Any
    propagation_ms: Any
    node_cores: Any
    min_cores: Any
    spare_cores: Any  # zero where a core is not worth its power
    ms_per_core: Any
    link_cost: float
    mbps_cost: float
    server_cost: float
    core_cost: float
    unplaced_cost: float

    @classmethod
    def of(cls, problem: Problem) -> "Given":
        index, power, scale = problem.network.node_index, problem.power, problem.watts_per_ms
        services = [problem.services[position] for position in by_efficiency(problem.services)]
        slowest_ms = sum(service.max_ms for service in services)
        heaviest_mbps = max(demand.mbps for demand in problem.demands)
        hop_cost = (power.link_w + power.link_w_per_mbps * heaviest_mbps + power.server_w) / scale
        hop_cost += problem.arc_ms(0, problem.capacity_mbps[0]) * len(problem.demands)
        hop_cost += max(problem.propagation_ms)
        return cls(
            src=[index[demand.src] for demand in problem.demands],
            dst=[index[demand.dst] for demand in problem.demands],
            mbps=[float(demand.mbps) for demand in problem.demands],
            excess_ms=[float(slowest_ms - threshold) for threshold in problem.thresholds_ms],
            capacity_mbps=list(map(float, problem.capacity_mbps)),
            propagation_ms=list(map(float, problem.propagation_ms)),
            node_cores=list(map(float, problem.node_cores.values())),
            min_cores=[float(service.min_cores) for service in services],
            spare_cores=[float(s.spare_cores) * (s.ms_per_core > problem.core_cost) for s in services],
            ms_per_core=[float(service.ms_per_core) for service in services],
            link_cost=power.link_w / scale,
            mbps_cost=power.link_w_per_mbps / scale,
            server_cost=power.server_w / scale,
            core_cost=problem.core_cost,
            unplaced_cost=hop_cost * len(index)
            + slowest_ms
            + problem.core_cost * sum(s.max_cores for s in services),
        )


class Choices(NamedTuple):
    """For each demand: its arcs, their number (0 while it is unplaced), and its services' hosts and cores."""

    arcs: Any
    hops: Any
    hosts: Any
    cores: Any
    cost: Any  # of the whole solution: the objective, and that with the surcharge on servers

    @classmethod
    def empty(cls, problem: Problem) -> "Choices":
        demands, services = problem.demands, len(problem.services)
        return cls(
            [[0] * len(problem.network.nodes) for _ in demands],
            [0] * len(demands),
            [[0] * services for _ in demands],
            [[0.0] * services for _ in demands],
            [math.inf, math.inf],
        )

    def fill(self, problem: Problem, solution: Solution) -> None:
        """Take a solution's paths and hosts, while the fields are still lists."""
        index, order = problem.network.node_index, by_efficiency(problem.services)
        for demand, chosen in enumerate(solution):
            self.hops[demand] = hops = len(chosen.path) - 1
            self.arcs[demand][:hops] = problem.arcs_of(chosen.path)
            self.hosts[demand] = [index[chosen.hosts[position]] for position in order]

    def slices(self, problem: Problem) -> list[Slice]:
        network, order = problem.network, by_efficiency(problem.services)
        ranks = [order.index(position) for position in range(len(order))]
        return [
            Slice(
                (demand.src, *(network.arcs[arc][1] for arc in arcs[:hops])),
                tuple(network.nodes[hosts[rank]].name for rank in ranks),
                tuple(float(cores[rank]) for rank in ranks),
            )
            for demand, arcs, hops, hosts, cores in zip(problem.demands, *self[:4], strict=True)
        ]


class Sums(NamedTuple):
    """What the present choices add up to, and working space."""

    load_mbps: Any
    users: Any
    delay_ms: Any
    arc_price: Any  # what one more ms on the arc costs all its users
    price: Any  # what one more ms costs a demand
    used_cores: Any
    needed_cores: Any  # the minimum of the services on each node
    guests: Any
    link_share: Any  # how much of the cost of waking each arc counts in this move; infinity closes it
    server_share: Any
    surcharge: Any  # one number: what the search adds to the cost of each server that is on
    free_cores: Any
    late_ms: Any
    group: Any  # the demands of the move in hand
    group_key: Any
    random: Any

    @classmethod
    def empty(cls, problem: Problem, seed: int) -> "Sums":
        arcs, nodes, demands = len(problem.network.arcs), len(problem.network.nodes), len(problem.demands)
        return cls(
            load_mbps=[0.0] * arcs,
            users=[0] * arcs,
            delay_ms=list(map(float, problem.propagation_ms)),
            arc_price=[0.0] * arcs,
            price=[0.0] * demands,
            used_cores=[0.0] * nodes,
            needed_cores=[0.0] * nodes,
            guests=[0] * nodes,
            link_share=[1.0] * arcs,
            server_share=[1.0] * nodes,
            surcharge=[0.0],
            free_cores=[0.0] * nodes,
            late_ms=[0.0] * demands,
            group=[0] * largest_group(problem),
            group_key=[0.0] * largest_group(problem),
            random=[(seed * 1_234_567 + 987_654_321) % (MODULUS - 1) + 1],
        )


class Tables(NamedTuple):
    given: Given
    router: Router
    sums: Sums
    now: Choices
    before: Choices  # what the demands of the move in hand had
    best: Choices

    @classmethod
    def of(cls, problem: Problem, seed: int) -> "Tables":
        now, before, best = (Choices.empty(problem) for _ in range(3))
        return cls(
            Given.of(problem), Router.of(problem.network), Sums.empty(problem, seed), now, before, best
        )
