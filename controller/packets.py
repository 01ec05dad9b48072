"""What the controller reads in hosts' frames."""

import struct
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from controller.compiler.matches import ICMPV6
from controller.frames import HEADER_BYTES, ethertype_of, split_tag
from controller.rules import IP_PROTOCOLS, IPV4, IPV6
from optimizer.model import Service
from optimizer.model.match import Address, Pattern

_PROTOCOL_NAMES = {number: name for name, number in IP_PROTOCOLS.items()}
_IPV6_PROTOCOL_NAMES = {IP_PROTOCOLS["tcp"]: "tcp", IP_PROTOCOLS["udp"]: "udp", ICMPV6: "icmp"}
_FRAGMENT_OFFSET = 0x1FFF
_FRAGMENT, _AUTHENTICATION = 44, 51
_EXTENSION_HEADERS = (0, 43, _FRAGMENT, _AUTHENTICATION, 60)


class Header(NamedTuple):
    """An IP packet's fields, named as in a `Match`. Ports are None where the packet does not show them.

    An IPv6 fragment after the first `hides_protocol` too.
    """

    protocol: str | None
    src_ip: Address
    dst_ip: Address
    src_port: int | None
    dst_port: int | None
    hides_protocol: bool = False

    @property
    def pattern(self) -> Pattern:
        return Pattern.of(self.protocol, self.src_ip, self.dst_ip, self.src_port, self.dst_port)

    def could_belong_to(self, service: Service) -> bool:
        """Whether it fits the service's match and address, or would with the fields that it does not show."""
        match = service.traffic
        fits_protocol = self.hides_protocol or match.protocol in (None, self.protocol)
        return (
            fits_protocol and service.address in (None, self.dst_ip) and self.pattern.overlaps(match.pattern)
        )


def ip_header(frame: bytes) -> Header | None:
    """None unless the frame holds IPv4 or IPv6, under one tag at most."""
    return ipv4_header(frame) or _ipv6_header(frame)


def hop_limit(frame: bytes) -> int:
    """How many more routers the packet may pass. The frame must have an `ip_header`."""
    return packet[8] if (packet := _payload(frame, IPV4)) else _payload(frame, IPV6)[7]


def ipv4_header(frame: bytes) -> Header | None:
    """None unless the frame holds IPv4, under one tag at most."""
    if len(packet := _payload(frame, IPV4)) < 20:
        return None
    length, fragment, number, src, dst = struct.unpack_from("!B5xHxB2x4s4s", packet)
    protocol = _PROTOCOL_NAMES.get(number)
    transport = b"" if fragment & _FRAGMENT_OFFSET else packet[4 * (length & 0xF) :]
    return Header(protocol, IPv4Address(src), IPv4Address(dst), *_ports(protocol, transport))


def _ipv6_header(frame: bytes) -> Header | None:
    if len(packet := _payload(frame, IPV6)) < 40:
        return None
    src, dst = IPv6Address(packet[8:24]), IPv6Address(packet[24:40])
    number, start = packet[6], 40
    while number in _EXTENSION_HEADERS:
        extension = packet[start : start + 8]
        if len(extension) < 8 or (number == _FRAGMENT and int.from_bytes(extension[2:4], "big") >> 3):
            return Header(None, src, dst, None, None, hides_protocol=True)
        start += 8 + {_FRAGMENT: 0, _AUTHENTICATION: 4}.get(number, 8) * extension[1]
        number = extension[0]
    protocol = _IPV6_PROTOCOL_NAMES.get(number)
    return Header(protocol, src, dst, *_ports(protocol, packet[start:]))


def _payload(frame: bytes, eth_type: int) -> bytes:
    """What follows the Ethernet header and one tag at most. Empty unless it is of this type."""
    bare = split_tag(frame)[1]
    return bare[HEADER_BYTES:] if ethertype_of(bare) == eth_type else b""


def _ports(protocol: str | None, transport: bytes) -> tuple[int | None, int | None]:
    has_ports = protocol in ("tcp", "udp") and len(transport) >= 4
    return struct.unpack_from("!HH", transport) if has_ports else (None, None)
