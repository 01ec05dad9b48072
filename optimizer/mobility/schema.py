"""The keys of a scenario's `mobility` section. What is None takes the paper's value for the objective."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from optimizer.mobility.problem import MOST_SLOTS, Objective, Pricing, Rate, ServiceType, Site
from optimizer.model.fields import Amount, Count, Name, Number, Record


class Flights(Record):
    count: Annotated[Count, Field(ge=1, le=100_000)] | None = None
    slots: Annotated[Count, Field(ge=1, le=MOST_SLOTS)] | None = None
    routes: tuple[tuple[Name, Name], ...] = ()

    @model_validator(mode="after")
    def _counted_or_listed(self) -> "Flights":
        if self.count and self.routes:
            raise ValueError("give count or routes, not both")
        return self


class Stations(Record):
    count: Annotated[Count, Field(le=5000)] = 295
    sites: Annotated[tuple[Site, ...], Field(max_length=5000)] | None = None
    range_km: Amount | None = None
    congestion: Annotated[Number, Field(ge=0, le=1)] = 0.19714
    mbps: Rate = 75.0
    delay_ms: Amount = 10.0
    cost: Amount = 83.0

    @model_validator(mode="after")
    def _counted_or_listed(self) -> "Stations":
        if self.model_fields_set >= {"count", "sites"}:
            raise ValueError("give count or sites, not both")
        return self


class SatelliteKeys(Record):
    gateway: Name | None = None
    range_km: Amount | None = None
    mbps: Rate = 50.0
    delay_ms: Amount = 50.0
    cost: Amount = 130.0


class Change(Record):
    """News that arrives `at_min` minutes after the start, and that no earlier plan knows of."""

    at_min: Amount
    station_fails: Name | None = None
    tracks: Any = None

    @model_validator(mode="after")
    def _says_something(self) -> "Change":
        if self.station_fails is None and self.tracks is None:
            raise ValueError("give station_fails or tracks")
        return self


class Keys(Record):
    objective: Objective | None = None
    seed: Count = 0
    slot_minutes: Annotated[Number, Field(ge=0.01, le=1e6)] = 30.0
    flights: Flights | None = None
    tracks: Any = None
    align_tracks: bool = False
    stations: Stations = Stations()
    satellite: SatelliteKeys | None = SatelliteKeys()
    datacenters: Annotated[tuple[Name, ...], Field(min_length=1, max_length=100)] | None = None
    services: Annotated[tuple[ServiceType, ...], Field(min_length=1, max_length=20)] | None = None
    changes: Annotated[tuple[Change, ...], Field(max_length=100)] = ()

    datacenter_cores: Count | None = None
    pricing: Pricing = "per-link"
    link_cost: Amount = 60.0
    migration_weight: Amount = 0.5

    datacenter_capacity: Literal["low", "medium", "high"] | Rate = "medium"
    reconfiguration_ms: Amount = 0.0
    reconfiguration_factor: Amount = 1.0
    threshold_ms: Amount = 20.0
    weights: Annotated[str, Field(min_length=1)] | None = None

    @field_validator("satellite", mode="before")
    @classmethod
    def _on_or_off(cls, value: Any) -> Any:
        return {} if value is True else None if value is False else value
