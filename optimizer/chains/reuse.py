"""The shortcut of policy `default`: a walk that wakes nothing and starts nothing, as most chains can have."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from optimizer.chains.costs import W_PER_HOP, W_PER_MS, loose_fit_w
from optimizer.chains.layout import Layout
from optimizer.chains.room import Room, Walk
from optimizer.ledger import EPSILON, Vector


class Reuse:
    """Keeps the shortest paths over links that are awake and have room, since that set seldom changes."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._paths_over = lru_cache(maxsize=4)(self._shortest_paths)

    def walk(self, room: Room) -> Walk | None:
        """A walk through running instances, chosen greedily. The caller checks it as a whole."""
        layout, mbps = self._layout, room.service.mbps - EPSILON
        if not (room.switch_awake[room.src] and room.switch_awake[room.dst]):
            return None
        spare_mbps = room.instances * layout.instance_mbps - room.load_mbps
        fits = np.where(spare_mbps < mbps, np.inf, loose_fit_w(room, spare_mbps))[room.chain]
        if fits.min(axis=1).max() == np.inf:
            return None
        distances, before = self._paths_over((room.arc_awake & (room.free_mbps >= mbps)).tobytes())
        stops = [room.src]
        for cost in fits + distances[:, room.dst]:
            cost += distances[stops[-1]]
            stops.append(int(cost.argmin()))
            if cost[stops[-1]] == np.inf:
                return None
        segments, delay_ms = [], 0.0
        for start, node in pairwise([*stops, room.dst]):
            arcs = []
            while node != start:
                node, head = before.item(start, node), node
                arcs.append(layout.arc_between[node, head])
                delay_ms += layout.delay_ms.item(arcs[-1])
            segments.append(arcs[::-1])
        return Walk(segments, stops[1:], 0.0, delay_ms)

    def _shortest_paths(self, open_arcs: bytes) -> tuple[Vector, np.ndarray]:
        layout, arcs = self._layout, np.frombuffer(open_arcs, dtype=bool)
        ends = layout.tail[arcs].astype(np.int32), layout.head[arcs].astype(np.int32)
        costs = W_PER_MS * layout.delay_ms[arcs] + W_PER_HOP
        return dijkstra(csr_array((costs, ends), shape=(len(layout.names),) * 2), return_predecessors=True)
