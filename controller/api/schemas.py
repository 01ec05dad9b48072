"""What the API takes and gives, beyond `Service`. These classes are also the OpenAPI document."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from optimizer.model import Guarantee, Service
from optimizer.model.fields import Amount, Count, Mbps, Name, Record
from optimizer.model.service import Protect

_SCHEMAS: dict[type, dict[str, Any]] = {}


class ServicePath(BaseModel):
    id: str


class PlanPath(BaseModel):
    name: Name


class _Query(Record):
    """A query string. flask-openapi3 asks for its schema at every request, which takes a millisecond."""

    @classmethod
    def model_json_schema(cls, *arguments: Any, **options: Any) -> dict[str, Any]:
        if arguments or options:
            return super().model_json_schema(*arguments, **options)
        if cls not in _SCHEMAS:
            _SCHEMAS[cls] = super().model_json_schema()
        return _SCHEMAS[cls]


class Asking(_Query):
    dry_run: bool = Field(default=False, description="Decide, but change nothing.")


class Changes(Record):
    """The fields to change. The others stay."""

    mbps: Mbps | None = None
    guarantee: Guarantee | None = None
    protect: Protect | None = None
    max_delay_ms: Amount | None = Field(default=None, description="null takes the bound away.")


class Listing(_Query):
    brief: bool = Field(default=False, description="Leave tunnels and backups out.")


class LinkEnds(Record):
    a: Name
    b: Name


class LinkState(LinkEnds):
    up: bool


class Probe(Record):
    sent: Count
    lost: Count
    delivered_mbps: Mbps


class Probes(Record):
    probes: dict[Name, Probe]


class Problem(BaseModel):
    reason: str
    detail: str
    bottleneck: list[tuple[str, str]] = []


class FunctionView(BaseModel):
    name: str
    hop: int


class TunnelView(BaseModel):
    path: list[str]
    mbps: float
    functions: list[FunctionView] = []
    cables: list[int] = Field(default=[], description="The cable of each hop, unless all are the first.")


class BackupView(BaseModel):
    """The walks that packets take while `link` is down, or all of `links` for a group or a `node`."""

    link: tuple[str, str]
    links: list[tuple[str, str]] | None = None
    node: str | None = None
    cable: int | None = Field(default=None, description="Which of the link's parallel cables is down.")
    tunnels: list[TunnelView]


class WayBackView(BaseModel):
    """What a bidirectional service has from `dst` to `src`."""

    tunnels: tuple[TunnelView, ...] = ()
    backups: tuple[BackupView, ...] = ()
    measured_mbps: float | None = None


class ServiceView(Service):
    """The request, with `split` as granted, and what it has now."""

    src_node: str | None = Field(default=None, description="Given if src or dst is a host's address.")
    dst_node: str | None = None
    back: WayBackView | None = None
    granted: Guarantee = Field(description="The guarantee that holds now.")
    state: Literal["active", "degraded"]
    degraded: str | None = Field(description="What is amiss, if anything.")
    warnings: list[str] = Field(
        description="Traffic that one may take for covered and is not, and what to do."
    )
    plan: str | None
    tunnels: tuple[TunnelView, ...] = ()
    backups: tuple[BackupView, ...] = ()
    probe: Probe | None = Field(description="A lab's own traffic in this service.")
    measured_mbps: float | None = Field(description="What reaches the first switch, before the meter.")


class Effort(BaseModel):
    moved: list[str] = Field(description="Other services that changed.")
    steps: int
    decision_ms: float
    install_ms: float


class Admitted(ServiceView, Effort):
    pass


class ServiceList(BaseModel):
    services: list[ServiceView]


class Consequence(BaseModel):
    id: str
    interrupted: bool = Field(description="Its packets are lost until the repair.")
    tunnels: list[TunnelView]
    degraded: str | None
    back: WayBackView | None = None


class WhatIf(BaseModel):
    services: list[Consequence]


class Direction(BaseModel):
    reserved_mbps: float
    backup_mbps: float
    measured_mbps: float | None


class CableView(BaseModel):
    cable: int
    capacity_mbps: float
    up: bool
    a_to_b: Direction
    b_to_a: Direction


class LinkView(BaseModel):
    a: str
    b: str
    capacity_mbps: float
    delay_ms: float
    up: bool
    asleep: bool
    cables: list[CableView] = Field(default=[], description="Given if it has several, which add up.")
    a_to_b: Direction
    b_to_a: Direction


class HostView(BaseModel):
    mac: str
    port: int
    ips: list[str]


class NodeView(BaseModel):
    name: str
    dpid: int
    lon: float | None
    lat: float | None
    cores: int
    up: bool
    hosts: list[HostView]
    functions: list[str]


class NetworkView(BaseModel):
    name: str
    nodes: list[NodeView]
    links: list[LinkView]
    power_w: float = Field(description="What chains draw.")


class Health(BaseModel):
    ready: bool = Field(description="Every switch is in sync, and every configured link has been found.")
    settled: bool = Field(description="No update or repair is under way or due.")
    role: Literal["master", "standby", "passive"] = Field(
        description="A standby waits for the store. A passive controller has found another on its switches."
    )
    problems: list[str] = Field(description="All that is amiss, as sentences.")
    engine: str
    policy: str
    lab: bool
    switches: int = Field(description="How many are in sync.")
    links: int = Field(description="How many are up.")
    hosts: int
    services: int
