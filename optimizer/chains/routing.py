"""Cheap walks within a delay bound: LARAC, and LARAC-SN for walks through given servers (Section 2.5.2)."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from optimizer.chains.room import Room, Walk
from optimizer.ledger import EPSILON, Vector
from optimizer.paths import cheapest_path

Search = Callable[[float, float], Walk | None]
"""Gives the walk that minimises the first number times its cost plus the second times its delay."""
_MOST_ROUNDS = 12


def larac(search: Search, budget_ms: float) -> Walk | None:
    """A cheap walk within the budget. If none keeps it, the quickest walk; None if there is no walk at all.

    Delay gets a price, which is moved until no walk beats both the late and the timely candidate (eq. 2.20).
    """
    late = search(1.0, 0.0)
    if late is None or late.delay_ms <= budget_ms:
        return late
    timely = search(0.0, 1.0)
    if timely is None or timely.delay_ms > budget_ms:
        return timely or late
    for _ in range(_MOST_ROUNDS):
        price = (timely.cost - late.cost) / (late.delay_ms - timely.delay_ms)
        walk = search(1.0, price) if price > 0 else None
        if walk is None or walk.cost + price * walk.delay_ms >= late.cost + price * late.delay_ms - 1e-6:
            break
        if walk.delay_ms <= budget_ms:
            timely = walk
        else:
            late = walk
    return timely


def through(
    room: Room,
    stops: Sequence[int],
    free_mbps: Vector,
    cost: Vector,
    reprice: Callable[[list[float], Sequence[int]], None] | None = None,
) -> Search:
    """A search for walks that visit the stops in order, one segment after another.

    Each segment takes its bandwidth before the next is sought, and `reprice` may lower the costs in place for
    the arcs that it woke. So a walk that needs an early segment to leave room for a later one is missed.
    """
    layout, mbps = room.layout, room.service.mbps
    network, delays = layout.network, layout.delay_ms.tolist()
    lengths = np.where(free_mbps + EPSILON < mbps, math.inf, 0.0).tolist()

    def search(per_cost: float, per_ms: float) -> Walk | None:
        left_mbps, costs, closed = free_mbps.tolist(), cost.tolist(), list(lengths)
        segments, total, delay_ms = [], 0.0, 0.0
        for start, end in pairwise(stops):
            arcs: list[int] = []
            if start != end:
                weights = [
                    per_cost * c + per_ms * d + shut for c, d, shut in zip(costs, delays, closed, strict=True)
                ]
                path = cheapest_path(network, layout.names[start], layout.names[end], weights)
                if path is None:
                    return None
                arcs = [network.arc_index[arc] for arc in pairwise(path)]
                for arc in arcs:
                    total, delay_ms = total + costs[arc], delay_ms + delays[arc]
                    left_mbps[arc] -= mbps
                    if left_mbps[arc] + EPSILON < mbps:
                        closed[arc] = math.inf
                if reprice:
                    reprice(costs, arcs)
            segments.append(arcs)
        return Walk(segments, stops[1:-1], total, delay_ms)

    return search


def quickest(room: Room, stops: Sequence[int]) -> Walk | None:
    """The walk of least delay through the stops, over links with room."""
    return through(room, stops, room.free_mbps, room.layout.delay_ms)(0.0, 1.0)
