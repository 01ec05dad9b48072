"""Graph searches that several problems share."""

import heapq
import math
from collections import deque
from collections.abc import Collection, Sequence
from itertools import pairwise

from optimizer.model import Failure, LinkKey, Network, Service, link_key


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


def unsurvivable_failures(
    network: Network, service: Service, down: Failure, via: Collection[str] = ()
) -> list[Failure]:
    """The failures that the service must outlive and cannot: they part its ends, or cut it off from `via`."""
    cuts: dict[Failure, None] = {}
    for stop in dict.fromkeys([*via, service.dst]):
        arcs = pairwise(plain_path(network, service.src, stop, down) or ())
        for failure in dict.fromkeys(f for arc in arcs for f in service.failures_at(network, link_key(*arc))):
            if service.src not in tree_towards(network, stop, down | failure):
                cuts[failure] = None
    return list(cuts)
