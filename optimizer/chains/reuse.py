"""The shortcut of policy `default`: a walk through instances that run already, as most chains can have."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from optimizer.chains.costs import SERVER_WEIGHT, arc_costs, loose_fit_w
from optimizer.chains.layout import Layout
from optimizer.chains.room import Room, Walk
from optimizer.ledger import EPSILON, Vector


class Reuse:
    """Keeps the cheapest paths from the switches that are awake, since the arcs' costs seldom change."""

    def __init__(self, layout: Layout) -> None:
        self._layout, size = layout, len(layout.names)
        self._order = np.lexsort((layout.head, layout.tail))
        starts = np.searchsorted(layout.tail[self._order], np.arange(size + 1)).astype(np.int32)
        heads = layout.head[self._order].astype(np.int32)
        self._graph = csr_array((np.ones(len(heads)), heads, starts), shape=(size, size))
        self._paths = lru_cache(maxsize=4)(self._cheapest_paths)

    def walk(self, room: Room) -> Walk | None:
        """A greedy choice, unless reaching it wakes so much that new instances might be cheaper.

        The caller checks the walk as a whole.
        """
        layout, mbps = self._layout, room.service.mbps - EPSILON
        spare_mbps = room.instances * layout.instance_mbps - room.load_mbps
        fits = np.where(spare_mbps < mbps, np.inf, loose_fit_w(room, spare_mbps))[room.chain]
        if fits.min(axis=1).max() == np.inf:
            return None
        costs = np.where(room.free_mbps < mbps, np.inf, arc_costs(room))
        distances, before, row_of = self._paths(costs.tobytes(), room.switch_awake.tobytes())
        stops = [room.src]
        for cost in fits + distances[row_of, room.dst]:
            cost += distances[row_of[stops[-1]]]
            stops.append(int(cost.argmin()))
            if cost[stops[-1]] == np.inf:
                return None
        segments, total, delay_ms = [], 0.0, 0.0
        for start, node in pairwise([*stops, room.dst]):
            arcs, row = [], row_of.item(start)
            total += distances.item(row, node)
            while node != start:
                node, head = before.item(row, node), node
                arcs.append(layout.arc_between[node, head])
                delay_ms += layout.delay_ms.item(arcs[-1])
            segments.append(arcs[::-1])
        too_dear = total > SERVER_WEIGHT * layout.power.server_w
        return None if too_dear else Walk(segments, stops[1:], total, delay_ms)

    def _cheapest_paths(self, costs: bytes, awake: bytes) -> tuple[Vector, np.ndarray, np.ndarray]:
        """Distances and predecessors by row and node, and the row of each switch that is awake."""
        self._graph.data = np.frombuffer(costs)[self._order]
        sources = np.frombuffer(awake, dtype=bool)
        distances, before = dijkstra(self._graph, indices=np.flatnonzero(sources), return_predecessors=True)
        return distances, before, np.cumsum(sources) - 1
