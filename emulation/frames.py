"""The bytes of probe packets."""

import struct
from ipaddress import IPv4Address, IPv4Network
from typing import Any

TRAILER = struct.Struct("!4sII")
"""The end of every probe frame: a mark, the probe's id and the packet's number."""
SMALLEST_BYTES = 14 + 20 + 20 + TRAILER.size
LARGEST_BYTES = 1514
FIRST_SOURCE_PORT = 40000
_MARK = b"stfl"
_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}


class Frames:
    """Frames of `size` bytes, Ethernet header included, that fit `match` and take turns over `connections`.

    Hosts answer none of them: UDP goes to a socket that reads nothing, ICMP is an echo reply, and TCP is a
    reset.
    """

    def __init__(
        self,
        probe: int,
        src: dict[str, Any],
        dst: dict[str, Any],
        match: dict[str, Any],
        size: int,
        connections: int,
    ) -> None:
        self.size = size
        self.protocol = match.get("protocol") or "udp"
        self.dst_port = match.get("dst_port") or 9
        self.dst_interface, self.dst_mac = dst["interface"], _mac(dst)
        self._probe = probe
        ends = (_address(host, match.get(f"{end}_ip")) for end, host in (("src", src), ("dst", dst)))
        ip = struct.pack("!BxH2xHBB2x", 0x45, size - 14, 0x4000, 64, _PROTOCOLS[self.protocol])
        ip += b"".join(end.packed for end in ends)
        head = _mac(dst) + _mac(src) + b"\x08\x00" + ip[:10] + _checksum(ip) + ip[12:]
        ports = (
            [match["src_port"]]
            if match.get("src_port")
            else range(FIRST_SOURCE_PORT, FIRST_SOURCE_PORT + connections)
        )
        self._bodies = [(head + self._transport(port)).ljust(size - TRAILER.size, b"\0") for port in ports]

    def numbered(self, number: int) -> bytes:
        return self._bodies[number % len(self._bodies)] + TRAILER.pack(_MARK, self._probe, number)

    def _transport(self, src_port: int) -> bytes:
        if self.protocol == "udp":
            return struct.pack("!HHH2x", src_port, self.dst_port, self.size - 34)
        if self.protocol == "tcp":
            return struct.pack("!HH8xBB6x", src_port, self.dst_port, 5 << 4, 0x04)
        return bytes(8)


def _address(host: dict[str, Any], wanted: str | None) -> IPv4Address:
    """The host's own address if that fits an address or a prefix, and otherwise the first that does."""
    own, fitting = IPv4Address(host["ip"]), IPv4Network(wanted or "0.0.0.0/0")
    return own if own in fitting else IPv4Address(next(iter(fitting.hosts())))


def read_trailer(tail: bytes) -> tuple[int, int]:
    """The probe's id and the packet's number, or (-1, -1) for other traffic."""
    if len(tail) == TRAILER.size and tail.startswith(_MARK):
        return TRAILER.unpack(tail)[1:]
    return -1, -1


def announcement(host: dict[str, Any]) -> bytes:
    """A gratuitous ARP request, from which a controller learns where the host is."""
    mac, ip = _mac(host), IPv4Address(host["ip"]).packed
    return b"\xff" * 6 + mac + struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, 1) + mac + ip + bytes(6) + ip


def _mac(host: dict[str, Any]) -> bytes:
    return bytes.fromhex(host["mac"].replace(":", ""))


def _checksum(header: bytes) -> bytes:
    total = sum(struct.unpack(f"!{len(header) // 2}H", header))
    return struct.pack("!H", -total % 0xFFFF)
