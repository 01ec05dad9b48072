"""Packets that a firewall chain blocks reach nobody, whatever is unknown, restarted or fragmented."""

import socket
import time
from contextlib import ExitStack, contextmanager

import pytest

from emulation.frames import Frames
from emulation.system import network_namespace, run, wait_until
from optimizer.model import Link, Network, Node
from tests.lab.traffic import SO_RCVBUFFORCE, arrivals, udp, udp_socket

BLOCKED, ALLOWED = 23, 24
NETWORK = Network(
    (Node(name="a"), Node(name="b", cores=16), Node(name="c"), Node(name="d")),
    tuple(Link(a=a, b=b, capacity_mbps=10) for a, b in ("ab", "bc", "ac", "cd")),
)


@pytest.fixture
def lab(start_lab):
    return start_lab(NETWORK)


def guard(lab, match=None, name="guard"):
    return lab.api.admit(id=name, kind="chain", src="a", dst="c", mbps=4, functions=["FW"], match=match)


def dropped(lab):
    (firewall,) = lab.functions.counters()
    return firewall["dropped"]


def raw_socket(lab, node):
    with network_namespace(lab.hosts[node].namespace):
        opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        opened.bind((lab.hosts[node].interface, 0x0800))
    opened.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
    return opened


@contextmanager
def overheard(lab, nodes="bcd"):
    """Afterwards, the list has every IPv4 frame that reached these nodes' hosts, whoever it was for."""
    frames = []
    with ExitStack() as stack:
        listeners = [stack.enter_context(raw_socket(lab, node)) for node in nodes]
        yield frames
        frames += [frame for listener in listeners for frame in arrivals(listener) if frame[23] == 17]


def send(lab, port, count, src_mac=None, dst_mac=None):
    """Frames from a to c, two milliseconds apart."""
    src, dst = ({**vars(lab.hosts[node]), "interface": ""} for node in "ac")
    ends = {**src, "mac": src_mac or src["mac"]}, {**dst, "mac": dst_mac or dst["mac"]}
    frames = Frames(0, *ends, udp(port), size=100, connections=1)
    with raw_socket(lab, "a") as sender:
        for number in range(count):
            sender.send(frames.numbered(number))
            time.sleep(0.002)


def passes(lab, **macs):
    with overheard(lab, "c") as frames:
        send(lab, ALLOWED, 5, **macs)
    return len(frames) == 5


@pytest.mark.parametrize("node", "ac")
def test_a_switch_that_restarts_beside_a_silent_host_lets_nothing_blocked_through(lab, node):
    guard(lab)
    with overheard(lab) as frames, lab.probe("a", "c", 0.2, udp(BLOCKED)):
        for table in ("flows", "groups", "meters"):
            with lab.controller.frozen():
                lab.ovs.ofctl(f"del-{table}", lab.switches[node])
        run("ovs-appctl", "bridge/reconnect", lab.switches[node], env=lab.ovs.env)
        time.sleep(3)
    assert len(frames) == 0
    wait_until(lambda: passes(lab), "allowed packets to pass again")


def test_a_restart_of_open_vswitch_lets_nothing_blocked_through_and_the_chain_carries_again(lab):
    guard(lab)
    with overheard(lab) as frames, lab.probe("a", "c", 0.2, udp(BLOCKED)) as blocked:
        wait_until(lambda: dropped(lab), "the firewall to drop packets")
        lab.ovs.restart()
        before = dropped(lab)
        wait_until(
            lambda: dropped(lab) > before + 200 or blocked.result.received,
            "packets to be forwarded again",
            60,
        )
        lab.controller.wait_for(ready=True, settled=True)
    assert len(frames) == 0
    wait_until(lambda: passes(lab), "allowed packets to pass again")
    assert lab.api.service("guard")["state"] == "active"


def test_a_sender_with_a_new_address_is_filtered_from_its_first_packet(lab):
    guard(lab)
    with overheard(lab) as frames:
        send(lab, BLOCKED, 200, src_mac="02:00:00:00:aa:01")
    assert len(frames) == 0
    assert passes(lab, src_mac="02:00:00:00:aa:01")


def test_a_silent_receiver_with_a_new_address_is_filtered_and_found(lab):
    guard(lab)
    lab.run("c", "ip", "link", "set", lab.hosts["c"].interface, "address", "02:00:00:00:aa:03")
    with overheard(lab) as frames:
        send(lab, BLOCKED, 200, dst_mac="02:00:00:00:aa:03")
        send(lab, BLOCKED, 20, dst_mac="ff:ff:ff:ff:ff:ff")
    assert len(frames) == 0
    wait_until(lambda: passes(lab, dst_mac="02:00:00:00:aa:03"), "the receiver to be found")


def test_no_packet_that_is_sent_after_the_answer_gets_through_the_switchs_cache(lab):
    """A switch takes longer to revise a fuller cache, and each connection of a split flow is an entry."""
    target = (lab.hosts["c"].ip, BLOCKED)
    guard(lab, udp(ALLOWED), name="other")  # keeps the firewall running from round to round
    lab.api.admit(id="wide", src="b", dst="a", mbps=12, split=True, match=udp(5001))
    with (
        udp_socket(lab, "a") as sender,
        udp_socket(lab, "c", BLOCKED) as receiver,
        lab.probe("b", "a", 0.4, udp(5001), frame_bytes=100, connections=500),
    ):

        def plain_way_is_cached():
            sender.sendto(b"before", target)
            return arrivals(receiver, quiet_s=0.02)

        for _ in range(8):
            wait_until(plain_way_is_cached, "a packet to pass while there is no chain")
            before = dropped(lab)
            guard(lab, udp(BLOCKED))
            for _ in range(5):
                sender.sendto(b"after", target)
            assert b"after" not in arrivals(receiver, quiet_s=0.05)
            wait_until(lambda due=before + 5: dropped(lab) >= due, "the firewall to drop all five")
            lab.api.remove("guard").expect(200)


@pytest.mark.parametrize(("port", "delivered"), [(BLOCKED, 0), (ALLOWED, 20)])
def test_fragmented_datagrams_pass_the_firewall_of_a_chain_that_names_their_port(lab, port, delivered):
    guard(lab, udp(port))
    with udp_socket(lab, "a") as sender, udp_socket(lab, "c", port) as receiver:
        for _ in range(20):
            sender.sendto(bytes(2800), (lab.hosts["c"].ip, port))
            time.sleep(0.01)
        assert len(arrivals(receiver)) == delivered
    (firewall,) = lab.functions.counters()
    assert firewall["packets"] == 40
