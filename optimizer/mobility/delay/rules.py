"""Rules that choose a data centre slot by slot, without looking ahead (section 5.6.1)."""

import math
from collections.abc import Callable
from functools import partial
from operator import add

from optimizer.mobility.delay.room import Room, Trip, trips_of
from optimizer.mobility.instance import SLACK, Instance, Schedule

Rule = Callable[[Room, Trip, int, int | None, list[float]], int]
"""Given the slot, the present data centre and the routing delay to each, it names one of finite delay."""


def follow(instance: Instance, rule: Rule) -> Schedule:
    room = Room(instance)
    for trip in trips_of(instance):
        home, chosen = trip.home, []
        for slot in trip.slots:
            offers_ms = room.offers_ms(trip, slot)
            if home is not None:
                moves_ms = instance.reconfiguration_ms[home]
                offers_ms = [
                    ms if move < math.inf else move for ms, move in zip(offers_ms, moves_ms, strict=True)
                ]
            if min(offers_ms) == math.inf:
                raise room.stuck(trip, slot)
            home = rule(room, trip, slot, home, offers_ms)
            chosen.append(home)
        room.serve(trip, chosen)
    return room.schedule


def minimize_delay(room: Room, trip: Trip, slot: int, home: int | None, offers_ms: list[float]) -> int:
    """MD: the nearest, whatever the move takes."""
    return _least(offers_ms, home)


def greedy(room: Room, trip: Trip, slot: int, home: int | None, offers_ms: list[float]) -> int:
    """The least routing and reconfiguration delay in this slot."""
    moves_ms = [0.0] * len(offers_ms) if home is None else room.instance.reconfiguration_ms[home]
    return _least(list(map(add, offers_ms, moves_ms)), home)


def maintain_connection(room: Room, trip: Trip, slot: int, home: int | None, offers_ms: list[float]) -> int:
    """MC: the nearest that has room for the whole trip. The user moves only if there was none."""
    if home is not None and offers_ms[home] < math.inf:
        return home
    rest = [room.datacenters_mbps[later] for later in range(slot, trip.slots.stop)]
    lacking = [any(left[j] < trip.mbps - SLACK for left in rest) for j in range(len(offers_ms))]
    return min((lacking[j], ms, j) for j, ms in enumerate(offers_ms) if ms < math.inf)[2]


def threshold_based(threshold_ms: float) -> Rule:
    """TBR: above the threshold, move to the farthest data centre that is within it, if there is one."""
    return partial(_beyond, threshold_ms)


def _beyond(
    limit_ms: float, room: Room, trip: Trip, slot: int, home: int | None, offers_ms: list[float]
) -> int:
    if home is None or offers_ms[home] == math.inf:
        return _least(offers_ms, None)
    within = [ms for ms in offers_ms if ms <= limit_ms]
    return offers_ms.index(max(within)) if within and offers_ms[home] > limit_ms else home


def _least(delays_ms: list[float], home: int | None) -> int:
    least = min(delays_ms)
    return home if home is not None and delays_ms[home] <= least + SLACK else delays_ms.index(least)
