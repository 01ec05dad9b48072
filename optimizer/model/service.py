"""What a user asks for."""

from collections.abc import Iterable
from ipaddress import IPv4Address
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from optimizer.errors import InputError
from optimizer.model.fields import MAX_NAME_LENGTH, Amount, Mbps, Name, Record
from optimizer.model.match import Address, Match, address_in
from optimizer.model.network import Failure, LinkKey, Network, link_key

Guarantee = Literal["best-effort", "basic", "migratable", "survivable"]
Protect = Literal["links", "switches"]
MIN_MBPS = 0.001
"""The smallest guaranteed rate. Meters count in kbit/s."""
BURST_MS = 250.0
"""A meter's burst, as time at its rate. TCP falls far short of its rate with much less."""
MIN_BURST_KBIT = 48
NO_PROTECTION = {"unprotected": (), "protect": "links"}
"""The fields that only a survivable service may set, at their defaults."""
WAY_BACK = " (back)"
"""Added to a bidirectional service's id, this is the id under which its way back is booked."""
_ALL_IPV4 = Match()


class Service(Record):
    """Traffic from `src` to `dst`, and the promise that it asks for.

    A request to the controller may give a host's IP address for either. Once booked, both are nodes.
    """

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
    protect: Protect = Field(
        default="links",
        description="What a survivable service outlives: any one link, or also any one transit switch.",
    )
    functions: tuple[Name, ...] = Field(
        default=(), max_length=32, description="A chain's functions, in order."
    )
    max_delay_ms: Amount | None = Field(
        default=None, description="The longest that a packet may take from src to dst, on backups too."
    )
    bidirectional: bool = Field(
        default=False, description="The same rate and guarantee from dst to src, with the match mirrored."
    )
    # The controller puts here the addresses that a request gave as `src` and `dst`.
    src_host: SkipJsonSchema[Address | None] = None
    dst_host: SkipJsonSchema[Address | None] = None

    @field_validator("unprotected")
    @classmethod
    def _as_keys(cls, links: tuple[tuple[str, str], ...]) -> tuple[LinkKey, ...]:
        return tuple(sorted({link_key(*link) for link in links}))

    @model_validator(mode="after")
    def _consistent(self) -> "Service":
        if self.src == self.dst:
            raise ValueError(f"src and dst are both {self.src!r}")
        if (self.guaranteed or self.is_chained) and self.mbps < MIN_MBPS:
            raise ValueError(f"mbps must be given, and be at least {MIN_MBPS}")
        if self.address and self.match and self.match.dst_ip:
            raise ValueError("give address or match.dst_ip, not both")
        if self.src_host or self.dst_host:
            self._check_hosts()
        if self.bidirectional:
            self._check_way_back()
        if self.address and self.traffic.version == 6:
            raise ValueError("address is IPv4, so the service's other addresses must be too")
        if self.unprotected and self.guarantee != "survivable":
            raise ValueError("unprotected needs guarantee: survivable")
        if self.protect != "links" and self.guarantee != "survivable":
            raise ValueError("protect needs guarantee: survivable")
        if self.kind == "chain" and not self.functions:
            raise ValueError("a chain needs functions")
        if self.kind == "flow" and self.functions:
            raise ValueError("functions need kind: chain")
        if self.kind == "flow" and self.max_delay_ms is not None and not self.guaranteed:
            raise ValueError("a best-effort flow cannot have max_delay_ms: it waits behind all others")
        return self

    def _check_hosts(self) -> None:
        match = self.match or _ALL_IPV4
        for end, host, narrowed in (
            ("src", self.src_host, match.src_ip),
            ("dst", self.dst_host, match.dst_ip),
        ):
            if host and narrowed:
                raise ValueError(f"give a host's address as {end} or match.{end}_ip, not both")
        if self.dst_host and self.address:
            raise ValueError("give a host's address as dst or address, not both")
        if self.src_host and self.src_host == self.dst_host:
            raise ValueError(f"src and dst are both {self.src_host}")
        if len({ip.version for ip in (self.src_host, self.dst_host, match.src_ip, match.dst_ip) if ip}) > 1:
            raise ValueError("the addresses in src, dst and match must all be IPv4, or all IPv6")

    def _check_way_back(self) -> None:
        if self.address:
            raise ValueError("a service with address cannot be bidirectional")
        if self.kind == "slice":
            raise ValueError("a slice cannot be bidirectional; ask for each way on its own")
        if not self.is_way_back and len(self.id) > (longest := MAX_NAME_LENGTH - len(WAY_BACK)):
            raise ValueError(f"the id of a bidirectional service may have {longest} characters at most")

    @property
    def traffic(self) -> Match:
        """The packets between its two nodes that belong to it."""
        match = self.match or _ALL_IPV4
        if not (self.src_host or self.dst_host):
            return match
        hosts = {"src_ip": self.src_host or match.src_ip, "dst_ip": self.dst_host or match.dst_ip}
        return match.model_copy(update=hosts)

    @property
    def given_ends(self) -> tuple[str, str]:
        """`src` and `dst` as the request gave them: nodes, or hosts' addresses."""
        return str(self.src_host or self.src), str(self.dst_host or self.dst)

    @property
    def is_way_back(self) -> bool:
        return self.bidirectional and self.id.endswith(WAY_BACK)

    @property
    def public_id(self) -> str:
        """The id that users know. A way back goes by that of its service."""
        return self.id.removesuffix(WAY_BACK) if self.bidirectional else self.id

    @property
    def ways(self) -> "tuple[Service, ...]":
        """What is booked for a request: itself and, if it is bidirectional, its way back."""
        if not self.bidirectional:
            return (self,)
        if self.is_way_back:
            raise InputError(f"the id of a bidirectional service cannot end with {WAY_BACK!r}")
        back = {"id": self.id + WAY_BACK, "src": self.dst, "dst": self.src, "functions": self.functions[::-1]}
        hosts = {"src_host": self.dst_host, "dst_host": self.src_host}
        return self, self.model_copy(update={**back, **hosts, "match": self.match and self.match.mirrored()})

    @property
    def guaranteed(self) -> bool:
        return self.guarantee != "best-effort"

    @property
    def is_chained(self) -> bool:
        """Whether its packets must pass functions, as those of a chain or a slice must."""
        return self.kind != "flow"

    @property
    def express(self) -> bool:
        """Whether its packets take the links' express queue, past all other guaranteed traffic."""
        return self.max_delay_ms is not None and self.guaranteed

    @property
    def may_be_tcp(self) -> bool:
        return not self.match or self.match.protocol in (None, "tcp")

    @property
    def has_short_burst(self) -> bool:
        """Whether its delay bound leaves it less of a burst than TCP needs."""
        return self.burst_kbit(self.mbps) < self.mbps * BURST_MS - 1

    def burst_kbit(self, mbps: float, burst_ms: float = BURST_MS) -> int:
        """How far a tunnel of this rate may run ahead of it. `burst_ms` is the controller's setting.

        A burst has to queue, so that of an express service is short, unless it may be TCP's.
        """
        if self.max_delay_ms is not None:
            protocol = self.match.protocol if self.match else None
            for_tcp = protocol == "tcp" or (protocol is None and self.is_chained)
            burst_ms = min(burst_ms, BURST_MS, BURST_MS if for_tcp else self.max_delay_ms / 2)
        return max(MIN_BURST_KBIT, round(mbps * burst_ms))

    def clashes_with(self, other: "Service") -> bool:
        """Whether a switch could not tell which of the two some packet belongs to."""
        same_ends = (self.src, self.address or self.dst) == (other.src, other.address or other.dst)
        return same_ends and self.traffic.clashes_with(other.traffic)

    def must_outlive(self, failure: Failure) -> bool:
        return self.guarantee == "survivable" and failure.isdisjoint(self.unprotected)

    def failures_at(self, network: Network, link: LinkKey) -> list[Failure]:
        """The failures that take this link down and that the service must outlive."""
        failures = network.failures_with[link]
        if self.protect == "switches":
            transit = [
                network.switch_failures[node]
                for node in network.switches_around(link)
                if node not in (self.src, self.dst)
            ]
            if transit:  # any one of a dead switch's links may be the first to go, key link or not
                failures = list(dict.fromkeys([*failures, network.cable_of(link), *transit]))
        return [failure for failure in failures if self.must_outlive(failure)]

    @property
    def protection(self) -> tuple[Any, ...]:
        """A key that is equal for services between the same nodes that must outlive the same failures."""
        return self.guarantee, self.unprotected, self.protect

    def without_backups(self) -> "Service":
        """The same service with no promise about failures: `migratable` in place of `survivable`."""
        if self.guarantee != "survivable":
            return self
        return self.model_copy(update={"guarantee": "migratable", **NO_PROTECTION})

    def check_against(self, network: Network) -> None:
        """Raise InputError if the service names a node or a link that the network lacks."""
        self.refuse_addresses(network)
        network.switch(self.src)
        network.switch(self.dst)
        for link in self.unprotected:
            network.link(*link)

    def refuse_addresses(self, network: Network) -> None:
        """Raise InputError if an end is a host's address, which only a live controller can find."""
        for end, name in (("src", self.src), ("dst", self.dst)):
            if name not in network.node_index and address_in(name):
                raise InputError(
                    f"{name} is a host's address, which only a request to a live controller can give "
                    f"as {end}; name the host's node, and give the address as match.{end}_ip"
                )


class PartlyProtected(Service):
    """What is promised to a survivable service while an outage leaves it only some of its backups.

    It outlives none of the `exempt` failures and, where `only` is given, none but those. Users cannot ask
    for this: only a repair makes one.
    """

    only: frozenset[Failure] | None = None
    exempt: frozenset[Failure] = frozenset()

    @classmethod
    def of(
        cls, service: Service, only: Iterable[Failure] | None = None, exempt: Iterable[Failure] = ()
    ) -> "PartlyProtected":
        limits = {"only": None if only is None else frozenset(only), "exempt": frozenset(exempt)}
        return cls.model_construct(**{**dict(service), **limits})

    def must_outlive(self, failure: Failure) -> bool:
        covered = failure not in self.exempt and (self.only is None or failure in self.only)
        return covered and super().must_outlive(failure)

    @property
    def protection(self) -> tuple[Any, ...]:
        return *super().protection, self.only, self.exempt

    def without_backups(self) -> Service:
        fields = {name: getattr(self, name) for name in Service.model_fields}
        return Service.model_construct(**fields).without_backups()
