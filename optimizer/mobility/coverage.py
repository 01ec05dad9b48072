"""How each user can reach the core in each slot."""

from collections import defaultdict
from typing import NamedTuple

from optimizer.errors import InputError
from optimizer.geo import FIBRE_KM_PER_MS, great_circle_km
from optimizer.mobility.problem import SATELLITE, Point, Problem, Station
from optimizer.mobility.sphere import nearest
from optimizer.model import Network


class Access(NamedTuple):
    """A station or the satellite. `node` is an index, and `delay_ms` runs from the user to that node."""

    name: str
    node: int
    delay_ms: float
    cost: float
    mbps: float


def accesses_of(network: Network, problem: Problem) -> list[list[tuple[Access, ...]]]:
    """By user, then by slot of its trip: the nearest working station, and the satellite.

    The station must be in range and not congested, and either must be fast enough for all services together.
    Raises InputError for a user that has neither.
    """
    coverage, points = _Coverage(network, problem), defaultdict(set)
    for user in problem.users:
        for slot, point in zip(user.slots, user.positions, strict=True):
            points[slot].add(point)
    found = {slot: coverage.at(slot, list(distinct)) for slot, distinct in points.items()}
    trips = []
    for user in problem.users:
        trip = []
        for slot, point in zip(user.slots, user.positions, strict=True):
            if isinstance(options := found[slot][point], str):
                place = f"at {problem.clock(slot)} (latitude {point[1]:.2f}, longitude {point[0]:.2f})"
                raise InputError(f"user {user.id!r} has no coverage {place}: {options}")
            trip.append(options)
        trips.append(trip)
    return trips


class _Coverage:
    def __init__(self, network: Network, problem: Problem) -> None:
        self._network, self._problem = network, problem
        self._mbps = sum(service.mbps for service in problem.services)

    def at(self, slot: int, points: list[Point]) -> dict[Point, tuple[Access, ...] | str]:
        """For each point its accesses, or why it has none."""
        working = [s for s in self._problem.stations if s.fails_at is None or slot < s.fails_at]
        closest = nearest(points, [(s.lon, s.lat) for s in working]) if working else []
        found: dict[Point, tuple[Access, ...] | str] = {}
        for index, point in enumerate(points):
            ground = self._ground(working[closest[index]], point, slot) if working else "no station works"
            sky = self._sky(point)
            usable = tuple(access for access in (ground, sky) if isinstance(access, Access))
            found[point] = usable or f"{ground}, and {sky}"
        return found

    def _ground(self, station: Station, point: Point, slot: int) -> Access | str:
        radio, km = self._problem.station_radio, great_circle_km(*point, station.lon, station.lat)
        if radio.range_km is not None and km > radio.range_km:
            return f"the nearest station, {station.name!r}, is {km:,.0f} km away"
        if slot in station.congested:
            return f"the nearest station, {station.name!r}, is congested"
        if radio.mbps < self._mbps - 1e-9:
            return f"a station carries {radio.mbps:g} of its {self._mbps:g} Mbit/s"
        delay_ms = radio.delay_ms + self._km_to(station.node, (station.lon, station.lat)) / FIBRE_KM_PER_MS
        return Access(station.name, self._network.node_index[station.node], delay_ms, radio.cost, radio.mbps)

    def _sky(self, point: Point) -> Access | str:
        if (radio := self._problem.satellite) is None:
            return "there is no satellite"
        if radio.range_km is not None and self._km_to(radio.gateway, point) > radio.range_km:
            return "the satellite is out of range"
        if radio.mbps < self._mbps - 1e-9:
            return f"the satellite carries {radio.mbps:g} of its {self._mbps:g} Mbit/s"
        return Access(
            SATELLITE, self._network.node_index[radio.gateway], radio.delay_ms, radio.cost, radio.mbps
        )

    def _km_to(self, name: str, point: Point) -> float:
        node = self._network.node(name)
        assert node.lon is not None
        assert node.lat is not None
        return great_circle_km(*point, node.lon, node.lat)
