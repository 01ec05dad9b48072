"""LLDP, learning switches, host learning, bindings, and the frames that the controller relays."""

import pytest

from controller import frames
from controller.compiler.host_tags import alias
from controller.discovery import Discovery
from controller.events import Events
from controller.hosts import as_fact, from_fact
from controller.notices import Notices
from controller.relay import Relay
from controller.rules import PROBE_MAC
from controller.settings import Settings
from controller.topology import Topology
from optimizer.model import link_key
from optimizer.nameplate import Nameplate
from tests.helpers import network_of

RING = {(1, 2): (2, 2), (2, 3): (3, 2), (3, 3): (1, 3)}
LLDP = b"\x88\xcc"


def arp(host, target=9, receiver="ff:ff:ff:ff:ff:ff", address=None):
    mac = bytes([2, 0, 0, 0, 0, host])
    addresses = mac + bytes([10, 0, 0, address or host]) + bytes(6) + bytes([10, 0, 0, target])
    return frames.mac_bytes(receiver) + mac + bytes.fromhex("0806 0001 0800 06 04 0001") + addresses


def udp(src, dst, number=0):
    ip = bytes.fromhex("0800 4500 001c 0000 0000 4011 0000") + bytes([10, 0, 0, src, 10, 0, 0, dst])
    return bytes([2, 0, 0, 0, 0, dst, 2, 0, 0, 0, 0, src]) + ip + bytes([number] * 8)


class Ring:
    """Three switches that send every frame to the controller. Port 1 of each leads to a host.

    The `bridged` ports share a learning switch. `answering` has the host and the address behind a port.
    """

    def __init__(self, network=None, lose_lldp=False, cables=RING, bridged=()):
        settings = Settings(network=network)
        self.topology, self.notices = Topology(settings), Notices(Events(), lambda: self.now)
        relay = Relay(self.topology, self.wiring, self.emit, lambda dpid, header: set(), self.notices)
        self.discovery = Discovery(settings, self.topology, self.wiring, self.emit, relay, self.notices)
        self.wires, self.bridged = cables | {far: near for near, far in cables.items()}, bridged
        self.now, self.to_hosts, self.lose_lldp, self.answering, self.answers = 0.0, [], lose_lldp, {}, []
        for dpid in (1, 2, 3):
            self.topology.connect(dpid, f"s{dpid}", dict.fromkeys((1, 2, 3), True))
            self.topology.set_in_sync(dpid, True, self.now)
        self.discovery.probe(self.now)
        self.lldp, self.to_hosts, self.now = dict(reversed(self.to_hosts)), [], 1.0

    def emit(self, dpid, ports, frame):
        for end in ((dpid, port) for port in ports):
            if end in self.wires:
                if not (self.lose_lldp and frame[12:14] == LLDP):
                    self.discovery.receive(self.wires[end], frame, self.now)
                continue
            self.to_hosts.append((end, frame))
            if end in self.bridged and frame[0] == 3:
                for other in set(self.bridged) - {end}:
                    self.discovery.receive(other, frame, self.now)
            host, address = self.answering.get(end, (None, None))
            is_asked = host and frames.source_of(frame) == PROBE_MAC and frame[5] in (host, 0xFF)
            if is_asked and frame[41] == address:
                self.answers.append((end, arp(host, receiver=PROBE_MAC, address=address)))

    def run(self, seconds):
        for _ in range(round(10 * seconds)):
            self.now += 0.1
            self.discovery.probe(self.now)
            while self.answers:
                self.discovery.receive(*self.answers.pop(), self.now)

    def wiring(self):
        return self.topology.wiring(self.now, in_use=False)

    def hosts(self):
        return [(host.mac[-1], host.end, host.ips) for host in self.wiring().hosts]

    def delivered(self):
        """What hosts have got, but for the controller's own frames."""
        own = ("02:00:00:00:00:00", PROBE_MAC)
        return [(end, frame) for end, frame in self.to_hosts if frames.source_of(frame) not in own]


def test_cables_are_found_and_get_the_configured_capacity():
    network = Ring().wiring().network
    assert {link.key: link.capacity_mbps for link in network.links} == {
        link_key(*ends): 100 for ends in (("s1", "s2"), ("s2", "s3"), ("s1", "s3"))
    }


def test_a_configured_network_keeps_its_names_and_ignores_other_cables_and_switches():
    ring = Ring(network_of("a-b:2 b-c:2"))
    wiring = ring.wiring()
    assert ([link.capacity_mbps for link in wiring.network.links], wiring.broken) == ([2, 2], frozenset())
    assert wiring.ports["b", "c"] == 3
    assert not ring.topology.connect(9, "s9", {})


