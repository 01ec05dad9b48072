"""A lower bound on the objective that takes no solver."""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from optimizer.slices.cores import cores_for
from optimizer.slices.problem import Problem, processing_ms


def lower_bound(problem: Problem) -> float:
    """Each slice alone on its shortest path, and one arc out of each source or into each destination."""
    network, power, demands = problem.network, problem.power, problem.demands
    index = network.node_index
    sources = {name: row for row, name in enumerate(dict.fromkeys(demand.src for demand in demands))}
    ends = np.array([[index[tail], index[head]] for tail, head in network.arcs], dtype=np.int32).T

    def distances(lengths: list[float]) -> list[float]:
        graph = csr_array((lengths, tuple(ends)), shape=(len(index), len(index)))
        table = dijkstra(graph, indices=[index[name] for name in sources])
        return [table.item(sources[demand.src], index[demand.dst]) for demand in demands]

    hops = distances([1.0] * len(network.arcs))
    ms_per_mbps = distances([1 / capacity for capacity in problem.capacity_mbps])  # the first line of eq. 13
    arcs_on = max(len(sources), len({demand.dst for demand in demands}), *hops)
    power_w = power.link_w * arcs_on + power.server_w * (not problem.datacenters)
    violation_ms = 0.0
    for position, propagation_ms in enumerate(distances(problem.propagation_ms)):
        mbps = demands[position].mbps
        allowed_ms = problem.thresholds_ms[position] - propagation_ms - mbps * ms_per_mbps[position]
        cores = cores_for(problem.services, allowed_ms, problem.core_cost)
        power_w += power.core_w * math.fsum(cores) + power.link_w_per_mbps * mbps * hops[position]
        violation_ms += max(0.0, processing_ms(problem.services, cores) - allowed_ms)
    return power_w / problem.watts_per_ms + violation_ms
