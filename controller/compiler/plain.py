"""The rules that need no reservation: the pipeline itself, hosts, ARP and shortest-path forwarding."""

from itertools import product

from controller.rules import (
    ADMIT_HOST,
    ANY_NODE,
    ARP,
    CONTROLLER,
    IN_PORT,
    INGRESS,
    IPV4,
    LLDP,
    NO_VLAN,
    PLAIN,
    SERVICE_MAC,
    UNREACHED,
    Flow,
    Table,
    Tables,
    put,
    where,
)
from controller.wiring import Host, Wiring
from optimizer.paths import tree_towards

_TO_CONTROLLER = (("output", CONTROLLER),)
_PIPELINE = (
    Flow(Table.PORTS, 600, where(eth_type=LLDP), _TO_CONTROLLER),
    Flow(Table.PORTS, 200, where(eth_type=ARP, vlan_vid=NO_VLAN), _TO_CONTROLLER),  # an address to learn
    Flow(Table.PORTS, 20, where(vlan_vid=NO_VLAN), _TO_CONTROLLER),  # a host to learn
    Flow(Table.PORTS, 10, ()),  # an unknown label, or a host that tags its own frames to get priority
    Flow(Table.LOCATE, 0, (), goto=Table.FORWARD),
    Flow(Table.CLASSIFY, 0, (), goto=Table.FORWARD),
    Flow(Table.SPLIT, 0, ()),
    Flow(Table.FORWARD, 0, (), _TO_CONTROLLER),
)


def plain_rules(wiring: Wiring) -> Tables:
    tables: Tables = {dpid: {flow.key: flow for flow in _PIPELINE} for dpid in wiring.network.dpids.values()}
    for dpid, port in wiring.trunks:
        put(tables, dpid, Flow(Table.PORTS, 400, where(in_port=port, vlan_vid=NO_VLAN), goto=Table.FORWARD))
    down = wiring.down
    for node in wiring.network.dpids:
        if hosts := wiring.hosts_at(node):
            tree = tree_towards(wiring.network, node, down)
            if wiring.lost:  # rather than drop packets, try the switches that are out of reach
                further = tree_towards(wiring.network, node, wiring.broken | wiring.asleep)
                tree = {name: (hop, len(tree) + hops) for name, (hop, hops) in further.items()} | tree
            for host in hosts:
                _admit(tables, host)
                _route(tables, wiring, host, tree)
    return tables


def _admit(tables: Tables, host: Host) -> None:
    source = {"in_port": host.port, "eth_src": host.mac, "vlan_vid": NO_VLAN}
    put(tables, host.dpid, Flow(Table.PORTS, 100, where(**source), goto=Table.LOCATE, wave=ADMIT_HOST))
    for ip in host.ips:
        match = where(**source, eth_type=ARP, arp_spa=ip)
        put(tables, host.dpid, Flow(Table.PORTS, 300, match, goto=Table.LOCATE, wave=ADMIT_HOST))


def _route(tables: Tables, wiring: Wiring, host: Host, tree: dict[str, tuple[str, int]]) -> None:
    """Switches change in order of their new distance to the host, so that no loop can form in between."""
    match, readdress = where(eth_dst=host.mac), (("set", "eth_dst", host.mac),)
    requests = [where(eth_type=ARP, arp_op=1, arp_tpa=ip) for ip in host.ips]
    unicast = [
        Flow(Table.LOCATE, 200, ask, readdress, goto=Table.FORWARD, wave=ADMIT_HOST) for ask in requests
    ]
    for node, dpid in wiring.network.dpids.items():
        if dpid == host.dpid:
            flow = Flow(Table.FORWARD, 100, match, (("output", host.port),), wave=UNREACHED)
        elif node in tree:
            hop, hops = tree[node]
            flow = Flow(Table.FORWARD, 100, match, (("output", wiring.ports[node, hop]),), wave=PLAIN + hops)
        else:
            flow = Flow(Table.FORWARD, 100, match, wave=PLAIN)
        for entry in (flow, *unicast):
            put(tables, dpid, entry)


def pair_rules(wiring: Wiring, src: str, dst: str, address: str | None) -> Tables:
    """What all services between two nodes share: finding their packets, and ARP answered by the first switch.

    ARP has no guarantee of its own, so hosts that relied on it would lose each other after a failure.
    """
    tables: Tables = {}
    ingress, near, far = wiring.network.dpids[src], wiring.hosts_at(src), wiring.hosts_at(dst)
    if address:
        far = [Host(SERVICE_MAC, ANY_NODE, 0, (address,))]
        put(tables, ingress, Flow(Table.FORWARD, 100, where(eth_dst=SERVICE_MAC)))
    for host in far:
        match = where(eth_type=IPV4, ipv4_dst=address, eth_dst=None if address else host.mac)
        priority = 150 if address else 100
        put(
            tables,
            ingress,
            Flow(Table.LOCATE, priority, match, metadata=host.dpid, goto=Table.CLASSIFY, wave=INGRESS),
        )
    for asker, target in (*product(near, far), *(() if address else product(far, near))):
        for asker_ip, target_ip in product(asker.ips, target.ips):
            if asker_ip != target_ip:
                put(
                    tables, asker.dpid, _arp_answer(asker.mac, asker_ip, target.mac, target_ip, bool(address))
                )
    return tables


def _arp_answer(asker_mac: str, asker_ip: str, mac: str, ip: str, first: bool) -> Flow:
    reply = where(
        eth_dst=asker_mac, eth_src=mac, arp_op=2, arp_sha=mac, arp_spa=ip, arp_tha=asker_mac, arp_tpa=asker_ip
    )
    actions = (*(("set", name, value) for name, value in reply), ("output", IN_PORT))
    return Flow(
        Table.LOCATE, 300 + first, where(eth_type=ARP, arp_op=1, arp_spa=asker_ip, arp_tpa=ip), actions
    )
