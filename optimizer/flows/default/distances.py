"""Path searches that stay quick on networks of many hundred nodes."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from optimizer.ledger import Vector
from optimizer.model import Arc, Network
from optimizer.paths import cheapest_path

LARGE_ARCS = 500
"""From here on SciPy's search repays its set-up."""


def cheapest(network: Network, src: str, dst: str, cost: Vector) -> tuple[str, ...] | None:
    """The path of least cost, and among those a short one. An infinite cost closes an arc."""
    if len(cost) < LARGE_ARCS:
        return cheapest_path(network, src, dst, cost.tolist())
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    names, index, order, heads, starts = _layout(network.arcs)
    if src not in index or dst not in index:
        return None
    graph = csr_matrix((cost[order] + 1e-9, heads, starts), shape=(len(names), len(names)))
    distance, previous = dijkstra(graph, indices=index[src], return_predecessors=True)
    if np.isinf(distance[index[dst]]):
        return None
    path = [index[dst]]
    while path[-1] != index[src]:
        path.append(previous[path[-1]])
    return tuple(names[node] for node in reversed(path))


class TollBounds:
    """The least toll between any two nodes, where few arcs have one.

    Nodes that toll-free links join count as one region, so the table of distances is small.
    """

    def __init__(self, network: Network, tolls: Vector) -> None:
        tolled = {arc ^ side for arc in np.flatnonzero(tolls).tolist() for side in (0, 1)}
        self._region: dict[str, int] = {}
        regions = 0
        for start in network.arcs_from:
            if start not in self._region:
                self._region[start], stack = regions, [start]
                while stack:
                    for neighbour, arc in network.arcs_from[stack.pop()]:
                        if neighbour not in self._region and arc not in tolled:
                            self._region[neighbour] = regions
                            stack.append(neighbour)
                regions += 1
        self._least = np.full((regions, regions), np.inf)
        np.fill_diagonal(self._least, 0.0)
        for arc in tolled:
            tail, head = (self._region[node] for node in network.arcs[arc])
            self._least[tail, head] = min(self._least[tail, head], tolls[arc])
        for via in range(regions):
            np.minimum(self._least, self._least[:, via, None] + self._least[via], out=self._least)

    def least(self, src: str, dst: str) -> float:
        return float(self._least[self._region[src], self._region[dst]])


Indices = NDArray[np.int32]


@lru_cache(maxsize=4)
def _layout(arcs: tuple[Arc, ...]) -> tuple[list[str], dict[str, int], Indices, Indices, Indices]:
    """The nodes' names and numbers, and the arcs' order, heads and row starts in a sparse matrix."""
    names = list(dict.fromkeys(tail for tail, _ in arcs))
    index = {name: number for number, name in enumerate(names)}
    tails, heads = np.array([(index[tail], index[head]) for tail, head in arcs], dtype=np.int32).T
    order = np.lexsort((heads, tails)).astype(np.int32)
    starts = np.searchsorted(tails[order], np.arange(len(names) + 1)).astype(np.int32)
    return names, index, order, heads[order], starts
