"""Placement and routing as one shortest path.

The graph has a copy of the network for each segment of the chain. A *run* of consecutive functions on one
server is an edge from that node's copy before the run to its copy after it. So a run pays for waking its
server once, and is closed unless all its instances fit together.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from optimizer.chains.layout import Layout
from optimizer.chains.room import Walk
from optimizer.ledger import Vector

_PER_EDGE = 1e-9
"""No weight is zero, which a sparse matrix may take for a missing edge."""
_PER_EARLY_ARC = 1e-8


class LayeredGraph:
    """For chains of one length. Edges are numbered: arcs by segment, and then servers by run."""

    def __init__(self, layout: Layout, length: int) -> None:
        self._size = size = len(layout.names)
        self._length = length
        first, end = np.triu_indices(length + 1, 1)
        positions = np.arange(length)
        self.covers = ((first[:, None] <= positions) & (positions < end[:, None])).astype(float)
        """By run and position: 1 where the run includes that function."""
        layers, nodes = np.arange(length + 1)[:, None] * size, np.arange(size)
        tails = np.concatenate([layers + layout.tail, first[:, None] * size + nodes], axis=None)
        heads = np.concatenate([layers + layout.head, end[:, None] * size + nodes], axis=None)
        self._order = np.lexsort((heads, tails))
        vertices = (length + 1) * size
        starts = np.searchsorted(tails[self._order], np.arange(vertices + 1))
        self._graph = csr_array(
            (np.ones(len(tails)), heads[self._order].astype(np.int32), starts.astype(np.int32)),
            shape=(vertices, vertices),
        )
        self._arc_between = layout.arc_between
        self._run_of = {ends: run for run, ends in enumerate(zip(first.tolist(), end.tolist(), strict=True))}
        self._arcs = len(layout.tail)
        self._first_run = (length + 1) * self._arcs
        self._delay_ms = self.edges(layout.delay_ms, np.zeros((len(first), size)))
        # Among equal walks, functions go early: that leaves the rest of the path for those that do not fit.
        self._least = np.full(len(tails), _PER_EDGE)
        self._least[: self._first_run] += _PER_EARLY_ARC * np.repeat(np.arange(length, -1, -1), self._arcs)

    def edges(self, by_arc: Vector, by_run: Vector) -> Vector:
        """A value for each edge, from one for each arc and one for each run and node."""
        return np.concatenate([*[by_arc] * (self._length + 1), by_run], axis=None)

    def crossing(self, segment: int, arc: int) -> list[int]:
        return [segment * self._arcs + arc]

    def crossings(self, arcs: list[int]) -> list[int]:
        """The edges of these arcs in every segment."""
        return [segment * self._arcs + arc for segment in range(self._length + 1) for arc in arcs]

    def runs_with(self, positions: list[int], node: int) -> list[int]:
        """The edges that put any of these functions on this node."""
        runs = np.flatnonzero(self.covers[:, positions].any(axis=1))
        return (self._first_run + runs * self._size + node).tolist()

    def runs_breaking(self, barred: np.ndarray) -> np.ndarray:
        """The edges that put a function where it is barred, which is given by position and node."""
        return self._first_run + np.flatnonzero(self.covers @ barred)

    def shortest(self, src: int, dst: int, cost: Vector, per_cost: float, per_ms: float) -> Walk | None:
        """The walk of least weighted cost and delay. An infinite cost closes an edge."""
        weights = cost * max(per_cost, _PER_EDGE) + self._least
        if per_ms:
            weights += per_ms * self._delay_ms
        self._graph.data = weights[self._order]
        distances, before = dijkstra(self._graph, indices=src, return_predecessors=True)
        vertex = self._length * self._size + dst
        if distances[vertex] == np.inf:
            return None
        segments: list[list[int]] = [[] for _ in range(self._length + 1)]
        servers, total, delay_ms = [0] * self._length, 0.0, 0.0
        layer, node = self._length, dst
        while vertex != src:
            vertex = before.item(vertex)
            earlier_layer, earlier_node = divmod(vertex, self._size)
            if earlier_layer == layer:
                arc = self._arc_between[earlier_node, node]
                segments[layer].insert(0, arc)
                edge = layer * self._arcs + arc
                delay_ms += self._delay_ms.item(edge)
            else:
                servers[earlier_layer:layer] = [node] * (layer - earlier_layer)
                edge = self._first_run + self._run_of[earlier_layer, layer] * self._size + node
            total += cost.item(edge)
            layer, node = earlier_layer, earlier_node
        return Walk(segments, servers, total, delay_ms)
