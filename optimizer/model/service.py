"""What a user asks for."""

from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import Field, field_validator, model_validator

from optimizer.model.fields import Amount, Count, Mbps, Name, Record
from optimizer.model.network import Failure, LinkKey, Network, link_key

Guarantee = Literal["best-effort", "basic", "migratable", "survivable"]
Port = Annotated[Count, Field(ge=1, le=65535)]
MIN_MBPS = 0.001
"""The smallest guaranteed rate. Meters count in kbit/s."""


class Match(Record):
    """Which IPv4 packets between a service's two nodes belong to it. A field left out matches anything."""

    protocol: Literal["tcp", "udp", "icmp"] | None = None
    src_ip: IPv4Address | None = None
    dst_ip: IPv4Address | None = None
    src_port: Port | None = None
    dst_port: Port | None = None

    @model_validator(mode="after")
    def _ports_need_protocol(self) -> "Match":
        if (self.src_port or self.dst_port) and self.protocol not in ("tcp", "udp"):
            raise ValueError("a port needs protocol tcp or udp")
        return self

    def clashes_with(self, other: "Match") -> bool:
        """Whether some packet fits both, while neither is strictly narrower and so takes it."""
        ours, theirs = (match.model_dump(exclude_none=True) for match in (self, other))
        overlap = all(ours[name] == theirs[name] for name in ours.keys() & theirs.keys())
        return overlap and not (ours.keys() < theirs.keys() or theirs.keys() < ours.keys())


class Service(Record):
    """One-way traffic from `src` to `dst`, and the promise that it asks for."""

    id: Name
    kind: Literal["flow", "chain", "slice"] = "flow"
    src: Name
    dst: Name
    mbps: Mbps = Field(default=0.0, description="The rate. A best-effort service may leave it out.")
    guarantee: Guarantee = "migratable"
    split: bool = Field(
        default=False, description="The traffic is many connections, and may take several paths."
    )
    match: Match | None = None
    address: IPv4Address | None = Field(
        default=None,
        description="Carry the packets for this address, whichever host has it, to the host of dst.",
    )
    unprotected: tuple[tuple[Name, Name], ...] = Field(
        default=(), description="Links whose failure a survivable service need not outlive."
    )
    functions: tuple[Name, ...] = Field(
        default=(), max_length=32, description="A chain's functions, in order."
    )
    max_delay_ms: Amount | None = Field(default=None, description="A chain's delay bound.")

    @field_validator("unprotected")
    @classmethod
    def _as_keys(cls, links: tuple[tuple[str, str], ...]) -> tuple[LinkKey, ...]:
        return tuple(sorted({link_key(*link) for link in links}))

    @model_validator(mode="after")
    def _consistent(self) -> "Service":
        if self.src == self.dst:
            raise ValueError(f"src and dst are both {self.src!r}")
        if (self.guaranteed or self.kind != "flow") and self.mbps < MIN_MBPS:
            raise ValueError(f"mbps must be given, and be at least {MIN_MBPS}")
        if self.address and self.match and self.match.dst_ip:
            raise ValueError("give address or match.dst_ip, not both")
        if self.unprotected and self.guarantee != "survivable":
            raise ValueError("unprotected needs guarantee: survivable")
        if self.kind == "chain" and not self.functions:
            raise ValueError("a chain needs functions")
        if self.kind == "flow" and (self.functions or self.max_delay_ms is not None):
            raise ValueError("functions and max_delay_ms need kind: chain")
        return self

    @property
    def guaranteed(self) -> bool:
        return self.guarantee != "best-effort"

    def clashes_with(self, other: "Service") -> bool:
        """Whether a switch could not tell which of the two some packet belongs to."""
        same_ends = (self.src, self.address or self.dst) == (other.src, other.address or other.dst)
        return same_ends and (self.match or Match()).clashes_with(other.match or Match())

    def must_outlive(self, failure: Failure) -> bool:
        return self.guarantee == "survivable" and failure.isdisjoint(self.unprotected)

    def check_against(self, network: Network) -> None:
        """Raise InputError if the service names a node or a link that the network lacks."""
        network.node(self.src)
        network.node(self.dst)
        for link in self.unprotected:
            network.link(*link)
