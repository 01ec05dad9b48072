"""Services between hosts' addresses: they are for those hosts alone, and follow them."""

import random
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from controller.api import create_api
from controller.health import health
from controller.measurements import Measurements
from controller.packets import Header
from controller.rules import IPV6
from optimizer.model import Link, Network, Node
from tests.controller.test_plans_and_chains import visits, with_servers

SENDER, RECEIVER = "10.0.0.1", "10.0.0.3"
VIDEO = {"id": "video", "src": SENDER, "dst": RECEIVER, "mbps": 4}
GUARD = {**VIDEO, "kind": "chain", "functions": ["FW"]}
NEW_PORT, NEIGHBOUR = 9, "02:00:00:00:aa:aa"


def client_of(rig):
    measurements = Measurements(rig.core, lambda dpid: ({}, {}))
    return create_api(rig.core, measurements, lambda: health(rig.core, "model"), print).test_client()


def post(rig, body):
    answer = client_of(rig).post("/v1/services", json=body)
    rig.catch_up()
    return answer


def shown(rig, name="video"):
    return client_of(rig).get(f"/v1/services/{name}").json


def put_host(rig, mac, node, ip, wait=True):
    rig.core.topology.switches[rig.dpids[node]].ports.setdefault(NEW_PORT, replace(first_port(rig, node)))
    rig.core.topology.add_host(mac, (rig.dpids[node], NEW_PORT), ip)
    rig.core.notice()
    if wait:
        rig.catch_up(after_s=3)


def first_port(rig, node):
    return rig.core.topology.switches[rig.dpids[node]].ports[1]


def move(rig, owner, node, **more):
    put_host(rig, rig.mac(owner), node, rig.ip(owner), **more)


def send_from(rig, node):
    """A packet for c's host from a's, which has moved to this node."""
    return rig.send(node, "c", in_port=NEW_PORT, eth_src=rig.mac("a"), ipv4_src=SENDER)


@pytest.fixture
def rig(make_rig):
    return make_rig(with_servers("a-b b-c a-c c-d a-d", "b"))


def test_a_service_is_for_its_hosts_alone_and_is_shown_as_it_was_given(rig):
    put_host(rig, NEIGHBOUR, "a", "10.0.0.99")
    answer = post(rig, VIDEO)
    ends = [answer.json[key] for key in ("src", "src_node", "dst", "dst_node", "state")]
    assert (answer.status_code, ends) == (201, [SENDER, "a", RECEIVER, "c", "active"])
    assert {"src_host", "match"}.isdisjoint(answer.json)
    assert rig.send("a", "c").meter.kbps == 4000
    assert rig.send("a", "c", in_port=NEW_PORT, eth_src=NEIGHBOUR, ipv4_src="10.0.0.99").meter is None
    assert post(rig, VIDEO).status_code == 200
    assert post(rig, {**VIDEO, "dst": "10.0.0.4"}).json["reason"] == "DUPLICATE_ID"
    assert client_of(rig).patch("/v1/services/video", json={"mbps": 5}).json["src"] == SENDER


def test_an_ipv6_host_and_a_node_can_be_the_ends(rig):
    hosts = rig.core.topology.hosts
    hosts[rig.mac("a")] = replace(hosts[rig.mac("a")], ipv6=("fd00::1",))
    rig.core.notice()
    answer = post(rig, {**VIDEO, "src": "FD00:0::1", "dst": "c"})
    assert (answer.json["src"], answer.json["dst"], answer.json["src_node"]) == ("fd00::1", "c", "a")
    assert rig.send("a", "c", eth_type=IPV6, ipv6_src="fd00::1").meter.kbps == 4000
    assert rig.send("a", "c").meter is None


def test_a_silent_host_is_looked_for(rig):
    rig.core.ask_for = lambda address: put_host(rig, NEIGHBOUR, "d", address, wait=False)
    assert post(rig, {**VIDEO, "dst": "10.0.0.99"}).json["dst_node"] == "d"


