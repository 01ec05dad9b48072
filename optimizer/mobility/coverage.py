"""How each user can reach the core in each slot."""

from itertools import zip_longest
from typing import NamedTuple

from optimizer.errors import InputError
from optimizer.geo import FIBRE_KM_PER_MS, great_circle_km
from optimizer.mobility.problem import SATELLITE, Point, Problem, Radio, Station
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
    coverage, trips = _Coverage(network, problem), []
    stations = iter(_nearest_working(problem))
    for user in problem.users:
        trip: list[tuple[Access, ...]] = []
        for slot, point in zip(user.slots, user.positions, strict=True):
            ground, sky = coverage.ground(next(stations), point, slot), coverage.sky(point)
            if not isinstance(ground, str):
                trip.append((ground,) if isinstance(sky, str) else (ground, sky))
            elif not isinstance(sky, str):
                trip.append((sky,))
            else:
                place = f"at {problem.clock(slot)} (latitude {point[1]:.2f}, longitude {point[0]:.2f})"
                raise InputError(f"user {user.id!r} has no coverage {place}: {ground}, and {sky}")
        trips.append(trip)
    return trips


def _nearest_working(problem: Problem) -> list[Station | None]:
    """For every position of every user in turn. Only those nearest to a failed station are searched again."""
    slots = [slot for user in problem.users for slot in user.slots]
    points = [point for user in problem.users for point in user.positions]
    found: list[Station | None] = [None] * len(points)
    for since in sorted({0, *(station.fails_at or 0 for station in problem.stations)}):
        working = [each for each in problem.stations if each.fails_at is None or since < each.fails_at]
        lost = [i for i, old in enumerate(found) if not since or (old and old.fails_at == since <= slots[i])]
        closest = nearest([points[i] for i in lost], [(s.lon, s.lat) for s in working]) if working else []
        for position, index in zip_longest(lost, closest):
            found[position] = working[index] if working else None
    return found


class _Coverage:
    """Each method gives an access, or why there is none."""

    def __init__(self, network: Network, problem: Problem) -> None:
        self._network, self._problem = network, problem
        self._mbps = sum(service.mbps for service in problem.services)
        self._known: dict[str, Access | str] = {}

    def ground(self, station: Station | None, point: Point, slot: int) -> Access | str:
        if station is None:
            return "no station works"
        radio, km = self._problem.station_radio, great_circle_km(*point, station.lon, station.lat)
        if radio.range_km is not None and km > radio.range_km:
            return f"the nearest station, {station.name!r}, is {km:,.0f} km away"
        if slot in station.congested:
            return f"the nearest station, {station.name!r}, is congested"
        if station.name not in self._known:
            fibre_km = self._km_to(station.node, (station.lon, station.lat))
            self._known[station.name] = self._access(station.name, station.node, radio, fibre_km)
        return self._known[station.name]

    def sky(self, point: Point) -> Access | str:
        if (radio := self._problem.satellite) is None:
            return "there is no satellite"
        if radio.range_km is not None and self._km_to(radio.gateway, point) > radio.range_km:
            return "the satellite is out of range"
        if SATELLITE not in self._known:
            self._known[SATELLITE] = self._access(SATELLITE, radio.gateway, radio, 0.0)
        return self._known[SATELLITE]

    def _access(self, name: str, node: str, radio: Radio, fibre_km: float) -> Access | str:
        if radio.mbps < self._mbps - 1e-9:
            kind = "the satellite" if name == SATELLITE else "a station"
            return f"{kind} carries {radio.mbps:g} of its {self._mbps:g} Mbit/s"
        delay_ms = radio.delay_ms + fibre_km / FIBRE_KM_PER_MS
        return Access(name, self._network.node_index[node], delay_ms, radio.cost, radio.mbps)

    def _km_to(self, name: str, point: Point) -> float:
        node = self._network.node(name)
        assert node.lon is not None
        assert node.lat is not None
        return great_circle_km(*point, node.lon, node.lat)
