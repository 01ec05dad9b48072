"""Parallel cables, links that turn out narrower, and switches and cables that go for good."""

import random
from contextlib import suppress
from dataclasses import replace

import pytest

from controller.api import cables
from controller.errors import Refused
from controller.health import health
from controller.rules import PRIORITY_TAG
from optimizer.errors import InputError
from optimizer.files import load_network
from optimizer.nameplate import Nameplate
from optimizer.verify import Verifier
from tests.controller.rig import HOST_PORT
from tests.helpers import network_of

SQUARE = "a-b b-c c-d d-a"


def arrives(rig, name):
    packet = rig.probe(name)
    return packet.fate == (rig.dpids[rig.booking(name).service.dst], HOST_PORT) and bool(packet.meter)


def first_port(rig, name):
    return rig.probe(name).hops[0][1]


def shape(rig, a, b, mbps):
    for arc in ((a, b), (b, a)):
        rig.port_macs[rig.ends[arc]] = Nameplate(mbps).as_mac()
        rig.connect(arc[0])
    rig.catch_up()


def unplug(rig, a, b):
    for end in (rig.ends[a, b], rig.ends[b, a]):
        rig.switches.dead_ports.add(end)
        del rig.switches.wires[end]
        rig.core.topology.remove_port(end)
    rig.core.notice()


def remove_switch(rig, node):
    for far, _ in rig.network.arcs_from[node]:
        rig.set_link(node, far, up=False)
    rig.core.switch_left(rig.dpids[node])


@pytest.mark.parametrize("discover", [False, True])
def test_each_parallel_cable_is_filled_and_losing_one_loses_only_its_share(make_rig, discover):
    rig = make_rig("a-b:10", parallel=[("a", "b")], discover=discover, default_capacity_mbps=10)
    for name in "xy":
        rig.add(name, "a", "b", 8)
    with pytest.raises(Refused):
        rig.add("z", "a", "b", 3)
    assert {first_port(rig, name) for name in "xy"} == {2, 50}
    rig.switches.sent.clear()
    rig.restart()
    assert rig.switches.sent == []
    rig.set_link("a", "b", up=False)
    rig.catch_up()
    assert (arrives(rig, "y"), bool(rig.booking("x").degraded), rig.booking("y").degraded) == (
        True,
        True,
        None,
    )
    assert rig.walk(rig.send("b", "a")) == ("b", "a")


@pytest.mark.parametrize("policy", ["default", "scfp"])
def test_one_cable_backs_up_another(make_rig, policy):
    rig = make_rig("a-b:10", parallel=[("a", "b")], policy=policy)
    rig.add("x", "a", "b", 8, guarantee="survivable")
    for cable in ((rig.ends["a", "b"], rig.ends["b", "a"]), rig.further[0]):
        rig.set_cable(cable, up=False)
        assert policy != "default" or arrives(rig, "x")
        rig.catch_up()
        assert arrives(rig, "x")
        rig.set_cable(cable, up=True)
        rig.catch_up(after_s=5)
        assert rig.booking("x").degraded is None


@pytest.mark.parametrize("seed", range(3))
def test_protection_against_switches_holds_on_parallel_cables(make_rig, seed):
    draw, text = random.Random(seed), "a-b:4 b-z:4 a-c:4 c-z:4"
    rig = make_rig(text, parallel=[("a", "b"), ("b", "z"), ("a", "c"), ("c", "z")])
    for number in range(12):
        with suppress(Refused):
            rig.add(
                f"s{number}", "a", "z", draw.choice([1, 2, 3]), guarantee="survivable", protect="switches"
            )
    assert sum(booking.service.mbps for booking in rig.bookings.values()) > 4
    for node in "bc":
        ends = [end for end in rig.switches.wires if end[0] == rig.dpids[node]]
        for end in ends:
            rig.switches.dead_ports |= {end, rig.switches.wires[end]}
        load = {}
        for name, booking in rig.bookings.items():
            assert arrives(rig, name)
            for dpid, port, tag in rig.probe(name).hops[:-1]:
                assert tag
                load[dpid, port] = load.get((dpid, port), 0) + booking.service.mbps
        assert max(load.values()) <= 4
        rig.switches.dead_ports.clear()