@pytest.mark.parametrize(
    ("change", "reason", "cause"),
    [
        ({"dst": "10.0.0.77"}, "UNKNOWN_HOST", "no host has answered for 10.0.0.77"),
        ({"dst": "h3"}, "INVALID", "a host goes by its IP address"),
        ({"dst": "224.0.0.1"}, "INVALID", "not known by group or link-local addresses"),
        ({"dst": "a"}, "SAME_SWITCH", "are both at a"),
        ({"dst": "fd00::3"}, "INVALID", "all be IPv4, or all IPv6"),
        ({"match": {"src_ip": "10.0.0.0/8"}}, "INVALID", "as src or match.src_ip, not both"),
        ({"address": "10.9.9.9"}, "INVALID", "as dst or address, not both"),
        ({"src": "a", "src_host": SENDER}, "INVALID", "not as src_host"),
        ({"dst": "10.0.0.0/24"}, "INVALID", "node"),
    ],
)
def test_ends_that_cannot_be_served_are_refused_with_the_cause(rig, change, reason, cause):
    answer = post(rig, VIDEO | change).json
    assert (answer["reason"], cause in answer["detail"], rig.bookings) == (reason, True, {})


def test_a_node_whose_name_looks_like_an_address_wins(make_rig):
    names = ("a", "b", "10.0.0.2")
    links = tuple(Link(a="a", b=name, capacity_mbps=10) for name in names[1:])
    rig = make_rig(Network(tuple(Node(name=name) for name in names), links))
    answer = post(rig, {**VIDEO, "src": "a", "dst": "10.0.0.2"}).json
    assert (answer["tunnels"][0]["path"], "dst_node" in answer) == (["a", "10.0.0.2"], False)


@pytest.mark.parametrize("restart", [False, True])
def test_a_service_follows_both_its_hosts_with_its_guarantee(rig, restart):
    post(rig, {**VIDEO, "guarantee": "survivable", "bidirectional": True})
    if restart:
        rig.restart()
    move(rig, "a", "d")
    assert (rig.walk(send_from(rig, "d")), send_from(rig, "d").meter.kbps) == (("d", "c"), 4000)
    move(rig, "c", "b")
    view = shown(rig)
    assert [view[key] for key in ("src_node", "dst_node", "state", "granted")] == [
        "d",
        "b",
        "active",
        "survivable",
    ]
    assert view["back"]["tunnels"][0]["path"][::2] == ["b", "d"]
    assert (send_from(rig, "d").fate, send_from(rig, "d").meter.kbps) == ((rig.dpids["b"], NEW_PORT), 4000)
    rig.requests.remove("video")
    assert not rig.core.books.ledger.working_mbps.any()


def test_a_host_that_is_not_known_keeps_its_node(rig):
    post(rig, VIDEO)
    del rig.core.topology.hosts[rig.mac("c")]
    rig.core.notice()
    rig.catch_up(after_s=1)
    rig.restart()
    assert (shown(rig)["dst_node"], shown(rig)["state"], post(rig, VIDEO).status_code) == ("c", "active", 200)


def test_a_service_with_no_room_at_the_new_node_is_degraded_until_there_is_some(rig):
    post(rig, VIDEO)
    for name, dst in (("one", "c"), ("two", "a")):
        rig.add(name, "d", dst, rig.network.link("d", dst).capacity_mbps, match=None if dst == "c" else {})
    move(rig, "a", "d")
    assert (shown(rig)["src_node"], shown(rig)["degraded"]) == ("d", "it has no route with enough capacity")
    rig.requests.remove("one")
    assert (shown(rig)["state"], send_from(rig, "d").meter.kbps) == ("active", 4000)


def test_a_service_that_cannot_follow_says_why_and_follows_once_it_can(rig):
    post(rig, VIDEO)
    move(rig, "a", "c")
    assert "are both at c" in shown(rig)["degraded"]
    assert "1 of 1 services are degraded" in health(rig.core, "model")["problems"]
    rig.add("dns", "d", "c", 1)
    move(rig, "a", "d")
    assert shown(rig)["degraded"] == "it cannot follow 10.0.0.1 to d: there, dns claims the same packets"
    rig.requests.remove("dns")
    rig.catch_up(after_s=3)
    assert (shown(rig)["state"], send_from(rig, "d").meter.kbps) == ("active", 4000)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dst", "owner"), [(RECEIVER, "a"), ("c", "a"), (RECEIVER, "c")])
