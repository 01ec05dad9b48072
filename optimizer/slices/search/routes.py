"""Kernel: the cheapest simple path that passes a host.

The problem is NP-hard. Distances that allow repeated nodes guide a best-first search over simple paths, which
extends only a few paths from any one node.
"""

from math import inf
from typing import Any, NamedTuple

from optimizer.model import Network

FEW_PATHS = 4
MANY_PATHS = 48
"""How many paths are extended from a node: at first, and if that leads nowhere."""


class Router(NamedTuple):
    """The caller fills `arc_cost` and `host_cost`, where infinity forbids, and reads `found`.

    A stop is a node before a host has been passed (its number), or after (its number plus that of nodes).
    """

    first: Any  # where each node's arcs begin in `leaving`
    leaving: Any
    head: Any
    arc_cost: Any
    host_cost: Any
    found: Any
    to_go: Any
    extended: Any
    on_path: Any
    heap_key: Any
    heap_item: Any
    label_stop: Any
    label_arc: Any
    label_parent: Any
    label_cost: Any

    @classmethod
    def of(cls, network: Network) -> "Router":
        nodes, arcs = len(network.nodes), len(network.arcs)
        first, leaving = [0], []
        for out in network.arcs_from.values():
            leaving += [arc for _, arc in out]
            first.append(len(leaving))
        labels = MANY_PATHS * (2 * arcs + nodes) + 2
        return cls(
            first=first,
            leaving=leaving,
            head=[network.node_index[head] for _, head in network.arcs],
            arc_cost=[0.0] * arcs,
            host_cost=[0.0] * nodes,
            found=[0] * nodes,
            to_go=[0.0] * (2 * nodes),
            extended=[0] * (2 * nodes),
            on_path=[0] * nodes,
            heap_key=[0.0] * labels,
            heap_item=[0] * labels,
            label_stop=[0] * labels,
            label_arc=[0] * labels,
            label_parent=[0] * labels,
            label_cost=[0.0] * labels,
        )


def find_route(router: Router, src: int, dst: int) -> int:
    """Write the path's arcs to `router.found` and return their number, or 0 if none was found."""
    _distances(router, src, dst)
    hops, width = 0, FEW_PATHS
    while hops == 0 and width <= MANY_PATHS and router.to_go[src] < inf:
        hops = _best_first(router, src, dst, width)
        width *= MANY_PATHS // FEW_PATHS
    return hops


def _distances(router: Router, src: int, dst: int) -> None:
    """Dijkstra backwards from dst, for the stops after a host and then for those before."""
    to_go, keys, items = router.to_go, router.heap_key, router.heap_item
    first, leaving, head, arc_cost = router.first, router.leaving, router.head, router.arc_cost
    nodes = len(router.host_cost)
    for offset in (nodes, 0):
        size = 0
        for node in range(nodes):
            cost = 0.0 if node == dst else inf
            if not offset:
                cost = to_go[nodes + node] + router.host_cost[node]
            to_go[offset + node] = cost
            if cost < inf:
                size = _push(keys, items, size, cost, node)
        while size:
            cost, node = keys[0], items[0]
            size = _pop(keys, items, size)
            if cost > to_go[offset + node] or node == src:
                continue
            for place in range(first[node], first[node + 1]):
                before = head[leaving[place]]
                total = cost + arc_cost[leaving[place] ^ 1]
                if total < to_go[offset + before] and before != dst:
                    to_go[offset + before] = total
                    size = _push(keys, items, size, total, before)


def _best_first(router: Router, src: int, dst: int, width: int) -> int:
    keys, items, on_path, extended = router.heap_key, router.heap_item, router.on_path, router.extended
    stops, parents, to_go = router.label_stop, router.label_parent, router.to_go
    nodes = len(on_path)
    for node in range(nodes):
        on_path[node], extended[node], extended[nodes + node] = -1, 0, 0
    stops[0], parents[0], router.label_arc[0], router.label_cost[0] = src, -1, -1, 0.0
    keys[0], items[0] = 0.0, 0
    size = labels = 1
    while size:
        label = items[0]
        size = _pop(keys, items, size)
        stop = stops[label]
        if stop == nodes + dst:
            return _read_path(router, label)
        if extended[stop] == width:
            continue
        extended[stop] += 1
        step = label
        while step >= 0:
            on_path[stops[step] - nodes if stops[step] >= nodes else stops[step]] = label
            step = parents[step]
        offset = nodes if stop >= nodes else 0
        node = stop - offset
        # One place past the node's last arc stands for using it as the host.
        for place in range(router.first[node], router.first[node + 1] + (offset == 0)):
            if place == router.first[node + 1]:
                arc, onward, cost = -1, nodes + node, router.host_cost[node]
            else:
                arc = router.leaving[place]
                onward, cost = offset + router.head[arc], router.arc_cost[arc]
                if node == dst or on_path[onward - offset] == label:
                    continue
            cost += router.label_cost[label]
            if cost + to_go[onward] < inf and extended[onward] < width:
                stops[labels], parents[labels] = onward, label
                router.label_arc[labels], router.label_cost[labels] = arc, cost
                size = _push(keys, items, size, cost + to_go[onward], labels)
                labels += 1
    return 0


def _read_path(router: Router, last: int) -> int:
    hops, label = 0, last
    while label >= 0:
        hops += router.label_arc[label] >= 0
        label = router.label_parent[label]
    hop, label = hops, last
    while label >= 0:
        if router.label_arc[label] >= 0:
            hop -= 1
            router.found[hop] = router.label_arc[label]
        label = router.label_parent[label]
    return hops


def _push(keys: Any, items: Any, size: int, key: float, item: int) -> int:
    """Add to a binary heap, and return its new size. (`heapq` would allocate.)"""
    place = size
    while place and keys[(place - 1) >> 1] > key:
        above = (place - 1) >> 1
        keys[place], items[place] = keys[above], items[above]
        place = above
    keys[place], items[place] = key, item
    return size + 1


def _pop(keys: Any, items: Any, size: int) -> int:
    size -= 1
    key, item, place, below = keys[size], items[size], 0, 1
    while below < size:
        if below + 1 < size and keys[below + 1] < keys[below]:
            below += 1
        if keys[below] >= key:
            break
        keys[place], items[place] = keys[below], items[below]
        place, below = below, 2 * below + 1
    keys[place], items[place] = key, item
    return size
