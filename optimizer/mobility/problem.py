"""A mobility problem with nothing left to defaults or to chance. A plan carries it as its `inputs`."""

from typing import Annotated, Literal

from pydantic import Field

from optimizer.model.fields import Amount, Count, Mbps, Name, Number, Record
from optimizer.model.service import MIN_MBPS

Objective = Literal["cost", "delay"]
Pricing = Literal["per-link", "per-bandwidth"]
Longitude = Annotated[Number, Field(ge=-180, le=180)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Rate = Annotated[Mbps, Field(ge=MIN_MBPS)]
Point = tuple[float, float]
"""Longitude and latitude, in degrees."""
SATELLITE = "satellite"
MOST_SLOTS = 2000
MOST_REQUESTS = 500_000
"""One for each user, service and slot."""


class Site(Record):
    name: Name
    lon: Longitude
    lat: Latitude


class Station(Site):
    """A ground station, with fibre to the core at `node`. From slot `fails_at` on it is out of service."""

    node: Name
    congested: tuple[Count, ...] = ()
    fails_at: Count | None = None


class Radio(Record):
    """The link that each user has to a station or to the satellite."""

    mbps: Rate
    delay_ms: Amount
    cost: Amount
    range_km: Amount | None = None


class Satellite(Radio):
    """Its range counts from the gateway, a node of the core."""

    gateway: Name


class ServiceType(Record):
    """What every user asks for in every slot, and the virtual machine (VM) that provides it."""

    name: Annotated[str, Field(pattern=r"^[\w -]{1,40}$")]
    mbps: Rate
    max_delay_ms: Amount | None = None
    vm_mbps: Rate = 250.0
    vm_cores: Annotated[Count, Field(ge=1, le=10**6)] = 8
    vm_cost: Amount = 229.0


class DataCenter(Record):
    """`cores` limit its VMs under least cost (4.7), and `mbps` its traffic under least delay (5.7)."""

    node: Name
    cores: Count | None = None
    mbps: Mbps | None = None


class User(Record):
    """`positions` has one point for each slot from `first_slot` on."""

    id: Name
    first_slot: Count
    positions: tuple[tuple[Longitude, Latitude], ...]

    @property
    def slots(self) -> range:
        return range(self.first_slot, self.first_slot + len(self.positions))


class Problem(Record):
    objective: Objective
    slot_minutes: Amount
    datacenters: tuple[DataCenter, ...]
    stations: tuple[Station, ...]
    station_radio: Radio
    satellite: Satellite | None
    services: tuple[ServiceType, ...]
    users: tuple[User, ...]
    pricing: Pricing
    link_cost: Amount
    migration_weight: Amount
    reconfiguration_ms: Amount
    reconfiguration_factor: Amount

    @property
    def slot_count(self) -> int:
        return max(user.slots.stop for user in self.users)

    def migration_cost(self, service: ServiceType) -> float:
        """Eq. 4.18, whose function of the two prices the paper leaves open: here it is their sum."""
        return self.migration_weight * (self.link_cost + service.vm_cost)

    def clock(self, slot: int) -> str:
        """When a slot starts, in hours and minutes from the first."""
        minutes, seconds = divmod(round(slot * self.slot_minutes * 60), 60)
        return f"{minutes // 60}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
