"""The rules that all services between two nodes share: finding their packets, and answering ARP."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from controller.compiler.address_labels import delivery_rules
from controller.rules import (
    ANY_NODE,
    ARP,
    IN_PORT,
    INGRESS,
    IPV4,
    IPV6,
    SERVICE_MAC,
    Flow,
    Rule,
    Table,
    where,
)
from controller.wiring import Host, Wiring


class Locator(NamedTuple):
    """At a service's first switch: packets for this host, or this address, belong to the node `metadata`."""

    dpid: int
    mac: str | None
    address: str | None
    metadata: int
    eth_type: int = IPV4

    def rule(self) -> Rule:
        match = where(eth_type=self.eth_type, ipv4_dst=self.address, eth_dst=self.mac)
        priority = 150 if self.address else 100
        return self.dpid, Flow(
            Table.LOCATE,
            priority,
            match,
            metadata=self.metadata,
            goto=Table.CLASSIFY,
            wave=INGRESS,
            guards=True,
        )


class ArpAnswer(NamedTuple):
    """A host's own switch tells it that `ip` is at `mac`."""

    dpid: int
    asker_mac: str
    asker_ip: str
    mac: str
    ip: str

    def rule(self) -> Rule:
        reply = where(
            eth_dst=self.asker_mac,
            eth_src=self.mac,
            arp_op=2,
            arp_sha=self.mac,
            arp_spa=self.ip,
            arp_tha=self.asker_mac,
            arp_tpa=self.asker_ip,
        )
        actions = (*(("set", name, value) for name, value in reply), ("output", IN_PORT))
        request = where(eth_type=ARP, arp_op=1, arp_spa=self.asker_ip, arp_tpa=self.ip)
        return self.dpid, Flow(Table.LOCATE, 301 if self.mac == SERVICE_MAC else 300, request, actions)


class AddressSink(NamedTuple):
    """Packets for a service's address that no service claims are dropped."""

    dpid: int

    def rule(self) -> Rule:
        return self.dpid, Flow(Table.FORWARD, 100, where(eth_dst=SERVICE_MAC))


class Delivery(NamedTuple):
    """The last switch hands a host the IPv6 packets of a best-effort chain."""

    dpid: int
    flow: Flow

    def rule(self) -> Rule:
        return self.dpid, self.flow


PairItem = Locator | ArpAnswer | AddressSink | Delivery


def pair_items(wiring: Wiring, src: str, dst: str, address: str | None, eth_type: int) -> Iterator[PairItem]:
    """What all services between two nodes share: finding their packets, and ARP answered by the first switch.

    ARP has no guarantee of its own, so hosts that relied on it would lose each other after a failure.
    """
    ingress, near, far = wiring.network.dpids[src], wiring.hosts_at(src), wiring.hosts_at(dst)
    if eth_type == IPV6:
        for host in far:
            yield Locator(ingress, host.mac, None, host.dpid, IPV6)
            yield from (Delivery(host.dpid, flow) for flow in delivery_rules(host, IPV6))
        return
    if address:
        yield AddressSink(ingress)
        yield Locator(ingress, None, address, ANY_NODE)
        askers_and_targets = [*product(near, [Host(SERVICE_MAC, ANY_NODE, 0, (address,))])]
    else:
        yield from (Locator(ingress, host.mac, None, host.dpid) for host in far)
        askers_and_targets = [*product(near, far), *product(far, near)]
    for asker, target in askers_and_targets:
        for asker_ip, ip in product(asker.ips, target.ips):
            if asker_ip != ip:
                yield ArpAnswer(asker.dpid, asker.mac, asker_ip, target.mac, ip)
