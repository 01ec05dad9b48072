"""What the controller reads in hosts' frames, and the few frames that it writes for them."""

import struct
from ipaddress import IPv4Address
from typing import NamedTuple

from controller.rules import ARP, IP_PROTOCOLS, IPV4, PRIORITY_TAG, PROVIDER_TAG
from optimizer.model import Service

_PROTOCOL_NAMES = {number: name for name, number in IP_PROTOCOLS.items()}
_FRAGMENT_OFFSET = 0x1FFF


class Header(NamedTuple):
    """An IPv4 packet's fields, named as in a `Match`. Ports are None where the packet does not show them."""

    protocol: str | None
    src_ip: IPv4Address
    dst_ip: IPv4Address
    src_port: int | None
    dst_port: int | None

    def could_belong_to(self, service: Service) -> bool:
        """Whether it fits the service's match and address, or would with ports that it does not show."""
        if service.address not in (None, self.dst_ip):
            return False
        return all(
            value in (None, own := getattr(self, name)) or (own is None and name.endswith("_port"))
            for name, value in service.match or ()
        )


def ipv4_header(frame: bytes) -> Header | None:
    """None unless the frame holds IPv4, under one tag at most."""
    start = 18 if int.from_bytes(frame[12:14], "big") in (PRIORITY_TAG, PROVIDER_TAG) else 14
    if int.from_bytes(frame[start - 2 : start], "big") != IPV4 or len(frame) < start + 20:
        return None
    length, fragment, number, src, dst = struct.unpack_from("!B5xHxB2x4s4s", frame, start)
    protocol, transport = _PROTOCOL_NAMES.get(number), frame[start + 4 * (length & 0xF) :]
    has_ports = protocol in ("tcp", "udp") and not fragment & _FRAGMENT_OFFSET and len(transport) >= 4
    src_port, dst_port = struct.unpack_from("!HH", transport) if has_ports else (None, None)
    return Header(protocol, IPv4Address(src), IPv4Address(dst), src_port, dst_port)


def arp_probe(asker_mac: bytes, address: IPv4Address) -> bytes:
    """Asks who has an address. It names no sender's address, so no host's ARP cache changes."""
    request = struct.pack("!HHHBBH", ARP, 1, IPV4, 6, 4, 1) + asker_mac + bytes(10) + address.packed
    return b"\xff" * 6 + asker_mac + request
