"""NAT: source address and port translation.

A chain is one-way. Replies come to the NAT's public address as to any host, and it sends them on as a host.
"""

from collections import OrderedDict
from ipaddress import IPv4Address, IPv4Network
from typing import Any

from emulation.frames import announcement
from emulation.functions.function import Function
from emulation.functions.packets import DESTINATION, ICMP, SOURCE, Packet

PUBLIC = IPv4Network("10.200.0.0/16")
"""The NAT on node number i has address i of these, which the lab's hosts see as on their own network."""
PORTS = range(1024, 65536)
_ARP_REQUEST = bytes.fromhex("0806 0001 0800 06 04 0001")
_ICMP_ERRORS = (3, 11, 12)
_MOST_FRAGMENTED = 1000

Inside = tuple[int, bytes, int]
"""A protocol, and a private address and port."""


def mac_of(address: bytes) -> bytes:
    return b"\x02\x00" + address


class Nat(Function):
    """A private endpoint keeps one public port whoever it talks to, its own if that is free.

    Once all ports are taken, the endpoint that has been silent longest loses its port.
    """

    def __init__(self, address: IPv4Address, ports: range = PORTS) -> None:
        self._address, self._mac, self._ports = address.packed, mac_of(address.packed), ports
        self._public: OrderedDict[Inside, int] = OrderedDict()
        self._private: dict[tuple[int, int], tuple[bytes, int, bytes]] = {}
        self._fragmented: OrderedDict[bytes, tuple[bytes, int, bytes]] = OrderedDict()
        self._turn = self._replies = 0

    def greeting(self) -> bytes:
        return announcement({"mac": self._mac.hex(), "ip": self._address})

    def counters(self) -> dict[str, Any]:
        address = str(IPv4Address(self._address))
        return {"address": address, "mappings": len(self._public), "replies": self._replies}

    def forward(self, frame: bytearray) -> bytearray | None:
        packet = Packet.of(frame)
        if packet is None:
            return None
        if (source := packet.address(SOURCE)) == self._address:  # a chain's second pass
            return frame
        if packet.has_ports:
            # Within a chain the MAC address stays the host's, though another NAT has been passed.
            mac = mac_of(source) if IPv4Address(source) in PUBLIC else bytes(frame[6:12])
            packet.set_port(SOURCE, self._port_for((packet.protocol, source, packet.port(SOURCE)), mac))
        packet.set_address(SOURCE, self._address)
        return frame

    def receive(self, frame: bytearray) -> bytes | bytearray | None:
        if frame[12:22] == _ARP_REQUEST and frame[38:42] == self._address and frame[22:28] != self._mac:
            return frame[6:12] + self._mac + frame[12:21] + b"\2" + self._mac + self._address + frame[22:32]
        packet = Packet.of(frame)
        if packet is None or packet.address(DESTINATION) != self._address:
            return None
        if (private := self._restore_port(packet)) is None:
            return None
        packet.set_address(DESTINATION, private[0])
        frame[:12] = private[2] + self._mac
        self._replies += 1
        return frame

    def _restore_port(self, packet: Packet) -> tuple[bytes, int, bytes] | None:
        """Give a reply its private port back, and return the address, port and MAC that it is for."""
        datagram = packet.address(SOURCE) + packet.identification
        if not packet.is_first:
            return self._fragmented.get(datagram)
        if packet.has_ports:
            if private := self._private.get((packet.protocol, packet.port(DESTINATION))):
                packet.set_port(DESTINATION, private[1])
                if not packet.is_last:
                    self._fragmented[datagram] = private
                    if len(self._fragmented) > _MOST_FRAGMENTED:
                        self._fragmented.popitem(last=False)
            return private
        if packet.has_header and packet.protocol == ICMP and packet.frame[packet.body] in _ICMP_ERRORS:
            cause = Packet.of(packet.frame, packet.body + 8)  # an error quotes the packet that we sent
            if (
                cause
                and cause.has_ports
                and (private := self._private.get((cause.protocol, cause.port(SOURCE))))
            ):
                cause.set_port(SOURCE, private[1])
                cause.set_address(SOURCE, private[0])
                packet.renew_icmp_checksum()
                return private
        return None

    def _port_for(self, inside: Inside, mac: bytes) -> int:
        protocol, address, port = inside
        if inside in self._public:
            self._public.move_to_end(inside)
            return self._public[inside]
        if len(self._public) >= len(self._ports):
            oldest, freed = self._public.popitem(last=False)
            del self._private[oldest[0], freed]
        public = port
        while public not in self._ports or (protocol, public) in self._private:
            self._turn += 1
            public = self._ports[self._turn % len(self._ports)]
        self._public[inside], self._private[protocol, public] = public, (address, port, mac)
        return public
