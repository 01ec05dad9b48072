"""A service's match as OpenFlow fields, and the priority that lets the narrowest service take a packet.

Priorities are on one of two scales. The coarse one counts fields, and serves IPv4 rules that have no prefix.
The fine one counts the bits of addresses, and lies above it. See `controller.precedence` for where they meet.
"""

from collections.abc import Mapping
from dataclasses import replace
from ipaddress import ip_address
from typing import Any

from controller.rules import IP_PROTOCOLS, IPV4, IPV6, UNREACHED, Flow
from optimizer.model import Service
from optimizer.model.match import Address

ETH_TYPES = {4: IPV4, 6: IPV6}
ICMPV6 = 58
WHOLE_PACKETS, FLOW_FRAGMENTS, CHAIN_FRAGMENTS = range(3)
"""Bands of priority, the lowest first. The last two are for fragments after the first."""
_COARSE, _COARSE_BAND, _FINE, _FINE_BAND = 100, 50, 1000, 300
_ADDRESSES = {"ipv4_src": 32, "ipv4_dst": 32, "ipv6_src": 128, "ipv6_dst": 128}
_UNCOUNTED = ("eth_type", "metadata", "ip_frag")


def match_fields(service: Service) -> dict[str, Any]:
    """The OpenFlow fields of a service's packets, with `eth_type`. A prefix is an address and a mask."""
    match = service.traffic
    version, protocol = match.version, match.protocol
    fields: dict[str, Any] = {
        "eth_type": ETH_TYPES[version],
        "ip_proto": ICMPV6 if (version, protocol) == (6, "icmp") else IP_PROTOCOLS.get(protocol or ""),
        f"{protocol}_src": match.src_port,
        f"{protocol}_dst": match.dst_port,
    }
    for end, addresses in (("src", match.src_ip), ("dst", service.address or match.dst_ip)):
        if isinstance(addresses, Address):
            fields[f"ipv{version}_{end}"] = str(addresses)
        elif addresses and addresses.prefixlen:
            fields[f"ipv{version}_{end}"] = (str(addresses.network_address), str(addresses.netmask))
    return {name: value for name, value in fields.items() if value is not None}


def priority_of(fields: Mapping[str, Any], band: int = WHOLE_PACKETS) -> int:
    """The priority of a service's rule. Of two rules on one scale, the narrower has the higher."""
    if fields["eth_type"] == IPV6 or has_ipv4_prefix(fields):
        return fine_priority(fields, band)
    counted = (name for name in fields if name != "ip_frag") if band else fields.keys() - _UNCOUNTED
    return _COARSE + band * _COARSE_BAND + len(list(counted))


def has_ipv4_prefix(fields: Mapping[str, Any]) -> bool:
    return isinstance(fields.get("ipv4_src"), tuple) or isinstance(fields.get("ipv4_dst"), tuple)


def may_lie_within_prefix(flow: Flow) -> bool:
    """Whether a rule is on the coarse scale, and names an address."""
    return flow.priority < _FINE and any(name in _ADDRESSES for name, _ in flow.match)


def on_fine_scale(flow: Flow) -> Flow:
    """A copy of a rule of the coarse scale. A switch gets it before the rules that it must outrank."""
    band = (flow.priority - _COARSE) // _COARSE_BAND
    return replace(flow, priority=fine_priority(dict(flow.match), band), wave=UNREACHED)


def fine_priority(fields: Mapping[str, Any], band: int = WHOLE_PACKETS) -> int:
    weights = (
        int(ip_address(value[1])).bit_count() if isinstance(value, tuple) else _ADDRESSES.get(name, 1)
        for name, value in fields.items()
        if name not in _UNCOUNTED
    )
    return _FINE + band * _FINE_BAND + sum(weights)
