"""Reading and rewriting the IPv4 packet in an Ethernet frame that has no tag."""

import struct

ICMP, TCP, UDP = 1, 6, 17
PROTOCOLS = {"icmp": ICMP, "tcp": TCP, "udp": UDP}
ETHERNET_BYTES = 14
SOURCE, DESTINATION = 0, 1
ECHO_REPLY, ECHO_REQUEST = 0, 8
_SHORT = struct.Struct("!H")


class Packet:
    """A view of the packet that starts at `start`. An end is SOURCE or DESTINATION.

    `has_ports` is false for a later fragment, a cut-off header, and protocols that have none. A ping's
    identifier serves as both its ports.
    """

    def __init__(self, frame: bytearray, start: int = ETHERNET_BYTES) -> None:
        self.frame, self.start = frame, start
        self.protocol = frame[start + 9]
        self.body = start + 4 * (frame[start] & 0x0F)
        fragment = _SHORT.unpack_from(frame, start + 6)[0]
        self.is_first, self.is_last = not fragment & 0x1FFF, not fragment & 0x2000
        self.has_header = self.is_first and len(frame) >= self.body + 8
        self.has_ports = self.has_header and (
            self.protocol in (TCP, UDP)
            or (self.protocol == ICMP and frame[self.body] in (ECHO_REPLY, ECHO_REQUEST))
        )

    @classmethod
    def of(cls, frame: bytearray, start: int = ETHERNET_BYTES) -> "Packet | None":
        """None unless an IPv4 header starts there."""
        valid = frame[12:14] == b"\x08\x00" and len(frame) >= start + 20 and 0x45 <= frame[start] <= 0x4F
        return cls(frame, start) if valid else None

    @property
    def identification(self) -> bytes:
        return bytes(self.frame[self.start + 4 : self.start + 6])

    def address(self, end: int) -> bytes:
        at = self.start + 12 + 4 * end
        return bytes(self.frame[at : at + 4])

    def port(self, end: int) -> int:
        return _SHORT.unpack_from(self.frame, self._port_at(end))[0]

    def set_address(self, end: int, address: bytes) -> None:
        checksums = [self.start + 10, *(self._transport_checksum() if self.protocol != ICMP else ())]
        self._replace(self.start + 12 + 4 * end, address, checksums)

    def set_port(self, end: int, port: int) -> None:
        self._replace(self._port_at(end), _SHORT.pack(port), self._transport_checksum())

    def renew_icmp_checksum(self) -> None:
        end = self.start + _SHORT.unpack_from(self.frame, self.start + 2)[0]
        self.frame[self.body + 2 : self.body + 4] = bytes(2)
        message = self.frame[self.body : end]
        total = int.from_bytes(message + bytes(len(message) % 2), "big")
        _SHORT.pack_into(self.frame, self.body + 2, -total % 0xFFFF)

    def _port_at(self, end: int) -> int:
        return self.body + (4 if self.protocol == ICMP else 2 * end)

    def _transport_checksum(self) -> list[int]:
        """Where it is, if the packet has one. Zero in UDP means that it has none."""
        if not self.has_ports:
            return []
        at = self.body + {ICMP: 2, TCP: 16, UDP: 6}[self.protocol]
        absent = len(self.frame) < at + 2 or (self.protocol == UDP and not any(self.frame[at : at + 2]))
        return [] if absent else [at]

    def _replace(self, at: int, new: bytes, checksums: list[int]) -> None:
        """A checksum is minus the sum of the data modulo 65535, so it moves against the change."""
        change = int.from_bytes(new, "big") - int.from_bytes(self.frame[at : at + len(new)], "big")
        self.frame[at : at + len(new)] = new
        for place in checksums:
            value = (_SHORT.unpack_from(self.frame, place)[0] - change) % 0xFFFF
            _SHORT.pack_into(self.frame, place, value or 0xFFFF)
