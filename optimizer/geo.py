"""Distances on the Earth, and the delay of fibre."""

from math import asin, cos, radians, sin, sqrt

EARTH_RADIUS_KM = 6371.0088
FIBRE_KM_PER_MS = 200.0
"""Light in glass travels at two thirds of its speed in a vacuum."""


def great_circle_km(lon_a: float, lat_a: float, lon_b: float, lat_b: float) -> float:
    """The distance between two points given in degrees, on a sphere: within 0.6% of the true one.

    >>> round(great_circle_km(0, 0, 90, 0))
    10008
    """
    north, east = radians(lat_b - lat_a), radians(lon_b - lon_a)
    haversine = sin(north / 2) ** 2 + cos(radians(lat_a)) * cos(radians(lat_b)) * sin(east / 2) ** 2
    return 2 * EARTH_RADIUS_KM * asin(min(1.0, sqrt(haversine)))