def declared_twice(tmp_path):
    (tmp_path / "two.yaml").write_text(
        "nodes: [{name: a}, {name: b}]\n"
        "links: [{a: a, b: b, capacity_mbps: 10}, {a: a, b: b, capacity_mbps: 4}]"
    )
    return load_network(str(tmp_path / "two.yaml")).network


def test_declared_cables_keep_their_own_capacities_and_show_as_one_link(make_rig, tmp_path):
    rig = make_rig(declared_twice(tmp_path), parallel=[("a", "b")])
    with pytest.raises(Refused):
        rig.add("x", "a", "b", 12)
    tunnels = rig.add("x", "a", "b", 14, split=True).booking.allocation.tunnels
    network = rig.core.wiring.network
    assert sorted((cables.describe_tunnel(tunnel, network) for tunnel in tunnels), key=len) == [
        {"path": ["a", "b"], "mbps": 10},
        {"path": ["a", "b"], "mbps": 4, "cables": [2]},
    ]
    [link] = cables.describe_links(rig.core.wiring, lambda arc: {"reserved_mbps": 1})
    assert (link["capacity_mbps"], [cable["capacity_mbps"] for cable in link["cables"]]) == (14, [10, 4])
    with pytest.raises(InputError, match="is a cable"):
        rig.add("y", "a", min(network.midpoints), 1)


def test_a_store_that_booked_the_sum_on_one_cable_opens_and_its_services_are_spread(make_rig, tmp_path):
    network = declared_twice(tmp_path)
    rig = make_rig(replace(network, cable_shares=()))
    for name, mbps in (("x", 9), ("y", 4)):
        rig.add(name, "a", "b", mbps)
    rig.switches.wires |= {(1, 50): (2, 50), (2, 50): (1, 50)}
    rig.settings = rig.settings.model_copy(update={"network": network})
    rig.restart()
    rig.teach()
    assert [(first_port(rig, name), rig.booking(name).degraded) for name in "xy"] == [(2, None), (50, None)]


def test_on_a_link_that_turns_out_narrower_the_weakest_gives_way_until_there_is_room_again(make_rig):
    rig = make_rig("a-b", discover=True)
    for name, guarantee in (("old", "basic"), ("strong", "migratable"), ("young", "basic")):
        rig.add(name, "a", "b", 4, guarantee=guarantee)
    shape(rig, "a", "b", 9)
    rig.restart()
    assert [name for name, booking in rig.bookings.items() if booking.degraded] == ["young"]
    shape(rig, "a", "b", 12)
    assert all(arrives(rig, name) and not rig.booking(name).degraded for name in rig.bookings)


@pytest.mark.parametrize("crossed", [False, True])
def test_a_switch_that_is_gone_is_forgotten_once_its_services_do_without_it(make_rig, crossed):
    rig = make_rig(SQUARE, discover=True)
    transit = rig.add("x", "a", "c", 1).booking.allocation.tunnels[0].path[1]
    remove_switch(rig, gone := transit if crossed else ({"b", "d"} - {transit}).pop())
    rig.catch_up(after_s=8)
    assert gone in rig.core.wiring.network.dpids
    rig.catch_up(after_s=6)
    assert (gone in rig.core.wiring.network.dpids, health(rig.core, "")["problems"]) == (False, [])
    assert arrives(rig, "x")
    rig.restart(connect=False)
    assert gone not in rig.core.wiring.network.dpids


@pytest.mark.parametrize("needs", [{"dst": "b"}, {"dst": "c", "guarantee": "survivable"}])
def test_a_switch_that_a_service_needs_is_kept_for_its_return(make_rig, needs):
    rig = make_rig(SQUARE, discover=True)
    before = rig.add("x", src="a", mbps=1, **needs).booking
    remove_switch(rig, "b")
    rig.catch_up(after_s=60)
    rig.set_power("b", on=True)
    rig.run(1)
    rig.teach()
    rig.catch_up(after_s=5)
    assert rig.booking("x") == before


