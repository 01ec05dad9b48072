"""Which packets belong to a service: the `match` that users write, and its form as bits to compare."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_interface
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, PlainSerializer, PlainValidator, WithJsonSchema, model_validator

from optimizer.model.fields import Count, Record

Address = IPv4Address | IPv6Address
Prefix = IPv4Network | IPv6Network
Port = Annotated[Count, Field(ge=1, le=65535)]
Bits = tuple[int, ...]
"""A number for each of protocol, source address, destination address, source port and destination port."""
_PROTOCOLS = (None, "icmp", "tcp", "udp")
_PROTOCOL_BITS, _PORT_BITS = 2, 16


def address_in(text: str) -> Address | None:
    """The IP address that a text spells, or None if it spells none."""
    try:
        return None if "%" in text else ip_address(text)
    except ValueError:
        return None


def _addresses(value: Any) -> Address | Prefix:
    """Read an address or a prefix. A prefix of full length is its one address."""
    text = str(IPv4Address(value) if type(value) is int and 0 <= value < 2**32 else value)
    if address_in(text.partition("/")[0]) is None:
        raise ValueError(f"{text!r} is not an IP address, nor a prefix such as 10.0.1.0/24")
    try:
        given = ip_interface(text)
    except ValueError:
        raise ValueError(f"{text!r} has no valid prefix length") from None
    if given.ip != given.network.network_address:
        raise ValueError(f"{text} has host bits set: write {given.network}, or {given.ip} for the one host")
    return given.ip if given.network.num_addresses == 1 else given.network


Addresses = Annotated[
    Address | Prefix,
    PlainValidator(_addresses),
    PlainSerializer(str, when_used="json"),
    WithJsonSchema({"type": "string", "description": "An IPv4 or IPv6 address, or a prefix."}),
]


class Pattern(NamedTuple):
    """A set of packets: those of one IP `version` whose fields start with `values`, of `lengths` bits."""

    version: int
    lengths: Bits
    values: Bits

    @classmethod
    def of(
        cls,
        protocol: str | None,
        src_ip: Address | Prefix | None,
        dst_ip: Address | Prefix | None,
        src_port: int | None,
        dst_port: int | None,
    ) -> "Pattern":
        """A field that is None fits any packet. With no address at all, the packets are IPv4."""
        fields = (
            (_PROTOCOL_BITS, _PROTOCOLS.index(protocol)) if protocol else (0, 0),
            *map(_leading_bits, (src_ip, dst_ip)),
            *((0, 0) if port is None else (_PORT_BITS, port) for port in (src_port, dst_port)),
        )
        lengths, values = zip(*fields, strict=True)
        named = src_ip or dst_ip
        return cls(named.version if named else 4, lengths, values)

    def cut_to(self, lengths: Bits) -> Bits:
        """The values' first bits. No length may exceed the pattern's own."""
        fields = zip(self.values, self.lengths, lengths, strict=True)
        return tuple(value >> (own - length) for value, own, length in fields)

    def overlaps(self, other: "Pattern") -> bool:
        """Whether some packet fits both."""
        common = tuple(map(min, self.lengths, other.lengths))
        return self.version == other.version and self.cut_to(common) == other.cut_to(common)

    def covers(self, other: "Pattern") -> bool:
        """Whether every packet that fits the other fits this one."""
        return is_within(self.lengths, other.lengths) and self.overlaps(other)

    def clashes_with(self, other: "Pattern") -> bool:
        """Whether some packet fits both, while neither is strictly narrower and so takes it."""
        return self.overlaps(other) and self.covers(other) == other.covers(self)


def is_within(lengths: Bits, others: Bits) -> bool:
    """Whether no field is given by more bits in `lengths` than in `others`."""
    return all(length <= other for length, other in zip(lengths, others, strict=True))


def _leading_bits(addresses: Address | Prefix | None) -> tuple[int, int]:
    if addresses is None:
        return 0, 0
    if isinstance(addresses, Address):
        return addresses.max_prefixlen, int(addresses)
    length = addresses.prefixlen
    return length, int(addresses.network_address) >> (addresses.max_prefixlen - length)


class Match(Record):
    """Which packets between a service's two nodes belong to it. A field left out matches anything.

    The packets are IPv4 unless an address is IPv6. The prefix `::/0` stands for any IPv6 address.
    """

    protocol: Literal["tcp", "udp", "icmp"] | None = None
    src_ip: Addresses | None = None
    dst_ip: Addresses | None = None
    src_port: Port | None = None
    dst_port: Port | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Match":
        if (self.src_port or self.dst_port) and self.protocol not in ("tcp", "udp"):
            raise ValueError("a port needs protocol tcp or udp")
        if self.src_ip and self.dst_ip and self.src_ip.version != self.dst_ip.version:
            raise ValueError("src_ip and dst_ip must both be IPv4, or both IPv6")
        return self

    @property
    def version(self) -> int:
        """The IP version of its packets."""
        named = self.src_ip or self.dst_ip
        return named.version if named else 4

    @property
    def pattern(self) -> Pattern:
        return Pattern.of(self.protocol, self.src_ip, self.dst_ip, self.src_port, self.dst_port)

    def mirrored(self) -> "Match":
        """The match of the replies to its packets."""
        ips = {"src_ip": self.dst_ip, "dst_ip": self.src_ip}
        return self.model_copy(update={**ips, "src_port": self.dst_port, "dst_port": self.src_port})

    def clashes_with(self, other: "Match") -> bool:
        """Whether some packet fits both, while neither is strictly narrower and so takes it."""
        return self.pattern.clashes_with(other.pattern)