def test_a_chain_stays_closed_while_its_host_moves(make_rig, seed, dst, owner):
    rig = make_rig(with_servers("a-b b-c a-c c-d a-d", "b"), seed=seed)
    post(rig, {**GUARD, "dst": dst})
    rig.add("around", *(("d", "c") if owner == "a" else ("a", "d")), 1, match=None)
    receiver = (rig.dpids["c"], 1) if owner == "a" else (rig.dpids["d"], NEW_PORT)

    def send():
        return send_from(rig, "d") if owner == "a" else rig.send("a", "c")

    def check():
        assert send().fate != receiver or visits(rig, send()) == [("b", "FW")]

    rig.switches.after_message = check
    move(rig, owner, "d")
    assert (send().fate, visits(rig, send())) == (receiver, [("b", "FW")])


def test_a_chain_whose_hosts_meet_on_one_switch_drops_its_packets_until_it_is_released(rig):
    post(rig, GUARD)
    header = Header("udp", IPv4Address(SENDER), IPv4Address(RECEIVER), 1, 2)
    assert rig.core.chained_to(rig.dpids["d"], header) == {rig.dpids["c"]}

    def arrive(ip):
        rig.core.topology.add_host(rig.mac("a"), (rig.dpids["c"], 1), ip)
        rig.core.notice()
        rig.catch_up(after_s=3)

    def fate():
        return rig.send("c", "c", eth_src=rig.mac("a"), ipv4_src=SENDER, eth_dst=NEIGHBOUR).fate

    arrive(SENDER)
    rig.restart()
    put_host(rig, NEIGHBOUR, "c", RECEIVER)
    assert (fate(), "dropped" in shown(rig)["degraded"]) == ("dropped", True)
    del rig.core.topology.hosts[rig.mac("a")]
    arrive(None)
    assert fate() == "dropped"
    rig.requests.remove("video")
    assert fate() == (rig.dpids["c"], NEW_PORT)


@pytest.mark.parametrize("seed", range(4))
def test_services_end_up_at_their_hosts_after_any_moves_cuts_and_restarts(make_rig, seed):
    rig, draw = make_rig(with_servers("a-b b-c a-c c-d a-d b-d", "b"), seed=seed), random.Random(seed)
    kinds = [
        {"guarantee": "survivable"},
        {"guarantee": "best-effort"},
        {"kind": "chain", "functions": ("FW",)},
    ]
    for number, more in enumerate(kinds):
        rig.add(f"s{number}", SENDER, RECEIVER, 1, bidirectional=True, **more)
    for _ in range(25):
        if (dice := draw.random()) < 0.5:
            move(rig, draw.choice("ac"), draw.choice("abcd"), wait=False)
        elif dice < 0.9:
            link = draw.choice(rig.network.links).key
            rig.set_link(*link, up=link in rig.down)
        else:
            rig.restart()
        rig.run(draw.choice([0.002, 0.02, 0.5]))
    for link in list(rig.down):
        rig.set_link(*link, up=True)
    move(rig, "a", "d", wait=False)
    move(rig, "c", "a")
    rig.catch_up(after_s=40)
    assert health(rig.core, "model")["problems"] == []
    for booking in rig.bookings.values():
        ends = ("a", "d") if booking.request.is_way_back else ("d", "a")
        assert ([t.path[:: len(t.path) - 1] for t in booking.allocation.tunnels], booking.degraded) == (
            [ends],
            None,
        )
    fields = {"in_port": NEW_PORT, "eth_src": rig.mac("a"), "ipv4_src": SENDER}
    assert visits(rig, rig.send("d", "c", rig.booking("s2").request.match, **fields)) == [("b", "FW")]


@pytest.mark.parametrize("owner", ["a", "c"])
def test_a_chain_is_closed_to_a_forgotten_host_that_turns_up_elsewhere_without_its_address(rig, owner):
    post(rig, GUARD)
    asked, mac = [], rig.mac(owner)
    rig.core.ask_for = asked.append
    del rig.core.topology.hosts[mac]
    put_host(rig, mac, "d", None)
    packet = rig.packet("a", "c")
    if owner == "a":
        packet.dpid, packet.fields["in_port"] = rig.dpids["d"], NEW_PORT
    assert (rig.switches.deliver(packet).fate, set(asked)) == ("dropped", {rig.ip(owner)})
