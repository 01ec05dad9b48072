"""FW: a stateless packet filter."""

from collections.abc import Iterable, Mapping
from ipaddress import IPv4Address, IPv4Network
from typing import Any

from emulation.functions.function import Function
from emulation.functions.packets import DESTINATION, ICMP, PROTOCOLS, SOURCE, Packet


class Firewall(Function):
    """Drops what fits any rule. Rules have the fields of `optimizer.model.functions.FirewallRule`."""

    def __init__(self, rules: Iterable[Mapping[str, Any]]) -> None:
        self._rules = [
            (
                PROTOCOLS.get(rule.get("protocol") or ""),
                rule.get("dst_port"),
                [
                    (end, IPv4Network(rule[key]))
                    for end, key in ((SOURCE, "src_ip"), (DESTINATION, "dst_ip"))
                    if rule.get(key)
                ],
            )
            for rule in rules
        ]

    def forward(self, frame: bytearray) -> bytearray | None:
        packet = Packet.of(frame)
        if packet is None or (packet.is_first and not packet.has_header):  # too short to be judged
            return None
        dst_port = packet.port(DESTINATION) if packet.has_ports and packet.protocol != ICMP else None
        for protocol, port, networks in self._rules:
            if (
                protocol in (None, packet.protocol)
                and port in (None, dst_port)
                and all(IPv4Address(packet.address(end)) in network for end, network in networks)
            ):
                return None
        return frame
