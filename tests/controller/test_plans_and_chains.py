"""Functions and plans in the model of the tables."""

from dataclasses import replace

import pytest

from controller.cautions import Cautions
from controller.errors import InstanceError, Refused
from optimizer.model import Allocation, Booking, Node, Placement, Tunnel
from optimizer.planning import Stage
from tests.controller.rig import HOST_PORT
from tests.controller.watch import Watch
from tests.helpers import network_of

THREE_WAYS = "a-b b-z a-c c-z a-d d-z"


def with_servers(links, *servers):
    network = network_of(links)
    nodes = tuple(Node(name=node.name, cores=64 * (node.name in servers)) for node in network.nodes)
    return replace(network, nodes=nodes)


def visits(rig, packet):
    sites = {(rig.dpids[node], port): (node, function) for (node, function), port in rig.runner.ports.items()}
    return [sites[dpid, port] for dpid, port, _ in packet.hops if (dpid, port) in sites]


def planned(service, path, *places):
    return Booking(service, service, Allocation((Tunnel(tuple(path), service.mbps, places),)))


def test_a_walk_that_repeats_a_link_and_a_function_is_steered_in_order(make_rig):
    rig = make_rig(with_servers("a-b b-s b-z", "s", "z"))
    service = rig.request("x", "a", "z", 2, kind="chain", functions=("FW", "FW", "TM", "FW"))
    places = (Placement("FW", 2), Placement("FW", 2), Placement("TM", 4), Placement("FW", 6))
    rig.requests.stage("p", Stage("", [planned(service, "absbzbsbz", *places)]))
    packet = rig.probe("x")
    assert rig.walk(packet) == tuple("absbzbsbz")
    assert visits(rig, packet) == [("s", "FW"), ("s", "FW"), ("z", "TM"), ("s", "FW")]


def test_instances_come_and_go_with_their_chains_and_are_restarted(make_rig):
    rig = make_rig(with_servers("a-s s-z", "s"))
    before = rig.snapshot()
    rig.add("x", "a", "z", 2, kind="chain", functions=("NAT", "FW"))
    rig.runner.kill("s", "FW")
    assert rig.probe("x").fate == "dropped"
    rig.catch_up(after_s=1)
    assert visits(rig, rig.probe("x")) == [("s", "NAT"), ("s", "FW")]
    rig.restart()
    assert rig.probe("x").fate == (rig.dpids["z"], HOST_PORT)
    rig.requests.remove("x")
    assert (rig.runner.ports, rig.snapshot()) == ({}, before)


def test_an_instance_that_does_not_start_leaks_nothing(make_rig):
    rig = make_rig(with_servers("a-s s-z", "s"))
    before, rig.runner.broken = rig.snapshot(), {"NAT"}
    with pytest.raises(InstanceError, match="NAT did not start on s"):
        rig.add("x", "a", "z", 2, kind="chain", functions=("FW", "NAT"))
    assert (rig.runner.ports, rig.snapshot(), rig.core.books.ledger.function_mbps) == ({}, before, {})


def test_a_best_effort_chain_tells_hosts_with_like_addresses_apart_or_warns(make_rig):
    rig = make_rig(with_servers("a-z a-s", "s"))
    twin = "02:22:22" + rig.mac("z")[8:]
    rig.add("x", "a", "z", 2, kind="chain", functions=("FW",), guarantee="best-effort", match=None)
    for ip, warnings in ((None, 1), ("10.0.0.99", 0)):
        rig.core.topology.add_host(twin, (rig.dpids["z"], 9), ip)
        rig.teach()
        assert len(Cautions(rig.core).about(rig.booking("x"))) == warnings
    assert rig.send("a", "z").fate == (rig.dpids["z"], HOST_PORT)
    assert rig.send("a", "z", eth_dst=twin, ipv4_dst="10.0.0.99").fate == (rig.dpids["z"], 9)


