"""On a user's own Mininet, hosts keep silent, move, tag their frames and send to groups."""

import struct
import time
from contextlib import ExitStack
from functools import partial
from ipaddress import IPv4Address

import pytest
from mininet.topolib import TreeTopo

from controller.frames import mac_bytes, with_tag
from emulation.link import SteadyflowLink
from emulation.system import wait_until
from tests.lab.own_network import (
    Sketch,
    Wire,
    reaches,
    sent_for,
    start_silently,
    until_problem,
    until_reached,
)
from tests.lab.stock import Stock
from tests.lab.traffic import udp

RING = "h1-s1 h2-s2 h3-s3 s1-s2 s2-s3 s3-s1"
MARK = b"a user's payload"
GROUP_MAC, GROUP_IP = "01:00:5e:01:02:03", "239.1.2.3"
VLAN = (0x8100, 5 << 13 | 1)
"""The id of the first label, and the priority of express services."""


def datagram(src, dst_mac, dst_ip, size=100, port=9, number=0):
    """A UDP frame with an IP packet of this size."""
    addresses = IPv4Address(src.IP()).packed + IPv4Address(dst_ip).packed
    header = struct.pack("!BxHH2xBB2x", 0x45, size, number, 64, 17) + addresses
    body = struct.pack("!HHH2x", 999, port, size - 20) + MARK.ljust(size - 28)
    return mac_bytes(dst_mac) + mac_bytes(src.MAC()) + b"\x08\x00" + header + body


def hosts_by_node(stock):
    return {node["name"]: node["hosts"] for node in stock.api.get("/v1/network")["nodes"]}


@pytest.fixture(scope="module")
def tree(own_network):
    """Sixteen hosts, four on each leaf, with static ARP. None has spoken."""
    with Stock(TreeTopo(2, 4), {"default_capacity_mbps": 10}, autoStaticArp=True) as stock:
        start_silently(stock, links=4)
        yield stock


def test_a_receiver_that_only_listens_is_found_and_its_traffic_is_metered_in_the_switches(tree):
    assert not any(host["ips"] for host in hosts_by_node(tree)["s5"])
    tree.api.admit(id="v", src="s2", dst="s5", mbps=1, match=udp(9))
    with Wire(tree.net["h1"]) as sender, Wire(tree.net["h16"]) as receiver, Wire(tree.net["h15"]) as other:
        sender.send(frame := datagram(tree.net["h1"], tree.net["h16"].MAC(), tree.net["h16"].IP()))
        assert (receiver.frames_with(MARK, 1), other.frames_with(MARK)) == ([frame], [])
    tree.controller.wait_for(settled=True)
    with tree.controller.frozen():
        result = sent_for(tree, "h1", "h16", 3, seconds=1.5)
    assert 0.5 < result.delivered_mbps < 1.5


def test_all_hosts_of_a_tree_reach_each_other_and_each_gets_a_broadcast_once(tree):
    assert tree.net.pingAll(timeout="3") == 0
    tree.controller.wait_for(settled=True, hosts=16)
    with ExitStack() as stack, tree.controller.frozen():
        sender, *others = (stack.enter_context(Wire(host)) for host in tree.net.hosts)
        sender.send(datagram(tree.net["h1"], "ff:ff:ff:ff:ff:ff", "10.255.255.255"))
        assert [len(wire.frames_with(MARK, 0.1 + (wire is others[0]))) for wire in others] == [1] * 15


def test_a_silent_host_that_comes_up_elsewhere_or_takes_over_an_address_is_found():
    with Stock(Sketch(RING + " h4-s1"), {"host_check_s": 1}) as stock:
        start_silently(stock, links=3)
        net, mover = stock.net, stock.net["h2"]
        assert reaches(stock, "h1", "h2")
        mac, ip = mover.MAC(), mover.IP()
        net["h1"].setARP(ip, mac)
        mover.cmd("ip link set h2-eth0 down")
        cable = net.addLink(mover, net["s3"], addr1=mac)
        net["s3"].attach(cable.intf2)
        mover.cmd(f"ip address flush h2-eth0; ip address add {ip}/8 dev {cable.intf1}")
        until_reached(stock, "h1", "h2")
        assert mac in [host["mac"] for host in hosts_by_node(stock)["s3"]]

        assert reaches(stock, "h1", "h3")
        taken = net["h3"].IP()
        net["h3"].cmd("ip address flush h3-eth0")
        net["h4"].cmd(f"ip address add {taken}/8 dev h4-eth0")
        wait_until(lambda: any(taken in host["ips"] for host in hosts_by_node(stock)["s1"]), "the takeover")
        net["h1"].cmd("ip neighbour flush all")
        assert reaches(stock, "h1", taken)


