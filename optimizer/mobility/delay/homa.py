"""Homa (Algorithm 5): each user in turn takes its best sequence of data centres.

The paper's auxiliary graph has a layer for each slot, so one pass over the layers finds its shortest path.
"""

import math
from collections.abc import Sequence
from operator import add

from optimizer.mobility.delay.room import Room, Trip, trips_of
from optimizer.mobility.instance import Instance, Schedule


def homa(instance: Instance) -> Schedule:
    room = Room(instance)
    for trip in trips_of(instance):
        serve_best(room, trip)
    return room.schedule


def serve_best(room: Room, trip: Trip, tolls_ms: Sequence[Sequence[float]] = ()) -> None:
    """Raises NoneFound. `tolls_ms` are added to the delays, by slot of the trip and data centre."""
    offers = [room.offers_ms(trip, slot) for slot in trip.slots]
    if tolls_ms:
        offers = [list(map(add, *pair)) for pair in zip(offers, tolls_ms, strict=True)]
    total_ms, datacenters = best_sequence(offers, room.instance.reconfiguration_ms, trip.home)
    if total_ms == math.inf:
        least = [min(delays_ms) for delays_ms in offers]
        raise room.stuck(trip, trip.slots[least.index(max(least))])
    room.serve(trip, datacenters)


def best_sequence(
    offers_ms: Sequence[Sequence[float]], reconfiguration_ms: Sequence[Sequence[float]], home: int | None
) -> tuple[float, list[int]]:
    """The least total delay, and a data centre for each slot. On a tie the user stays where it is.

    >>> best_sequence([[1, 5], [4, 3], [9, 1]], [[0, 2], [2, 0]], None)
    (7, [0, 1, 1])
    """
    ahead = [list(offers_ms[-1])]
    for offers in reversed(offers_ms[:-1]):
        later = ahead[-1]
        ahead.append(
            [ms + min(map(add, moves, later)) for ms, moves in zip(offers, reconfiguration_ms, strict=True)]
        )
    chosen, least_ms = [], []
    for layer in reversed(ahead):
        totals = layer if home is None else list(map(add, reconfiguration_ms[home], layer))
        least_ms.append(min(totals))
        if home is None or totals[home] > least_ms[-1] + 1e-9:
            home = totals.index(least_ms[-1])
        chosen.append(home)
    return least_ms[0], chosen