def test_a_cable_that_is_down_is_kept_and_one_that_is_unplugged_is_forgotten(make_rig):
    rig = make_rig("a-b b-c a-c c-d", discover=True)
    rig.add("x", "a", "c", 1)
    unplug(rig, "a", "c")
    rig.catch_up(after_s=15)
    rig.set_link("c", "d", up=False)
    rig.catch_up(after_s=60)
    assert [link.key for link in rig.core.wiring.network.links] == [("a", "b"), ("b", "c"), ("c", "d")]
    assert arrives(rig, "x")


def test_a_new_mininet_may_give_the_same_names_other_datapath_ids(make_rig):
    rig = make_rig("a-b b-c", discover=True)
    rig.add("x", "a", "c", 1)
    for dpid in rig.names:
        rig.core.switch_left(dpid)
    rig.run(20)
    network = network_of("a-b b-c")
    rig.plug_in(
        replace(
            network, nodes=tuple(n.model_copy(update={"dpid": 11 + i}) for i, n in enumerate(network.nodes))
        )
    )
    for node in "abc":
        rig.connect(node)
    rig.run(1)
    rig.teach()
    rig.catch_up(after_s=5)
    assert (arrives(rig, "x"), health(rig.core, "")["problems"]) == (True, [])


def test_a_service_that_has_never_had_its_backups_on_this_network_holds_up_no_repair(make_rig):
    rig = make_rig("a-b b-c a-c c-d d-e c-e", discover=True)
    rig.add("x", "a", "c", 4, guarantee="survivable")
    rig.add("other", "d", "e", 1)
    shape(rig, "a", "c", 3)
    assert (bool(rig.booking("x").degraded), rig.booking("x").home) == (True, None)
    for link in ("ab", "de"):
        rig.set_link(*link, up=False)
    rig.catch_up(after_s=3)
    assert (rig.core.settled, arrives(rig, "other"), rig.booking("other").degraded) == (True, True, None)
    rig.set_link("a", "b", up=True)
    rig.set_link("d", "e", up=True)
    shape(rig, "a", "c", 10)
    rig.catch_up(after_s=5)
    assert [(booking.degraded, booking.home) for booking in rig.bookings.values()] == [(None, None)] * 2


@pytest.mark.parametrize("deleted", ["ab", "ac"])
def test_a_cable_that_is_deleted_while_the_controller_is_down_costs_a_survivable_flow_nothing(
    make_rig, deleted
):
    rig = make_rig("a-b b-c a-c", discover=True)
    rig.add("x", "a", "b", 1, guarantee="survivable")
    for arc in (tuple(deleted), tuple(deleted[::-1])):
        rig.switches.dead_ports.add(rig.ends[arc])
        del rig.switches.wires[rig.ends[arc]]
    service, tags = rig.booking("x").service, set()
    rig.switches.after_message = lambda: tags.add(rig.send("a", "b", service.match).hops[0][2])
    rig.restart()
    assert (rig.core.recovered, tags) == (True, {PRIORITY_TAG})


def test_recovery_tunnels_for_a_shared_risk_group_are_found_anew_when_a_cable_joins_it(make_rig):
    network = replace(network_of("a-b b-c a-d d-c a-c"), fail_together=(frozenset([("a", "b"), ("a", "c")]),))
    rig = make_rig(network, policy="scfp")
    rig.add("x", "a", "c", 2, guarantee="survivable")
    rig.switches.wires |= {(1, 50): (2, 50), (2, 50): (1, 50)}
    rig.settings = rig.settings.model_copy(
        update={"network": replace(network, cable_shares=((("a", "b"), (0.5, 0.5)),))}
    )
    rig.restart()
    rig.teach()
    rig.catch_up(after_s=3)
    Verifier(rig.core.wiring.network).check([rig.bookings])
    assert (rig.booking("x").service.guarantee, rig.booking("x").degraded) == ("survivable", None)
