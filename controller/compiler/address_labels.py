"""Labels for best-effort chains, which travel in the first three bytes of the destination MAC address.

A VLAN tag will not do for them. Links give priority to an 802.1Q tag, and Linux lets no other tag exceed the
MTU. The last switch tells its hosts apart by the other three bytes and by their IP addresses, and gives the
packet its address back. A packet whose label a switch does not know has no route, and so cannot get around
its chain.
"""

from collections.abc import Iterable
from dataclasses import replace

from controller.compiler.host_tags import RETAG
from controller.rules import IPV4, IPV6, PLAIN, Action, Flow, Rule, Table, where
from controller.wiring import Host

_MARK = 0x5EF000
"""A unicast address that is locally administered. Its last twelve bits are the label."""
_ARRIVED = 0


def write_label(label: int = _ARRIVED) -> Action:
    return ("prefix", _MARK | label)


def label_match(label: int) -> dict[str, object]:
    return {"eth_type": IPV4, "eth_dst": (_labelled(label, "00:00:00"), "ff:ff:ff:00:00:00")}


def for_ipv6(rules: Iterable[Rule]) -> list[Rule]:
    """For each of a tunnel's rules that reads such a label, one that does the same for IPv6."""
    return [
        (dpid, replace(entry, match=where(**dict(entry.match) | {"eth_type": IPV6})))
        for dpid, entry in rules
        if isinstance(entry, Flow) and ("eth_type", IPV4) in entry.match
    ]


def delivery_rules(host: Host, eth_type: int = IPV4) -> list[Flow]:
    """At the host's own switch: hand it the packets that have come to the end of a best-effort chain."""
    arrived = {"eth_dst": _labelled(_ARRIVED, tail(host.mac)), "eth_type": eth_type}
    field, ips = ("ipv4_dst", host.ips) if eth_type == IPV4 else ("ipv6_dst", host.ipv6)
    matches = [(110, where(**arrived)), *((111, where(**arrived, **{field: ip})) for ip in ips)]
    actions = (("set", "eth_dst", host.mac), *RETAG, ("output", host.port))
    return [Flow(Table.FORWARD, *match, actions, wave=PLAIN) for match in matches]


def tail(mac: str) -> str:
    """The part of an address that a label leaves alone."""
    return mac[9:]


def could_be_labelled(mac: str) -> bool:
    """Whether an address starts as a label does."""
    return int(mac[:8].replace(":", ""), 16) >> 12 == _MARK >> 12


def _labelled(label: int, rest: str) -> str:
    return f"{(_MARK | label).to_bytes(3, 'big').hex(':')}:{rest}"
