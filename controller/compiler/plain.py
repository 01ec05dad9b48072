"""The rules that need no reservation: the pipeline itself, hosts, ARP and shortest-path forwarding."""

from collections.abc import Iterator

from controller.compiler import group_guards, host_tags
from controller.compiler.address_claims import NEW_ADDRESSES, known_addresses
from controller.rules import (
    ADMIT_HOST,
    ARP,
    CONTROLLER,
    ECHO_MAC,
    FIRST_FRAGMENT,
    FRAGMENT_METER,
    GROUP_MACS,
    IN_PORT,
    IPV4,
    IPV6,
    LLDP,
    LLDP_METER,
    NO_VLAN,
    PACKET_IN_METER,
    PLAIN,
    PROBE_MAC,
    SAMPLING_PRIORITY,
    VLAN_PRESENT,
    Entry,
    Flow,
    PacketMeter,
    Rule,
    Table,
    where,
)
from controller.wiring import End, Host, Wiring
from optimizer.paths import tree_towards

LLDP_PER_S = 1000
"""Discovery has a meter of its own, so that hosts' other frames cannot crowd it out."""
FRAGMENTS_PER_S = 20
_TO_CONTROLLER = (("output", CONTROLLER),)
_ECHO = (("set", "eth_dst", PROBE_MAC), ("output", IN_PORT))
_LINK_LOCAL = ("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0")
"""The addresses of spanning tree and its like, which no bridge forwards."""


def pipeline(packet_ins_per_s: int | None) -> list[Entry]:
    """What every switch holds. With no rate, packet-ins pass no meter."""
    meters: list[Entry] = []
    lldp_meter = meter = fragment_meter = None
    if packet_ins_per_s:
        lldp_meter, meter, fragment_meter = LLDP_METER, PACKET_IN_METER, FRAGMENT_METER
        meters = [
            PacketMeter(fragment_meter, FRAGMENTS_PER_S, FRAGMENTS_PER_S // 2),
            PacketMeter(lldp_meter, LLDP_PER_S, LLDP_PER_S // 2),
            PacketMeter(meter, packet_ins_per_s, max(1, packet_ins_per_s // 2)),
        ]
    return [
        *meters,
        # A switch that has lost the controller still answers this, and so shows that it has not gone.
        Flow(Table.PORTS, 600, where(eth_type=LLDP, eth_dst=ECHO_MAC), _ECHO),
        Flow(Table.PORTS, 595, where(eth_type=LLDP), _TO_CONTROLLER, lldp_meter),
        Flow(Table.PORTS, 590, where(eth_dst=PROBE_MAC), _TO_CONTROLLER, lldp_meter),  # a host's answer
        *(Flow(Table.PORTS, 200, where(**claim), _TO_CONTROLLER, meter) for claim in NEW_ADDRESSES),
        Flow(Table.PORTS, 10, (), _TO_CONTROLLER, meter),  # a new host, or a new tag of one
        *host_tags.INNER_TAG_DROPS,
        # If a table has been emptied, what no service claims goes on only once the chains' rules are back.
        Flow(Table.LOCATE, 0, (), goto=Table.FORWARD, wave=PLAIN),
        Flow(Table.CLASSIFY, 0, (), goto=Table.FORWARD, wave=PLAIN),
        *(_fragment_sampling(fragment_meter) if fragment_meter else ()),
        Flow(Table.SPLIT, 0, ()),
        Flow(Table.FORWARD, 60, where(eth_dst=_LINK_LOCAL)),
        Flow(Table.FORWARD, 0, (), _TO_CONTROLLER, meter),
        *group_guards.relay_rules(meter),
    ]


def _fragment_sampling(meter: int) -> list[Flow]:
    """A first fragment goes its way like any packet, and then to the controller if the meter allows."""
    firsts = [where(eth_type=family, ip_frag=FIRST_FRAGMENT, reg2=0) for family in (IPV4, IPV6)]
    classify_then_show = (("set", "reg2", 1), ("resubmit", Table.CLASSIFY), ("set", "reg2", 2))
    return [
        *(Flow(Table.CLASSIFY, SAMPLING_PRIORITY, m, classify_then_show, goto=Table.SPLIT) for m in firsts),
        Flow(Table.SPLIT, SAMPLING_PRIORITY, where(reg2=2), _TO_CONTROLLER, meter),
    ]


def trunk_rules(end: End) -> list[Rule]:
    """Plain unicast from another switch goes straight on.

    A label that has no rule is dropped, and so is broadcast, until the spanning tree takes the port in.
    """
    unicast = where(in_port=end[1], vlan_vid=NO_VLAN, eth_dst=("00:00:00:00:00:00", GROUP_MACS[1]))
    onward = Flow(Table.PORTS, 400, unicast, goto=Table.FORWARD)
    return [(end[0], onward), (end[0], Flow(Table.PORTS, 390, where(in_port=end[1])))]


def segment_rules(host: Host, segment: tuple[End, ...]) -> Iterator[Rule]:
    """Let a known host's frames in from a learning switch. Others' are shown to us, as on a host's port.

    A host on the learning switch itself must not use the labels that cross it.
    """
    sources = [host.mac, *(host_tags.alias(host.mac, tag) for tag in host.tags)]
    for dpid, port in segment:
        if host.end in segment:
            tagged = where(in_port=port, eth_src=host.mac, vlan_vid=(VLAN_PRESENT, VLAN_PRESENT))
            yield dpid, Flow(Table.PORTS, 550, tagged)
        for source in sources if host.end != (dpid, port) else ():
            match = where(in_port=port, eth_src=source, vlan_vid=NO_VLAN)
            yield dpid, Flow(Table.PORTS, 380, match, goto=Table.FORWARD, wave=PLAIN)


def admission_rules(host: Host) -> list[Flow]:
    """The rules by which a host's own switch forwards its frames, and no longer shows them to us."""
    source = {"in_port": host.port, "eth_src": host.mac, "vlan_vid": NO_VLAN}
    matches = [(100, where(**source)), *((300, where(**source, **claim)) for claim in known_addresses(host))]
    return [Flow(Table.PORTS, *match, goto=Table.LOCATE, wave=ADMIT_HOST) for match in matches]


def unicast_arp_rules(host: Host) -> list[Flow]:
    """The rules by which every switch sends ARP requests for a host's addresses to that host alone."""
    readdress = (("set", "eth_dst", host.mac),)
    requests = (where(eth_type=ARP, arp_op=1, arp_tpa=ip) for ip in host.ips)
    return [Flow(Table.LOCATE, 200, ask, readdress, goto=Table.FORWARD, wave=ADMIT_HOST) for ask in requests]


def route_rule(mac: str, port: int | None, delivers: bool = False) -> Flow:
    """Plain traffic for a host leaves by this port, or is dropped where there is none."""
    actions = () if port is None else (*host_tags.RETAG * delivers, ("output", port))
    return Flow(Table.FORWARD, 100, where(eth_dst=mac), actions, wave=PLAIN)


def next_hops(wiring: Wiring, node: str) -> dict[str, str]:
    """The next hop towards `node` of each switch that has one. Each comes after its own next hop."""
    tree = tree_towards(wiring.network, node, wiring.down)
    if wiring.lost:  # rather than drop packets, try the switches that are out of reach
        further = tree_towards(wiring.network, node, wiring.broken | wiring.asleep)
        tree |= {name: way for name, way in further.items() if name not in tree}
    return {name: hop for name, (hop, _) in tree.items()}
