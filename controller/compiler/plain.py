"""The rules that need no reservation: the pipeline itself, hosts, ARP and shortest-path forwarding."""

from controller.rules import (
    ADMIT_HOST,
    ARP,
    CONTROLLER,
    FIRST_FRAGMENT,
    FRAGMENT_METER,
    IPV4,
    IPV6,
    LLDP,
    LLDP_METER,
    NO_VLAN,
    PACKET_IN_METER,
    PLAIN,
    SAMPLING_PRIORITY,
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
        Flow(Table.PORTS, 600, where(eth_type=LLDP), _TO_CONTROLLER, lldp_meter),
        Flow(Table.PORTS, 200, where(eth_type=ARP, vlan_vid=NO_VLAN), _TO_CONTROLLER, meter),  # a new address
        Flow(Table.PORTS, 20, where(vlan_vid=NO_VLAN), _TO_CONTROLLER, meter),  # a new host
        Flow(Table.PORTS, 10, ()),  # an unknown label, or a host that tags its own frames to get priority
        # If a table has been emptied, what no service claims goes on only once the chains' rules are back.
        Flow(Table.LOCATE, 0, (), goto=Table.FORWARD, wave=PLAIN),
        Flow(Table.CLASSIFY, 0, (), goto=Table.FORWARD, wave=PLAIN),
        *(_fragment_sampling(fragment_meter) if fragment_meter else ()),
        Flow(Table.SPLIT, 0, ()),
        Flow(Table.FORWARD, 0, (), _TO_CONTROLLER, meter),
    ]


def _fragment_sampling(meter: int) -> list[Flow]:
    """A first fragment goes its way like any packet, and then to the controller if the meter allows."""
    firsts = [where(eth_type=family, ip_frag=FIRST_FRAGMENT, reg2=0) for family in (IPV4, IPV6)]
    classify_then_show = (("set", "reg2", 1), ("resubmit", Table.CLASSIFY), ("set", "reg2", 2))
    return [
        *(Flow(Table.CLASSIFY, SAMPLING_PRIORITY, m, classify_then_show, goto=Table.SPLIT) for m in firsts),
        Flow(Table.SPLIT, SAMPLING_PRIORITY, where(reg2=2), _TO_CONTROLLER, meter),
    ]


def trunk_rule(end: End) -> Rule:
    """Plain traffic from another switch goes straight on."""
    return end[0], Flow(Table.PORTS, 400, where(in_port=end[1], vlan_vid=NO_VLAN), goto=Table.FORWARD)


def admission_rules(host: Host) -> list[Flow]:
    """The rules by which a host's own switch forwards its frames, and no longer shows them to us."""
    source = {"in_port": host.port, "eth_src": host.mac, "vlan_vid": NO_VLAN}
    matches = [(100, where(**source)), *((300, where(**source, eth_type=ARP, arp_spa=ip)) for ip in host.ips)]
    return [Flow(Table.PORTS, *match, goto=Table.LOCATE, wave=ADMIT_HOST) for match in matches]


def unicast_arp_rules(host: Host) -> list[Flow]:
    """The rules by which every switch sends ARP requests for a host's addresses to that host alone."""
    readdress = (("set", "eth_dst", host.mac),)
    requests = (where(eth_type=ARP, arp_op=1, arp_tpa=ip) for ip in host.ips)
    return [Flow(Table.LOCATE, 200, ask, readdress, goto=Table.FORWARD, wave=ADMIT_HOST) for ask in requests]


def route_rule(mac: str, port: int | None) -> Flow:
    """Plain traffic for a host leaves by this port, or is dropped where there is none."""
    actions = () if port is None else (("output", port),)
    return Flow(Table.FORWARD, 100, where(eth_dst=mac), actions, wave=PLAIN)


def next_hops(wiring: Wiring, node: str) -> dict[str, str]:
    """The next hop towards `node` of each switch that has one. Each comes after its own next hop."""
    tree = tree_towards(wiring.network, node, wiring.down)
    if wiring.lost:  # rather than drop packets, try the switches that are out of reach
        further = tree_towards(wiring.network, node, wiring.broken | wiring.asleep)
        tree |= {name: way for name, way in further.items() if name not in tree}
    return {name: hop for name, (hop, _) in tree.items()}
