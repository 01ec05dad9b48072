"""Seeded stand-ins for what the paper does not publish: its flights and its ground stations."""

import math
import random
from collections.abc import Mapping, Sequence
from itertools import permutations

from optimizer.errors import InputError
from optimizer.geo import great_circle_km
from optimizer.mobility.airports import AIRPORTS
from optimizer.mobility.problem import Point, Site, User
from optimizer.mobility.sphere import between, nearest, travel, vectors

SPEED_KM_PER_MIN = 12.5
"""750 km/h from gate to gate."""
_AIRPORT_WITHIN_KM = 1000.0
_STATION_WITHIN_KM = 350.0
_MOST_ENDS = 200


def flight_ends(nodes: Mapping[str, Point]) -> dict[str, Point]:
    """The airports near the network or, outside Europe, its own cities."""
    points = list(nodes.values())
    closest = nearest(list(AIRPORTS.values()), points)
    near = {
        code: place
        for (code, place), index in zip(AIRPORTS.items(), closest, strict=True)
        if great_circle_km(*place, *points[index]) <= _AIRPORT_WITHIN_KM
    }
    return near if len(near) >= 2 else dict(list(nodes.items())[:: math.ceil(len(nodes) / _MOST_ENDS)])


def draw_routes(
    ends: Mapping[str, Point], count: int, minutes: float, seed: int | str
) -> list[tuple[str, str]]:
    """Pairs of ends that lie about `minutes` of flight apart, or as near to that as there are any."""
    wanted_km = SPEED_KM_PER_MIN * minutes
    misfit = {(a, b): abs(great_circle_km(*ends[a], *ends[b]) - wanted_km) for a, b in permutations(ends, 2)}
    if not misfit:
        raise InputError("synthetic flights need two nodes with lon and lat")
    allowed_km = max(0.25 * wanted_km, sorted(misfit.values())[len(misfit) // 10])
    fitting = [pair for pair, km in misfit.items() if km <= allowed_km]
    return random.Random(f"flights {seed}").choices(fitting, k=count)


def fly(routes: Sequence[tuple[str, str]], ends: Mapping[str, Point], slots: int) -> list[User]:
    """Great-circle flights that take off in the first slot and land in the last."""
    shares = [slot / max(1, slots - 1) for slot in range(slots)]
    tracks = {(a, b): tuple(between(ends[a], ends[b], share) for share in shares) for a, b in set(routes)}
    return [
        User(id=f"F{number} {a[:40]}-{b[:40]}", first_slot=0, positions=tracks[a, b])
        for number, (a, b) in enumerate(routes, 1)
    ]


def scatter_stations(nodes: Sequence[Point], count: int, seed: int) -> list[Site]:
    """Sites around the nodes. Each is the best of a few draws: the one farthest from those before it."""
    draw = random.Random(f"stations {seed}")
    points = [
        travel(draw.choice(nodes), draw.uniform(0, math.tau), _STATION_WITHIN_KM * math.sqrt(draw.random()))
        for _ in range(4 * count)
    ]
    directions, chosen = vectors(points), [0][:count]
    for first in range(4, len(points), 4):
        closeness = (directions[first : first + 4] @ directions[chosen].T).max(axis=1)
        chosen.append(first + int(closeness.argmin()))
    return [Site(name=f"GS{n}", lon=points[at][0], lat=points[at][1]) for n, at in enumerate(chosen, 1)]


def congested_slots(station: str, slots: int, probability: float, seed: int | str) -> tuple[int, ...]:
    """A longer horizon leaves the earlier slots as they were."""
    draw = random.Random(f"congestion {seed} {station}")
    return tuple(slot for slot in range(slots) if draw.random() < probability)


def spread_out(nodes: Mapping[str, Point], count: int) -> list[str]:
    """The most central node, and then each time the one that is farthest from those chosen."""
    names, directions = list(nodes), vectors(list(nodes.values()))
    chosen = [int((directions @ directions.sum(axis=0)).argmax())]
    for _ in range(min(count, len(names)) - 1):
        chosen.append(int((directions @ directions[chosen].T).max(axis=1).argmin()))
    return [names[index] for index in dict.fromkeys(chosen)]
