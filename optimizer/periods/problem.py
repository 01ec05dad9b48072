"""The inputs of the model (Section 4.2) with every default filled in, as a saved plan holds them."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from optimizer.model import Match
from optimizer.model.fields import Amount, Count, Mbps, Name, Record

CORES = "cores"
Protection = Literal["none", "dedicated", "shared"]
Hours = Annotated[Amount, Field(gt=0, le=1e4)]
Watts = Annotated[Amount, Field(le=1e7)]
WakeHours = Annotated[Amount, Field(le=1e4)]
Share = Annotated[Amount, Field(ge=0.001, le=1)]
Deviation = Annotated[Amount, Field(le=10)]
CardCount = Annotated[Count, Field(ge=1, le=64)]


class Router(Record):
    """Waking it takes as much energy as `wake_h` hours awake. Its capacity counts traffic in and out."""

    power_w: Watts = 150.0
    capacity_mbps: Mbps | None = None
    wake_h: WakeHours = 0.25


class ServerPower(Record):
    """Its power rises evenly with the cores in use. Waking it takes `wake_h` hours at full power."""

    idle_w: Watts = 120.0
    max_w: Watts = 500.0
    wake_h: WakeHours = 0.25


class Server(ServerPower):
    @model_validator(mode="after")
    def _rises(self) -> "Server":
        if self.max_w < self.idle_w:
            raise ValueError(f"max_w ({self.max_w:g}) is below idle_w ({self.idle_w:g})")
        return self


class Cards(Record):
    """The line cards at each end of a link. They divide its capacity evenly."""

    count: CardCount = 4
    power_w: Watts = 40.0


class LinkCards(Cards):
    a: Name
    b: Name


class Function(Record):
    """`needs` has an amount of each resource for each period. It runs in those where it needs cores."""

    id: Name
    needs: dict[Name, tuple[Amount, ...]]
    delay_ms: Amount = 0.0
    deviation: Deviation = 0.0


class Demand(Record):
    """Each end is a node or a function. The rate is 0 in the periods where the demand does not exist."""

    id: Name
    src: Name
    dst: Name
    mbps: tuple[Mbps, ...]
    deviation: Deviation = 0.0
    match: Match | None = None


class Chain(Record):
    """A branch lists demands, each starting where the one before it ends."""

    id: Name
    branches: tuple[tuple[Name, ...], ...]
    max_delay_ms: Amount | None = None


class Rules(Record):
    """`gamma` is how many terms of one sum may deviate at once. None means all: Soyster's robustness."""

    hours: tuple[Hours, ...] = Field((6.0, 6.0, 6.0, 6.0), min_length=1, max_length=168)
    protection: Protection = "shared"
    gamma: Annotated[Amount, Field(le=1e6)] | None = None
    utilisation: Share = 0.5
    failure_utilisation: Share = 0.85
    reactivations: Annotated[Count, Field(le=10**6)] = 1


class Problem(Rules):
    """A node is a router, a server or both. Only routers forward. `cards` is in the order of the links."""

    routers: dict[Name, Router]
    servers: dict[Name, Server]
    cards: tuple[LinkCards, ...]
    functions: tuple[Function, ...]
    demands: tuple[Demand, ...]
    chains: tuple[Chain, ...]
