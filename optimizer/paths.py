"""Graph searches that several problems share."""

import heapq
import math
from collections import deque
from collections.abc import Collection, Sequence
from itertools import pairwise

from optimizer.model import Failure, LinkKey, Network, link_key


def cheapest_path(network: Network, src: str, dst: str, cost: Sequence[float]) -> tuple[str, ...] | None:
    """The path of least cost, given a cost of at least 0 for each arc. An infinite cost closes an arc.

    Among equal costs the fewest hops win. A list is several times quicker here than an array.
    """
    best = {src: (0.0, 0)}
    previous: dict[str, str] = {}
    queue = [(0.0, 0, src)]
    while queue:
        total, hops, node = heapq.heappop(queue)
        if node == dst:
            path = [dst]
            while path[-1] != src:
                path.append(previous[path[-1]])
            return tuple(reversed(path))
        if (total, hops) > best[node]:
            continue
        for neighbour, arc in network.arcs_from[node]:
            label = (total + cost[arc], hops + 1)
            if label < best.get(neighbour, (math.inf, 0)):
                best[neighbour], previous[neighbour] = label, node
                heapq.heappush(queue, (*label, neighbour))
    return None


def tree_towards(network: Network, dst: str, down: Collection[LinkKey] = ()) -> dict[str, tuple[str, int]]:
    """For each node that can reach `dst`, its next hop and its distance in hops.

    Traffic without a reservation follows this tree, in simulation and on the switches alike.
    """
    tree = {dst: (dst, 0)}
    queue = deque([dst])
    while queue:
        node = queue.popleft()
        for neighbour, _ in network.arcs_from[node]:
            if neighbour not in tree and not (down and link_key(node, neighbour) in down):
                tree[neighbour] = (node, tree[node][1] + 1)
                queue.append(neighbour)
    return tree


def plain_path(
    network: Network, src: str, dst: str, down: Collection[LinkKey] = ()
) -> tuple[str, ...] | None:
    """The path of traffic without a reservation, or None if the nodes are not connected."""
    tree = tree_towards(network, dst, down)
    if src not in tree:
        return None
    path = [src]
    while path[-1] != dst:
        path.append(tree[path[-1]][0])
    return tuple(path)


def separating_failures(network: Network, src: str, dst: str, down: Failure = frozenset()) -> list[Failure]:
    """The failures that leave no path between two connected nodes: bridges, and groups that form a cut."""
    path = plain_path(network, src, dst, down) or ()
    links = [link_key(a, b) for a, b in pairwise(path)]
    suspects = dict.fromkeys(failure for link in links for failure in network.failures_with[link])
    return [failure for failure in suspects if src not in tree_towards(network, dst, down | failure)]
