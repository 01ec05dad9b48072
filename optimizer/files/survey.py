"""Where a network is fragile: its bridges, and which pairs of nodes can have a survivable service."""

from collections import Counter
from math import comb

import networkx as nx

from optimizer.files.rules import parts
from optimizer.model import LinkKey, Network, link_key


def bridges(network: Network) -> list[LinkKey]:
    """The links whose failure cuts the network, sorted."""
    return sorted(link_key(*ends) for ends in nx.bridges(nx.Graph([link.key for link in network.links])))


def protectable_share(network: Network) -> float:
    """The share of node pairs that stay connected through each of the network's failures, capacity aside."""
    failures = set(network.failures)
    # A single link divides nodes only if it is a bridge, and all bridges can be tried at once.
    cuts = [
        frozenset(key for key in bridges(network) if frozenset([key]) in failures),
        *network.fail_together,
    ]
    sides: dict[str, tuple[int, ...]] = dict.fromkeys(network.node_index, ())
    for cut in cuts:
        for index, part in enumerate(parts(network, without=cut)):
            for node in part:
                sides[node] += (index,)
    pairs = comb(len(network.nodes), 2)
    return sum(comb(size, 2) for size in Counter(sides.values()).values()) / pairs if pairs else 0.0