@pytest.mark.parametrize("lose_lldp", [False, True])
def test_a_broadcast_reaches_each_other_host_once_even_over_unknown_loops(lose_lldp):
    ring = Ring(lose_lldp=lose_lldp)
    assert ring.discovery.receive((1, 1), arp(1), ring.now)
    assert ring.delivered() == [((2, 1), arp(1)), ((3, 1), arp(1))]
    assert [(host.dpid, host.port, host.ips) for host in ring.wiring().hosts] == [(1, 1, ("10.0.0.1",))]


def test_a_host_that_moves_is_followed_and_an_address_has_one_owner():
    ring = Ring()
    ring.discovery.receive((1, 1), arp(1), 1.0)
    ring.discovery.receive((2, 1), arp(1), 1.6)
    ring.run(1)
    ring.topology.add_host("02:00:00:00:00:07", (3, 1), "10.0.0.1")
    assert [(host.dpid, host.ips) for host in ring.wiring().hosts] == [(2, ()), (3, ("10.0.0.1",))]


def test_a_host_cannot_make_up_a_cable():
    ring = Ring()
    forged = ring.lldp[1, 1].replace(b"000000000000000100000001", b"000000000000000200000001")
    assert forged != ring.lldp[1, 1]
    for frame in (forged, ring.lldp[1, 1][:30], b"short"):
        assert not ring.discovery.receive((3, 1), frame, ring.now)


def test_a_cable_is_kept_however_long_no_lldp_gets_through():
    ring = Ring()
    ring.lose_lldp = True
    for ring.now in range(1, 3600, 100):
        ring.discovery.probe(ring.now)
    assert (len(ring.wiring().network.links), ring.wiring().broken) == (3, frozenset())


def test_a_host_whose_address_mimics_a_chains_label_for_another_is_not_learnt():
    ring = Ring()
    ring.discovery.receive((1, 1), arp(1), ring.now)
    for mac in ("5ef001000001", "5ef001000007"):
        ring.discovery.receive((2, 1), arp(2)[:6] + bytes.fromhex(mac) + arp(2)[12:], ring.now)
    assert list(ring.topology.hosts) == ["02:00:00:00:00:01", "5e:f0:01:00:00:07"]


def test_packets_for_a_silent_host_wait_until_it_answers_and_reach_nobody_else():
    ring = Ring()
    ring.answering[3, 1] = (9, 9)
    packets = [udp(1, 9, number) for number in (1, 2)]
    for packet in packets:
        ring.discovery.receive((1, 1), packet, ring.now)
    ring.run(1)
    assert ring.delivered() == [((3, 1), packet) for packet in packets]
    assert ("9", (3, 1), ("10.0.0.9",)) in ring.hosts()


def test_traffic_for_a_host_that_answers_nothing_is_copied_to_all_and_reported():
    ring = Ring()
    for number in range(4):
        ring.discovery.receive((1, 1), udp(1, 9, number), ring.now)
        ring.run(0.7)
    assert [frame[-1] for end, frame in ring.delivered() if end == (3, 1)] == [0, 1, 2, 3]
    assert "02:00:00:00:00:09 (10.0.0.9) has no guarantee" in ring.notices.texts()[0]
    ring.run(11)
    assert ring.notices.texts() == []


@pytest.mark.parametrize(("successor", "port_goes_down"), [(1, True), (1, False), (7, False)])
def test_a_silent_host_that_moves_or_takes_over_an_address_is_found(successor, port_goes_down):
    ring = Ring()
    ring.answering[1, 1] = (1, 1)
    ring.discovery.receive((1, 1), arp(1), ring.now)
    ring.run(100)
    assert ring.hosts() == [("1", (1, 1), ("10.0.0.1",))]
    ring.answering = {(2, 1): (successor, 1)}
    ring.topology.set_port((1, 1), not port_goes_down, ring.now)
    ring.run(1 if port_goes_down else 8)
    assert (str(successor), (2, 1), ("10.0.0.1",)) in ring.hosts()


@pytest.mark.parametrize(("port_goes_down", "kept_s", "gone_s"), [(True, 2, 2), (False, 55, 10)])
def test_a_binding_expires_soon_behind_a_dead_port_and_late_from_mere_silence(port_goes_down, kept_s, gone_s):
    ring = Ring()
    ring.discovery.receive((1, 1), arp(1), ring.now)
    ring.topology.set_port((1, 1), not port_goes_down, ring.now)
    ring.run(kept_s)
    assert len(ring.hosts()) == 1
    ring.run(gone_s)
    assert ring.hosts() == []


def test_a_tag_is_learnt_and_a_frame_with_its_alias_is_relayed_as_it_was_sent():
    ring = Ring()
    ring.discovery.receive((3, 1), arp(3), ring.now)
    tag = (0x8100, 5 << 13 | 100)
    ring.discovery.receive((1, 1), frames.with_tag(arp(1), tag), ring.now)
    host = ring.topology.hosts["02:00:00:00:00:01"]
    assert (host.tags, from_fact(as_fact(host))) == ((tag,), host)
    packet = udp(1, 3)
    ring.discovery.receive(
        (1, 1), packet[:6] + frames.mac_bytes(alias(host.mac, tag)) + packet[12:], ring.now
    )
    assert ring.to_hosts[-1] == ((3, 1), frames.with_tag(packet, tag))


