"""A network and its catalogue as arrays, with what follows from them alone."""

from functools import cached_property

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from optimizer.ledger import Vector
from optimizer.model import Network

_MOST_SOURCES = 64
"""On a larger network, betweenness is estimated from this many nodes: in full it would take seconds."""


class Layout:
    """Nodes and arcs keep the network's order, and functions the catalogue's. Resource 0 is cores."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.power = network.catalogue.power
        self.names = [node.name for node in network.nodes]
        self.tail = np.array([network.node_index[tail] for tail, _ in network.arcs], dtype=np.intp)
        self.head = np.array([network.node_index[head] for _, head in network.arcs], dtype=np.intp)
        self.arc_between = {
            ends: arc for arc, ends in enumerate(zip(self.tail.tolist(), self.head.tolist(), strict=True))
        }
        self.delay_ms: Vector = np.repeat([float(link.delay_ms) for link in network.links], 2)

        functions = network.catalogue.functions
        others = sorted({resource for function in functions.values() for resource in function.resources})
        self.resources = ["cores", *others]
        self.function_index = {name: index for index, name in enumerate(functions)}
        self.instance_mbps = np.array([function.mbps for function in functions.values()]).reshape(-1, 1)
        needs = [[f.cores, *(f.resources.get(name, 0.0) for name in others)] for f in functions.values()]
        self.needs = np.array(needs, dtype=float).reshape(-1, len(self.resources)).T
        """What one instance takes, by resource and function."""
        offers = [[n.cores, *(n.resources.get(name, 0.0) for name in others)] for n in network.nodes]
        self.offers = np.array(offers, dtype=float).T
        """What a server has, by resource and node."""
        self.has_server = self.offers[0] > 0
        self.site_index = {
            (node, name): row * len(self.names) + column
            for row, name in enumerate(functions)
            for column, node in enumerate(self.names)
        }
        self._centralities: dict[str, Vector] = {}

    @cached_property
    def least_delay_ms(self) -> Vector:
        """Between each two nodes, with every link up and empty."""
        size = len(self.names)
        ends = (self.tail.astype(np.int32), self.head.astype(np.int32))
        return dijkstra(csr_array((self.delay_ms, ends), shape=(size, size)))

    def centrality(self, measure: str) -> Vector:
        """Each node's `betweenness`, `closeness` or `katz` centrality by hops, scaled to between 0 and 1."""
        if measure not in self._centralities:
            graph = nx.empty_graph(len(self.names))
            graph.add_edges_from(self.arc_between)
            if measure == "katz":  # it converges below 1 / the largest eigenvalue, which the degree bounds
                scores = nx.katz_centrality_numpy(graph, alpha=1 / (1 + max(dict(graph.degree).values())))
            elif measure == "betweenness":
                sample = _MOST_SOURCES if len(graph) > _MOST_SOURCES else None
                scores = nx.betweenness_centrality(graph, k=sample, seed=0)
            else:
                scores = nx.closeness_centrality(graph)
            values = np.array([scores[node] for node in graph]).round(12)
            self._centralities[measure] = (values - values.min()) / (np.ptp(values) or 1.0)
        return self._centralities[measure]
