"""The `mobility` section of a scenario, as problems to solve."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path

from optimizer.errors import unknown
from optimizer.files import Scenario
from optimizer.files.messages import some
from optimizer.files.tree import Key
from optimizer.mobility import synthetic
from optimizer.mobility.airports import AIRPORTS
from optimizer.mobility.coverage import accesses_of
from optimizer.mobility.problem import (
    MOST_REQUESTS,
    MOST_SLOTS,
    SATELLITE,
    DataCenter,
    Objective,
    Point,
    Problem,
    Radio,
    Satellite,
    ServiceType,
    Site,
    Station,
    User,
)
from optimizer.mobility.schema import Flights, Keys
from optimizer.mobility.sphere import nearest
from optimizer.mobility.tracks import Track, read_tracks

KIND = "mobility"
_DATACENTERS = {
    "cost": ("Madrid", "Hamburg", "Budapest"),
    "delay": ("Strasbourg", "Stockholm", "Madrid", "Athens", "Glasgow", "Krakow"),
}
_SERVICES = {
    "cost": (  # 15 passengers each
        ServiceType(name="video", mbps=22.5, max_delay_ms=300),
        ServiceType(name="voip", mbps=0.96, max_delay_ms=100),
    ),
    "delay": (ServiceType(name="service", mbps=1),),
}
_RANGE_KM = {"cost": 350.0, "delay": 150.0}
_FLIGHTS = {"cost": (20, 7), "delay": (50, 8)}
"""How many, and the slots of each."""

Forecast = tuple[int, Problem]
"""A slot, and the problem as it is known from then on."""


def read_section(scenario: Scenario) -> "Section":
    """Raises InputError, also for a user without coverage."""
    section = Section(scenario)
    section.forecasts(section.keys.objective or "cost")
    return section


class Section:
    """A section without an `objective` serves for both, each with the defaults of its own chapter."""

    def __init__(self, scenario: Scenario) -> None:
        self.network, self._document = scenario.network, scenario.document
        self.keys = self._document.parse(Keys, KIND)
        self._warnings = scenario.warnings
        self._forecasts: dict[Objective, list[Forecast]] = {}
        self.places: dict[str, Point] = {
            n.name: (n.lon, n.lat) for n in self.network.nodes if n.lon is not None and n.lat is not None
        }
        if not self.places:
            raise self.error("moving users need a network whose nodes have lon and lat")
        self._tracks = {} if self.keys.tracks is None else self._read("tracks")
        self._new_tracks = [
            {} if change.tracks is None else self._read("changes", index, "tracks")
            for index, change in enumerate(self.keys.changes)
        ]
        self._slot_s = 60 * self.keys.slot_minutes

    def error(self, message: str, *keys: Key) -> Exception:
        return self._document.error(message, KIND, *keys)

    @property
    def weights(self) -> Path | None:
        return self._document.path(self.keys.weights) if self.keys.weights else None

    def forecasts(self, objective: Objective) -> list[Forecast]:
        """The problem at slot 0, and at each later slot that news comes in. The last is what happens."""
        if objective not in self._forecasts:
            forecasts = self._foresee(objective)
            with self._document.at(KIND):
                for _, problem in forecasts:
                    accesses = accesses_of(self.network, problem)
            self._forecasts[objective] = forecasts
            names = ({access.name for options in trip for access in options} for trip in accesses)
            remote = [u.id for u, used in zip(problem.users, names, strict=True) if used == {SATELLITE}]
            if remote := [name for name in remote if name in self._tracks and problem.stations]:
                self.warn(f"no ground station ever serves {some(remote)}: only the satellite does")
        return self._forecasts[objective]

    def synthetic_users(self, flights: Flights, objective: Objective, seed: int | str) -> list[User]:
        count, slots = flights.count or _FLIGHTS[objective][0], flights.slots or _FLIGHTS[objective][1]
        self._check_size((len(flights.routes) or count) * slots)
        if flights.routes:
            ends = {**AIRPORTS, **self.places}
            for index, route in enumerate(flights.routes):
                if lost := [name for name in route if name not in ends]:
                    raise self.error(unknown("airport or node", lost[0], ends), "flights", "routes", index)
            return synthetic.fly(flights.routes, ends, slots)
        ends = synthetic.flight_ends(self.places)
        with self._document.at(KIND, "flights"):
            routes = synthetic.draw_routes(ends, count, (slots - 1) * self.keys.slot_minutes, seed)
        return synthetic.fly(routes, ends, slots)

    def stations(self, slots: int, failed: dict[str, int], seed: int | str) -> tuple[Station, ...]:
        names, probability = list(self.places), self.keys.stations.congestion
        nodes = nearest([(site.lon, site.lat) for site in self._sites], list(self.places.values()))
        return tuple(
            Station(
                **dict(site),
                node=names[node],
                congested=synthetic.congested_slots(site.name, slots, probability, seed),
                fails_at=failed.get(site.name),
            )
            for site, node in zip(self._sites, nodes, strict=True)
        )

    def _foresee(self, objective: Objective) -> list[Forecast]:
        keys, users = self.keys, {}
        if keys.flights or not self._tracks:
            users = {u.id: u for u in self.synthetic_users(keys.flights or Flights(), objective, keys.seed)}
        self._refuse_repeats([*users, *self._tracks], "user", "tracks")
        users |= {user.id: user for user in self._sampled(self._tracks, 0, "tracks")}
        failed: dict[str, int] = {}
        known = {0: (tuple(users.values()), dict(failed))}
        for index, change in sorted(enumerate(keys.changes), key=lambda entry: entry[1].at_min):
            slot = math.ceil(change.at_min / keys.slot_minutes - 1e-9)
            if name := change.station_fails:
                if name not in (names := [site.name for site in self._sites]):
                    raise self.error(unknown("station", name, names), "changes", index, "station_fails")
                failed.setdefault(name, slot)
            for user in self._sampled(self._new_tracks[index], slot, "changes", index, "tracks"):
                users[user.id] = self._diverted(users.get(user.id), user, slot, index)
            if slot < max(user.slots.stop for user in users.values()):
                known[slot] = (tuple(users.values()), dict(failed))
            else:
                self.warn(f"{self._document.place(KIND, 'changes', index)}: every trip is over by then")
        datacenters = self._datacenters(objective, [users for users, _ in known.values()])
        return [(slot, self._problem(objective, datacenters, *state)) for slot, state in known.items()]

    def _problem(
        self,
        objective: Objective,
        datacenters: tuple[DataCenter, ...],
        users: tuple[User, ...],
        failed: dict[str, int],
    ) -> Problem:
        keys, services = self.keys, self._services(objective)
        self._check_size(len(services) * sum(len(user.positions) for user in users))
        radio = keys.stations.model_dump(include=set(Radio.model_fields), exclude_none=True)
        return Problem(
            objective=objective,
            datacenters=datacenters,
            stations=self.stations(max(user.slots.stop for user in users), failed, keys.seed),
            station_radio=Radio(**{"range_km": _RANGE_KM[objective], **radio}),
            satellite=self._satellite(),
            services=services,
            users=users,
            **keys.model_dump(include={"slot_minutes", "pricing", "link_cost", "migration_weight"}),
            **keys.model_dump(include={"reconfiguration_ms", "reconfiguration_factor"}),
        )

    def _read(self, *keys: Key) -> dict[str, Track]:
        return read_tracks(self._document, (KIND, *keys), self._warnings)

    def _sampled(self, tracks: dict[str, Track], from_slot: int, *keys: Key) -> list[User]:
        """Time counts from the first fix of all or, with `align_tracks`, from each user's own."""
        common_s = min((track.times_s[0] for track in self._tracks.values()), default=0.0)
        users, requests = [], 0
        for name, track in tracks.items():
            origin_s = self._tracks.get(name, track).times_s[0] if self.keys.align_tracks else common_s
            if self.keys.align_tracks and name not in self._tracks:
                origin_s -= from_slot * self._slot_s
            slots = track.slots(origin_s, self._slot_s)
            if slots.stop > MOST_SLOTS:
                cause = f"{name!r} ends {slots.stop:,} slots after the start, and the limit is {MOST_SLOTS:,}"
                raise self.error(f"{cause}; raise slot_minutes, or set align_tracks: true", *keys)
            if slots.stop <= from_slot:
                raise self.error(f"the new track of {name!r} ends before it is announced", *keys)
            self._check_size(requests := requests + len(slots))
            users.append(track.user(name, origin_s, self._slot_s))
        return users

    def _diverted(self, old: User | None, new: User, slot: int, index: int) -> User:
        """The old track until the new one is known and has begun, and then the new one."""
        start = max(slot, new.first_slot)
        rest = new.positions[start - new.first_slot :]
        if old is None or old.first_slot >= slot:
            return User(id=new.id, first_slot=start, positions=rest)
        if old.slots.stop < start:
            raise self.error(f"the trip of {new.id!r} is over before its new track starts", "changes", index)
        return User(
            id=new.id, first_slot=old.first_slot, positions=old.positions[: start - old.first_slot] + rest
        )

    @cached_property
    def _sites(self) -> Sequence[Site]:
        stations = self.keys.stations
        if stations.sites is None:
            return synthetic.scatter_stations(list(self.places.values()), stations.count, self.keys.seed)
        self._refuse_repeats(
            [SATELLITE, *(site.name for site in stations.sites)], "name", "stations", "sites"
        )
        return stations.sites

    def _satellite(self) -> Satellite | None:
        if (given := self.keys.satellite) is None:
            return None
        gateway = given.gateway or (
            "Rome" if "Rome" in self.places else synthetic.spread_out(self.places, 1)[0]
        )
        with self._document.at(KIND, "satellite", "gateway"):
            self.network.node(gateway)
        if given.range_km is not None and gateway not in self.places:
            raise self.error(f"a range needs the lon and lat of {gateway!r}", "satellite", "range_km")
        return Satellite(**{**dict(given), "gateway": gateway})

    def _services(self, objective: Objective) -> tuple[ServiceType, ...]:
        services = self.keys.services or _SERVICES[objective]
        self._refuse_repeats((service.name for service in services), "service", "services")
        for index, service in enumerate(services):
            if objective == "delay" and service.max_delay_ms is not None:
                cause = "least delay promises no bound; leave this out, or use objective: cost"
                raise self.error(cause, "services", index, "max_delay_ms")
        return services

    def _datacenters(self, objective: Objective, crowds: list[tuple[User, ...]]) -> tuple[DataCenter, ...]:
        names: Sequence[str] = self.keys.datacenters or _DATACENTERS[objective]
        if not self.keys.datacenters and not self.network.node_index.keys() >= set(names):
            names = synthetic.spread_out(self.places, len(names))
        self._refuse_repeats(names, "data centre", "datacenters")
        for index, name in enumerate(names):
            with self._document.at(KIND, "datacenters", index):
                self.network.node(name)
        if objective == "cost":
            shared = self.keys.datacenter_cores
            cores = {
                name: self.network.node(name).cores or None if shared is None else shared for name in names
            }
            return tuple(DataCenter(node=name, cores=cores[name]) for name in names)
        if isinstance(mbps := self.keys.datacenter_capacity, str):  # section 5.6.2
            high = max(max(Counter(slot for u in users for slot in u.slots).values()) for users in crowds)
            low = math.ceil(high / len(names))
            places = {"low": low, "medium": math.ceil((low + high) / 2), "high": high}[mbps]
            mbps = places * sum(service.mbps for service in self._services(objective))
        return tuple(DataCenter(node=name, mbps=min(mbps, 1e9)) for name in names)

    def _refuse_repeats(self, names: Iterable[str], what: str, *keys: Key) -> None:
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise self.error(f"{what} {repeated[0]!r} is used twice", *keys)

    def _check_size(self, requests: int) -> None:
        if requests > MOST_REQUESTS:
            raise self.error(f"users, services and slots make more than {MOST_REQUESTS:,} requests")

    def warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)
