"""TM: a traffic monitor."""

import socket
from typing import Any

from emulation.functions.function import Function
from emulation.functions.packets import DESTINATION, ICMP, PROTOCOLS, SOURCE, Packet

MOST_FLOWS = 1000
_NAMES = {number: name for name, number in PROTOCOLS.items()}


class Monitor(Function):
    """Counts packets and bytes by addresses, protocol and destination port, for the first MOST_FLOWS."""

    def __init__(self) -> None:
        self._flows: dict[tuple[bytes, bytes, int, int | None], list[int]] = {}

    def forward(self, frame: bytearray) -> bytearray:
        if packet := Packet.of(frame):
            port = packet.port(DESTINATION) if packet.has_ports and packet.protocol != ICMP else None
            key = (packet.address(SOURCE), packet.address(DESTINATION), packet.protocol, port)
            if key in self._flows or len(self._flows) < MOST_FLOWS:
                counts = self._flows.setdefault(key, [0, 0])
                counts[0] += 1
                counts[1] += len(frame)
        return frame

    def counters(self) -> dict[str, Any]:
        flows = [
            {
                "src_ip": socket.inet_ntoa(src),
                "dst_ip": socket.inet_ntoa(dst),
                "protocol": _NAMES.get(protocol, str(protocol)),
                "dst_port": port,
                "packets": packets,
                "bytes": size,
            }
            for (src, dst, protocol, port), (packets, size) in self._flows.items()
        ]
        return {"flows": flows}