@pytest.fixture(scope="module")
def ring(own_network):
    """Its queues hold all of a test's frames, which a pause of the machine may bunch together."""
    with Stock(Sketch(RING), link=partial(SteadyflowLink, bw=50, max_queue_size=2000)) as stock:
        stock.start(links=3)
        yield stock


def test_multicast_needs_no_controller_and_reaches_each_host_once_before_and_after_a_cut(ring):
    h1 = ring.net["h1"]
    with Wire(h1) as sender, Wire(ring.net["h2"]) as second, Wire(ring.net["h3"]) as third:
        for state, links in (("down", 2), ("up", 3)):
            ring.net.configLinkStatus("s1", "s2", state)
            ring.controller.wait_for(links=links, settled=True)
            with ring.controller.frozen():
                for number in range(1000):  # up to 30 Mbit/s
                    sender.send(datagram(h1, GROUP_MAC, GROUP_IP, 1500, number=number))
                    time.sleep(0.0004)
                for frames in (wire.frames_with(MARK, 1) for wire in (second, third)):
                    assert 950 <= len(frames) == len(set(frames))
        assert sender.frames_with(MARK) == []


def test_tagged_frames_arrive_as_they_were_sent_and_get_priority_only_from_a_service(ring):
    h1, h2 = ring.net["h1"], ring.net["h2"]
    ring.api.admit(id="v", src="s1", dst="s2", mbps=1, match=udp(5001))
    port = ring.net["s1"].connectionsTo(ring.net["s2"])[0][0]

    def given_priority():
        shown = (port.cmd(f"tc -s class show dev {port} classid 1:{number}") for number in (5, 10))
        return sum(int(text.split(" pkt")[0].split()[-1]) for text in shown)

    with Wire(h1) as sender, Wire(h2) as receiver:
        sender.send(first := with_tag(datagram(h1, h2.MAC(), h2.IP()), VLAN))
        assert receiver.frames_with(MARK, 1) == [first]
        ring.controller.wait_for(settled=True)
        with ring.controller.frozen():
            for dst, number, expected in (
                ((h2.MAC(), h2.IP()), 9, 0),
                ((GROUP_MAC, GROUP_IP), 9, 0),
                ((h2.MAC(), h2.IP()), 5001, 1),
            ):
                before = given_priority()
                sender.send(frame := with_tag(datagram(h1, *dst, size=1500, port=number), VLAN))
                assert (receiver.frames_with(MARK, 1), given_priority() - before) == ([frame], expected)
            sender.send(with_tag(first, VLAN))
            assert receiver.frames_with(MARK) == []
        sender.send(with_tag(first, (0x8100, 7)))
        until_problem(ring, "two VLAN tags")


def test_ipv6_hosts_reach_each_other_and_their_addresses_are_learnt():
    with Stock(Sketch(RING)) as stock:
        start_silently(stock, links=3, ipv6=True)
        for number in (1, 3):
            stock.net[f"h{number}"].cmd(f"ip address add fd00::{number}/64 dev h{number}-eth0 nodad")
        assert reaches(stock, "h1", "fd00::3")
        assert "fd00::3" in hosts_by_node(stock)["s3"][0]["ips"]


def test_jumbo_frames_pass_with_and_without_a_service_and_a_narrow_link_is_reported():
    with Stock(Sketch("h1-s1 s1-s2 s2-h2"), {"default_capacity_mbps": 10}) as stock:
        for link in stock.net.links:
            for port in (link.intf1, link.intf2):
                port.cmd(f"ip link set {port} mtu 9000")
        start_silently(stock, links=1)
        jumbo = ("-Mdo", "-s8972")
        assert reaches(stock, "h1", "h2", *jumbo)
        stock.api.admit(id="v", src="s1", dst="s2", mbps=2)
        assert reaches(stock, "h1", "h2", *jumbo)
        stock.api.resize("v", 0.1).expect(200)
        wait_until(
            lambda: "drops frames of 9000 bytes" in str(stock.api.service("v")["warnings"]), "a warning"
        )
        stock.net["s1"].cmd("ip link set s1-eth2 mtu 1500")
        until_problem(stock, "hosts have an MTU of 9000")