def test_a_best_effort_chain_gets_no_priority_and_a_cut_off_one_no_way_past_its_firewall(make_rig):
    rig = make_rig(with_servers("a-z a-s", "s"))
    rig.add("x", "a", "z", 2, kind="chain", functions=("FW",), guarantee="best-effort")
    packet = rig.probe("x")
    assert rig.walk(packet) == ("a", "s", "a", "z")
    assert [tag is not None for *_, tag in packet.hops] == [
        False,
        True,
        False,
        False,
        False,
    ]  # to the firewall
    assert (packet.fields["eth_src"], packet.fields["eth_dst"]) == (rig.mac("a"), rig.mac("z"))
    rig.set_link("a", "s", up=False)
    rig.catch_up()
    assert rig.probe("x").fate == "dropped"


def test_two_services_of_a_plan_swap_paths_by_way_of_a_third(make_rig):
    rig = make_rig(THREE_WAYS)
    x, y = rig.request("x", "a", "z", 8), rig.request("y", "a", "z", 8)
    rig.requests.stage("p", Stage("", [planned(x, "abz"), planned(y, "acz")]))
    watch = Watch(rig)
    watch.follow()
    assert rig.requests.stage("p", Stage("", [planned(x, "acz"), planned(y, "abz")])).steps == 3
    assert (rig.walk(rig.probe("x")), rig.walk(rig.probe("y"))) == (tuple("acz"), tuple("abz"))
    assert watch.checks


def test_sleeping_links_carry_nothing_also_after_a_restart(make_rig):
    rig = make_rig(THREE_WAYS)
    before = rig.snapshot()
    used = rig.add("other", "a", "z", 2).booking.allocation.tunnels[0].path
    night = Stage("", [planned(rig.request("x", "a", "z", 8), "adz")], frozenset([("a", "b"), ("a", "c")]))
    Watch(rig).follow()
    assert used != tuple("adz")
    assert set(rig.requests.stage("p", night).moved) == {"x", "other"}
    rig.restart()
    assert (rig.walk(rig.probe("other")), rig.walk(rig.send("a", "b"))) == (tuple("adz"), tuple("adzb"))
    Watch(rig)
    rig.requests.release_plan("p")
    rig.requests.remove("other")
    assert rig.snapshot() == before


@pytest.mark.parametrize(
    ("path", "asleep", "reason"),
    [("abz", (), "PLAN_DOES_NOT_FIT"), ("acz", (("a", "b"), ("a", "d")), "LINK_IN_USE")],
)
def test_a_stage_that_cannot_be_reached_is_refused_whole(make_rig, path, asleep, reason):
    rig = make_rig(THREE_WAYS)
    assert rig.add("other", "a", "z", 8).booking.allocation.tunnels[0].path == tuple("abz")
    before = rig.snapshot()
    bookings = [
        planned(rig.request("fits", "z", "a", 1), "zca"),
        planned(rig.request("x", "a", "z", 8), path),
    ]
    with pytest.raises(Refused) as refused:
        rig.requests.stage("p", Stage("", bookings, frozenset(asleep)))
    assert (refused.value.reason, rig.snapshot(), list(rig.bookings)) == (
        reason,
        before,
        ["other"],
    )


def test_after_a_cut_a_plans_functions_stay_where_it_put_them(make_rig):
    rig = make_rig(with_servers("a-s s-z a-z", "s", "z"))
    service = rig.request("x", "a", "z", 2, kind="chain", functions=("MME",))
    rig.requests.stage("p", Stage("", [planned(service, "asz", Placement("MME", 1, cores=4))]))
    rig.set_link("a", "s", up=False)
    rig.catch_up()
    assert (rig.walk(rig.probe("x")), visits(rig, rig.probe("x"))) == (tuple("azsz"), [("s", "MME")])
    rig.set_link("a", "s", up=True)
    rig.catch_up(after_s=2)
    assert rig.walk(rig.probe("x")) == tuple("asz")
