"""Drawing a network on Matplotlib axes."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import networkx as nx
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from optimizer.model import LinkKey, Network

Positions = Mapping[str, tuple[float, float]]
NODE_COLOUR = "#1f4e79"
LINK_COLOUR = "#8a97a3"
_MOST_LABELS = 120


def layout(network: Network, given: Positions | None = None) -> dict[str, tuple[float, float]]:
    """A point for every node: from `given`, else from its coordinates, else from a repeatable layout.

    Where most nodes have a point, each of the others goes beside its neighbours.
    """
    points = dict(given or _coordinates(network))
    if 2 * len(points) <= len(network.nodes) or len(set(points.values())) < 2:
        return _arranged(network)
    xs, ys = zip(*points.values(), strict=True)
    step = 0.04 * max(max(xs) - min(xs), max(ys) - min(ys))
    waiting = [node.name for node in network.nodes if node.name not in points]
    while waiting:
        before = len(points)
        for name in waiting:
            if near := [points[other] for other, _ in network.arcs_from[name] if other in points]:
                turn = 2.4 * len(points)  # The golden angle keeps nodes with the same neighbours apart.
                x, y = map(fmean, zip(*near, strict=True))
                points[name] = (x + step * math.cos(turn), y + step * math.sin(turn))
        if len(points) == before:
            points[waiting[0]] = (
                min(xs) + step * (len(waiting) % 25),
                min(ys) - step * (2 + len(waiting) // 25),
            )
        waiting = [name for name in waiting if name not in points]
    return points


def draw_network(
    axes: Axes,
    network: Network,
    positions: Positions | None = None,
    *,
    link_colours: Mapping[LinkKey, Any] | None = None,
    link_widths: Mapping[LinkKey, float] | None = None,
    node_colours: Mapping[str, Any] | None = None,
) -> dict[str, tuple[float, float]]:
    """Draw nodes, links and names, and return each node's point, for drawing more on top.

    The mappings need hold only what differs from the rest. Names are left out where they could not be read.
    """
    points = layout(network, positions)
    few = len(points) <= _MOST_LABELS
    keys = [link.key for link in network.links]
    lines = LineCollection(
        [(points[a], points[b]) for a, b in keys],
        colors=[(link_colours or {}).get(key, LINK_COLOUR) for key in keys],
        linewidths=[(link_widths or {}).get(key, 1.4 if few else 0.7) for key in keys],
        zorder=1,
    )
    axes.add_collection(lines)
    xs, ys = zip(*points.values(), strict=True)
    colours = [(node_colours or {}).get(name, NODE_COLOUR) for name in points]
    axes.scatter(xs, ys, s=36 if few else 6, c=colours, zorder=2)
    for name, point in points.items() if few else ():
        axes.annotate(name, point, xytext=(4, 4), textcoords="offset points", fontsize=7, parse_math=False)
    on_map = not positions and 2 * len(_coordinates(network)) > len(points)
    axes.set_aspect(1 / max(0.3, math.cos(math.radians(fmean(ys)))) if on_map else 1, adjustable="datalim")
    axes.margins(0.08)
    axes.set_axis_off()
    return points


def _coordinates(network: Network) -> dict[str, tuple[float, float]]:
    return {n.name: (n.lon, n.lat) for n in network.nodes if n.lon is not None and n.lat is not None}


def _arranged(network: Network) -> dict[str, tuple[float, float]]:
    graph = nx.Graph()
    graph.add_nodes_from(network.node_index)
    graph.add_edges_from(link.key for link in network.links)
    if 2 < len(graph) <= 200 and nx.is_connected(graph):
        found = nx.kamada_kawai_layout(graph)
    elif len(graph) <= 2000:
        found = nx.spring_layout(graph, seed=1)
    else:  # Force layouts take quadratic time.
        found = nx.circular_layout(list(nx.dfs_preorder_nodes(graph)))
    return {name: (float(x), float(y)) for name, (x, y) in found.items()}
