"""LLDP, host learning and the relaying of broadcasts."""

import pytest

from controller.discovery import Discovery
from controller.settings import Settings
from controller.topology import Topology
from optimizer.model import link_key
from tests.helpers import network_of

RING = {(1, 2): (2, 2), (2, 3): (3, 2), (3, 3): (1, 3)}
WIRES = RING | {far: near for near, far in RING.items()}


def arp(host, target=9):
    mac = bytes([2, 0, 0, 0, 0, host])
    addresses = mac + bytes([10, 0, 0, host]) + bytes(6) + bytes([10, 0, 0, target])
    return b"\xff" * 6 + mac + bytes.fromhex("0806 0001 0800 06 04 0001") + addresses


class Ring:
    """Three switches that send every frame to the controller. Port 1 of each leads to a host."""

    def __init__(self, network=None, lose_lldp=False):
        self.topology = Topology(Settings(network=network))
        self.discovery = Discovery(self.topology, self.emit, lambda dpid, header: set())
        self.now, self.to_hosts, self.lose_lldp = 0.0, [], lose_lldp
        for dpid in (1, 2, 3):
            self.topology.connect(dpid, f"s{dpid}", dict.fromkeys((1, 2, 3), True))
            self.topology.set_in_sync(dpid, True, self.now)
        self.discovery.probe(self.now)
        self.lldp, self.to_hosts, self.now = dict(self.to_hosts), [], 1.0

    def emit(self, dpid, ports, frame):
        for port in ports:
            if (dpid, port) not in WIRES:
                self.to_hosts.append(((dpid, port), frame))
            elif not (self.lose_lldp and frame[12:14] == b"\x88\xcc"):
                self.discovery.receive(WIRES[dpid, port], frame, self.now)

    def wiring(self):
        return self.topology.wiring(self.now, in_use=False)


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
    assert ring.to_hosts == [((2, 1), arp(1)), ((3, 1), arp(1))]
    assert [(host.dpid, host.port, host.ips) for host in ring.wiring().hosts] == [(1, 1, ("10.0.0.1",))]


def test_a_host_that_moves_is_followed_and_an_address_has_one_owner():
    ring = Ring()
    ring.discovery.receive((1, 1), arp(1), 1.0)
    ring.discovery.receive((2, 1), arp(1), 2.0)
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


def test_a_packet_for_an_unknown_host_is_relayed_and_the_host_is_asked_for_once():
    ring = Ring()
    header = bytes.fromhex("0800 4500 001c 0000 0000 4011 0000 0a000001 0a000009")
    packets = [bytes.fromhex("020000000009 020000000001") + header + bytes([n] * 8) for n in (1, 2)]
    for packet in packets:
        ring.discovery.receive((1, 1), packet, ring.now)
    first, question, second = (frame for end, frame in ring.to_hosts if end == (2, 1))
    assert [first, second] == packets
    assert (question[12:14], question[38:42]) == (b"\x08\x06", bytes([10, 0, 0, 9]))


def test_a_packet_that_overtakes_a_new_hosts_routes_is_delivered_to_that_host_alone():
    ring = Ring()
    ring.discovery.receive((3, 1), arp(3), ring.now)
    header = bytes.fromhex("020000000003 020000000001 0800 4500 001c 0000 0000 4001 0000 0a000001 0a000003")
    ring.to_hosts.clear()
    for after_s, number in ((0.1, 1), (5, 2)):
        assert not ring.discovery.receive((2, 2), header + bytes([number] * 8), ring.now + after_s)
    assert ring.to_hosts == [((3, 1), header + bytes([1] * 8))]
