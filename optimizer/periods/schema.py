"""The `periods` section of a scenario, as users write it."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from optimizer.model import Match
from optimizer.model.fields import Amount, Count, Mbps, Name, Record
from optimizer.periods.problem import Cards, Deviation, LinkCards, Router, Rules, Server, ServerPower


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Amounts = Annotated[tuple[Amount, ...], BeforeValidator(_as_list)]
"""One number for the whole day, or one for each period."""
PeriodNumber = Annotated[Count, Field(ge=1)]


class FunctionEntry(Record):
    id: Name
    cores: Amounts
    resources: dict[Name, Amounts] = Field(default_factory=dict)
    first: PeriodNumber = 1
    last: PeriodNumber | None = None
    delay_ms: Amount = 0.0
    deviation: Deviation | None = None


class DemandEntry(Record):
    id: Name
    src: Name
    dst: Name
    mbps: Annotated[tuple[Mbps, ...], BeforeValidator(_as_list)]
    deviation: Deviation | None = None
    match: Match | None = None


class ChainEntry(Record):
    id: Name
    demands: tuple[Name, ...] = ()
    branches: tuple[Annotated[tuple[Name, ...], Field(min_length=1)], ...] = ()
    max_delay_ms: Amount | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "ChainEntry":
        if bool(self.demands) == bool(self.branches):
            raise ValueError("give either demands or branches")
        return self


class NodeEntry(Record):
    """What differs at one node. One that does not forward is a server alone."""

    router: Router = Router()
    server: ServerPower = ServerPower()
    forwards: bool = True


class Epc(Record):
    """The mobile core workload of Section 5.1. `messages` has a row for each chain, in messages an hour."""

    chains: Annotated[Count, Field(ge=1, le=500)] | None = None
    taps: tuple[Name, ...] = Field(default=(), max_length=500)
    ixps: tuple[Name, ...] = ()
    messages: tuple[tuple[Amount, ...], ...] = ()
    messages_per_event: Annotated[Amount, Field(ge=1)] = 23.0
    max_delay_ms: Amount | None = None


class Options(Rules):
    deviation: Deviation = 0.0
    rounds: Count | None = None
    sites: tuple[Name, ...] = ()
    local_networks: bool | None = None
    local_mbps: Annotated[Mbps, Field(gt=0)] = 4000.0
    router: Router = Router()
    server: Server = Server()
    cards: Cards = Cards()
    nodes: dict[Name, NodeEntry] = Field(default_factory=dict)
    links: tuple[LinkCards, ...] = ()
    epc: Epc | None = None
    functions: tuple[FunctionEntry, ...] = Field(default=(), max_length=10_000)
    demands: tuple[DemandEntry, ...] = Field(default=(), max_length=20_000)
    chains: tuple[ChainEntry, ...] = ()

    @model_validator(mode="after")
    def _failures_allow_more(self) -> "Options":
        if self.protection != "none" and self.failure_utilisation < self.utilisation:
            raise ValueError(
                f"failure_utilisation ({self.failure_utilisation:g}) cannot be below "
                f"utilisation ({self.utilisation:g})"
            )
        return self
