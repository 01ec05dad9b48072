"""The frames by which hosts are found: their VLAN tags, and questions and answers in ARP and IPv6's ND."""

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address

from controller.compiler.address_claims import ADVERTISEMENT
from controller.compiler.matches import ICMPV6
from controller.rules import ARP, IPV4, IPV6, PRIORITY_TAG, PROBE_MAC, PROVIDER_TAG
from controller.wiring import Tag

HEADER_BYTES = 14
_SOLICITATION = 135
_DROP_ELIGIBLE = 0x1000
_OUR_IPV6 = IPv6Address("fe80::53:46ff:fe00:2").packed
_SOLICITED_NODES = IPv6Address("ff02::1:ff00:0").packed[:13]
_RARP = 0x8035


def mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def source_of(frame: bytes) -> str:
    return frame[6:12].hex(":")


def receiver_of(frame: bytes) -> str:
    return frame[:6].hex(":")


def ethertype_of(frame: bytes) -> int:
    return int.from_bytes(frame[12:14], "big")


def split_tag(frame: bytes) -> tuple[Tag | None, bytes]:
    """A frame's outer VLAN tag, and the frame without it."""
    if ethertype_of(frame) not in (PRIORITY_TAG, PROVIDER_TAG) or len(frame) < HEADER_BYTES + 4:
        return None, frame
    ethertype, control = struct.unpack_from("!HH", frame, 12)
    return (ethertype, control & ~_DROP_ELIGIBLE), frame[:12] + frame[16:]


def with_tag(frame: bytes, tag: Tag | None) -> bytes:
    return frame[:12] + struct.pack("!HH", *tag) + frame[12:] if tag else frame


def claimed_address(frame: bytes) -> str | None:
    """The address that an untagged frame's sender says that it has, in ARP or in an answer to ND."""
    ethertype = ethertype_of(frame)
    if ethertype == ARP and len(frame) >= 42 and any(frame[28:32]):
        return str(IPv4Address(frame[28:32]))
    if ethertype == IPV6 and len(frame) >= 78 and (frame[20], frame[54]) == (ICMPV6, ADVERTISEMENT):
        address = IPv6Address(frame[62:78])
        return None if address.is_link_local else str(address)
    return None


def question(address: str, mac: str | None = None) -> bytes:
    """Asks who has an address: one host, or all. The answer is for PROBE_MAC, and so for the controller."""
    target, asker = ip_address(address).packed, mac_bytes(PROBE_MAC)
    if len(target) == 4:  # it names no sender's address, so no host's ARP cache changes
        request = struct.pack("!HHHBBH", ARP, 1, IPV4, 6, 4, 1) + asker + bytes(10) + target
        return (mac_bytes(mac) if mac else b"\xff" * 6) + asker + request
    group = _SOLICITED_NODES + target[13:]
    body = struct.pack("!B7x", _SOLICITATION) + target + b"\x01\x01" + asker
    checksum = _checksum(_OUR_IPV6 + group + struct.pack("!II", len(body), ICMPV6) + body)
    header = struct.pack("!HIHBB", IPV6, 6 << 28, len(body), ICMPV6, 255) + _OUR_IPV6 + group
    receiver = mac_bytes(mac) if mac else b"\x33\x33" + group[12:]
    return receiver + asker + header + body[:2] + checksum + body[4:]


def lesson(mac: str) -> bytes:
    """Teaches a learning switch on which side a host is. It is for that same host, so it goes no further."""
    return (2 * mac_bytes(mac) + _RARP.to_bytes(2, "big")).ljust(60, b"\0")


def _checksum(data: bytes) -> bytes:
    """The internet checksum: a sum of 16-bit words with carries is the whole number modulo 65,535."""
    return (-int.from_bytes(data, "big") % 0xFFFF).to_bytes(2, "big")
