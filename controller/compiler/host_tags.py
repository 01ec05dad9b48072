"""Carries hosts' own VLAN tags across the network, where a tag would be taken for a label and get priority.

A host's switch takes the tag off, and puts an alias in place of the source address, which stands for the host
and the tag together. The frame then meets services and chains like any other, and is no longer than an
untagged one. The switch that delivers it gives it its address and its tag back.
"""

import hashlib

from controller.compiler.address_claims import known_addresses
from controller.rules import (
    ADMIT_HOST,
    ARP,
    PLAIN,
    PRIORITY_TAG,
    PROVIDER_TAG,
    VLAN_PRESENT,
    Action,
    Flow,
    Table,
    where,
)
from controller.wiring import Host, Tag

RETAG: tuple[Action, ...] = (("set", "reg1", 0), ("resubmit", Table.SPLIT))
"""These go before each output to a host. With reg1 at 0, a frame meets no tunnel's rule in that table."""
INNER_TAG_DROPS = (
    Flow(Table.LOCATE, 400, where(vlan_vid=(VLAN_PRESENT, VLAN_PRESENT))),
    *(Flow(Table.LOCATE, 401, where(eth_type=ethertype)) for ethertype in (PRIORITY_TAG, PROVIDER_TAG)),
)
"""A frame with a second tag is dropped. Whether a switch reads that as a tag depends on its `vlan-limit`."""
VLAN_ID_BITS, PRIORITY_SHIFT = 0x0FFF, 13


def alias(mac: str, tag: Tag) -> str:
    """The source address of a host's frames while their tag is off."""
    return "5e:" + hashlib.blake2b(f"{mac} {tag[0]} {tag[1]}".encode(), digest_size=5).digest().hex(":")


def untag_rules(host: Host) -> list[Flow]:
    """At the host's own switch. Tagged ARP is never answered by a switch, nor made unicast."""
    rules = []
    for tag in host.tags:
        source = {"in_port": host.port, "eth_src": host.mac, **_fields(tag)}
        untag = (("pop",), ("set", "eth_src", alias(host.mac, tag)))
        rules.append(Flow(Table.PORTS, 100, where(**source), untag, goto=Table.LOCATE, wave=ADMIT_HOST))
        for claim in known_addresses(host):
            onward = Table.FORWARD if claim["eth_type"] == ARP else Table.LOCATE
            rules.append(
                Flow(Table.PORTS, 300, where(**source, **claim), untag, goto=onward, wave=ADMIT_HOST)
            )
    return rules


def retag_rules(host: Host) -> list[Flow]:
    """At every switch."""
    rules = []
    for tag in host.tags:
        retag = (("push", tag[0]), *(("set", *field) for field in _fields(tag).items()))
        match = where(eth_src=alias(host.mac, tag), reg1=0)
        rules.append(Flow(Table.SPLIT, 50, match, (("set", "eth_src", host.mac), *retag), wave=PLAIN))
    return rules


def _fields(tag: Tag) -> dict[str, int]:
    return {"vlan_vid": VLAN_PRESENT | tag[1] & VLAN_ID_BITS, "vlan_pcp": tag[1] >> PRIORITY_SHIFT}
