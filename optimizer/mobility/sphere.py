"""Points on the Earth as unit vectors, which know no date line and no pole."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from optimizer.geo import EARTH_RADIUS_KM
from optimizer.mobility.problem import Point


def vectors(points: Sequence[Point]) -> NDArray[np.float64]:
    lon, lat = np.radians(np.reshape(points, (-1, 2))).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def nearest(points: Sequence[Point], among: Sequence[Point]) -> list[int]:
    """For each point, the index of the nearest of `among`."""
    ours, theirs, step = vectors(points), vectors(among).T, max(1, 1_000_000 // len(among))
    blocks = (ours[start : start + step] @ theirs for start in range(0, len(ours), step))
    return [index for block in blocks for index in block.argmax(axis=1).tolist()]


def between(start: Point, end: Point, share: float) -> Point:
    """The point that lies this share of the way along the great circle, to about a metre.

    >>> between((170, 0), (-170, 0), 0.75)
    (-175.0, 0.0)
    """
    bearing, angle = _course(start, end)
    return travel(start, bearing, share * angle * EARTH_RADIUS_KM)


def travel(start: Point, bearing: float, km: float) -> Point:
    """Where one arrives on a great circle that starts `bearing` radians east of north."""
    lon, lat, angle = math.radians(start[0]), math.radians(start[1]), km / EARTH_RADIUS_KM
    north, east, up = (
        math.sin(angle) * math.cos(bearing),
        math.sin(angle) * math.sin(bearing),
        math.cos(angle),
    )
    outward, z = up * math.cos(lat) - north * math.sin(lat), up * math.sin(lat) + north * math.cos(lat)
    degrees_east = (math.degrees(lon + math.atan2(east, outward)) + 180) % 360 - 180
    return round(degrees_east, 5), round(math.degrees(math.atan2(z, math.hypot(outward, east))), 5)


def _course(start: Point, end: Point) -> tuple[float, float]:
    here, there, turn = math.radians(start[1]), math.radians(end[1]), math.radians(end[0] - start[0])
    east = math.cos(there) * math.sin(turn)
    north = math.cos(here) * math.sin(there) - math.sin(here) * math.cos(there) * math.cos(turn)
    up = math.sin(here) * math.sin(there) + math.cos(here) * math.cos(there) * math.cos(turn)
    return math.atan2(east, north), math.atan2(math.hypot(east, north), up)