def test_frames_with_two_tags_are_dropped_and_reported():
    ring = Ring()
    assert not ring.discovery.receive(
        (1, 1), frames.with_tag(frames.with_tag(arp(1), (0x8100, 1)), (0x8100, 2)), 1
    )
    assert (ring.to_hosts, "two VLAN tags" in ring.notices.texts()[0]) == ([], True)


def test_a_learning_switch_is_a_link_only_while_no_cable_joins_its_sides():
    ring = Ring(cables={(2, 3): (3, 2), (3, 3): (1, 3)}, bridged=[(1, 2), (2, 2)])
    wiring = ring.wiring()
    assert (wiring.segments, wiring.blocked, len(wiring.network.links)) == ((((1, 2),),), {(2, 2)}, 2)
    ring.topology.set_port((3, 3), False, ring.now)
    wiring = ring.wiring()
    assert (wiring.segments, wiring.blocked, wiring.ports["s1", "s2"]) == ((((1, 2), (2, 2)),), set(), 2)


def test_a_host_on_a_learning_switch_has_one_place_and_those_beyond_it_keep_theirs():
    ring = Ring(cables={(2, 3): (3, 2)}, bridged=[(1, 2), (2, 2)])
    for end, host in (((1, 1), 1), ((2, 2), 1), ((2, 2), 5), ((1, 2), 5)):
        ring.discovery.receive(end, arp(host), ring.now)
        ring.run(1)
    assert [host[:2] for host in ring.hosts()] == [("1", (1, 1)), ("5", (1, 2))]


def test_a_learning_switch_that_starts_to_forward_late_is_not_taken_for_a_host_that_moves():
    ring = Ring(cables={})
    ring.discovery.receive((1, 1), arp(1), ring.now)
    ring.bridged = [(1, 2), (2, 2)]
    ring.discovery.receive((2, 2), arp(1, target=8), ring.now)
    ring.run(0.5)
    assert (ring.hosts()[0][1], ring.wiring().segments) == ((1, 1), (((1, 2), (2, 2)),))


def test_a_cable_between_two_ports_of_one_switch_is_blocked():
    assert Ring(cables={(1, 2): (1, 3)}).wiring().blocked == {(1, 3)}


@pytest.mark.parametrize(("declared", "expected"), [(None, 7.5), ("a-b:20 b-c", 7.5), ("a-b:5 b-c", 5)])
def test_nameplates_give_a_links_capacity_unless_the_settings_give_less(declared, expected):
    ring = Ring(declared and network_of(declared))
    for end, mbps in (((1, 2), 7.5), ((2, 2), 8)):
        ring.topology.describe_port(end, "eth", Nameplate(mbps, delay_ms=3).as_mac())
    link = ring.wiring().network.links[0]
    assert (link.capacity_mbps, link.delay_ms, ring.wiring().express) == (
        expected,
        0 if declared else 3,
        {link.key},
    )


def test_a_packet_that_overtakes_a_new_hosts_routes_is_delivered_to_that_host_alone():
    ring = Ring()
    ring.discovery.receive((3, 1), arp(3), ring.now)
    header = bytes.fromhex("020000000003 020000000001 0800 4500 001c 0000 0000 4001 0000 0a000001 0a000003")
    ring.to_hosts.clear()
    for after_s, number in ((0.1, 1), (5, 2)):
        assert not ring.discovery.receive((2, 2), header + bytes([number] * 8), ring.now + after_s)
    assert ring.to_hosts == [((3, 1), header + bytes([1] * 8))]


def test_ports_that_no_longer_hear_each_other_are_parted_and_none_stays_blocked():
    ring = Ring(cables={(2, 3): (3, 2), (3, 3): (1, 3)}, bridged=[(1, 2), (2, 2)])
    ring.run(30)
    assert ring.wiring().blocked == {(2, 2)}
    ring.bridged = ()
    ring.run(9)
    assert (ring.wiring().blocked, ring.wiring().segments) == (set(), ())


def test_two_hosts_with_one_ip_address_or_one_mac_address_are_reported():
    ring = Ring()
    ring.answering[1, 1] = (1, 1)
    ring.discovery.receive((1, 1), arp(1), ring.now)
    ring.discovery.receive((2, 1), arp(7, address=1), ring.now)
    for dpid in (3, 2, 3):
        ring.run(1)
        ring.discovery.receive((dpid, 1), arp(7, address=1), ring.now)
    ring.run(1)
    addresses, macs = ring.notices.texts()
    assert "both answer for 10.0.0.1" in addresses
    assert "02:00:00:00:00:07 keeps moving between s2 port 1 and s3 port 1" in macs
