"""Failed links and lost switches, in the model of the tables."""

from dataclasses import replace

import pytest

from controller.errors import Unavailable
from controller.rules import is_ingress
from tests.controller.switches import is_plain_route
from tests.controller.watch import Watch
from tests.helpers import network_of

RING = "a-b b-c c-d a-e e-f f-d"
MESH = "a-b b-c a-d d-c a-e e-c b-d d-e"


@pytest.mark.parametrize("hop", range(3))
def test_switches_carry_a_survivable_flow_round_any_cut_alone(make_rig, hop):
    rig = make_rig(RING)
    path = rig.add("x", "a", "d", 6, guarantee="survivable").booking.allocation.tunnels[0].path
    rig.add("bare", "a", "d", 1)
    promised = rig.booking("x").allocation.during(frozenset([tuple(sorted(path[hop : hop + 2]))]))
    rig.set_link(path[hop], path[hop + 1], up=False)
    assert rig.walk(rig.probe("x")) == promised[0].path
    assert rig.booking("bare").allocation.tunnels[0].path != path or rig.probe("bare").fate == "dropped"


def test_after_a_cut_it_protects_again_and_goes_back_without_loss(make_rig):
    rig = make_rig(MESH)
    home = rig.add("x", "a", "c", 4, guarantee="survivable").booking.allocation
    rig.add("bare", "a", "c", 1)
    before, watch = rig.snapshot(), Watch(rig)
    first = home.tunnels[0].path[1:3]
    rig.set_link(*first, up=False)
    watch.follow(["x"])
    rig.catch_up()
    assert rig.booking("x").degraded is None
    watch.follow()
    watch.check()
    second = rig.walk(rig.probe("x"))[-2:]
    rig.set_link(*second, up=False)
    assert rig.walk(rig.probe("x"))[-1] == "c"
    rig.set_link(*second, up=True)
    rig.set_link(*first, up=True)
    watch.forget()
    rig.clock.advance(5)
    rig.catch_up()
    assert (rig.booking("x").allocation, rig.booking("x").home) == (home, None)
    assert [len(table) for table in rig.snapshot().values()] == [len(table) for table in before.values()]


@pytest.mark.parametrize("policy", ["scfp", "scfp-heuristic"])
def test_recovery_tunnels_are_installed_ahead_so_one_message_switches_over(make_rig, policy):
    rig = make_rig(RING, policy=policy)
    link = sorted(rig.add("x", "a", "d", 6).booking.allocation.links)[-1]
    rig.set_link(*link, up=False)
    assert "dropped" in {rig.probe("x", slot).fate for slot in (0, 1023)}
    rig.switches.sent.clear()
    rig.catch_up()
    first = next(mod.entry for _, mod in rig.switches.sent if not is_plain_route(mod.entry))
    assert is_ingress(first)
    assert all(rig.probe("x", slot).fate == (4, 1) and rig.probe("x", slot).meter for slot in (0, 1023))


def test_links_that_fail_together_are_survived_together(make_rig):
    group = frozenset([("a", "b"), ("a", "d")])
    rig = make_rig(replace(network_of("a-b a-d d-b a-e e-f f-b"), fail_together=(group,)))
    rig.add("x", "a", "b", 4, guarantee="survivable")
    for link in group:
        rig.set_link(*link, up=False)
    assert rig.walk(rig.probe("x")) == ("a", "e", "f", "b")


def test_what_cannot_be_rerouted_is_degraded_until_there_is_room(make_rig):
    rig = make_rig("a-b a-c c-b")
    rig.add("x", "a", "b", 8)
    rig.add("y", "a", "c", 8)
    rig.set_link("a", "b", up=False)
    rig.catch_up()
    assert "no route" in rig.booking("x").degraded
    assert (rig.walk(rig.probe("x")), rig.probe("x").meter) == (("a", "c", "b"), None)
    rig.requests.remove("y")
    assert (rig.booking("x").degraded, rig.probe("x").meter.kbps) == (None, 8000)


def test_a_flapping_link_is_held_down_for_longer_each_time(make_rig):
    rig = make_rig("a-b a-c c-b")
    rig.add("x", "a", "b", 8)
    for _ in range(4):
        rig.set_link("a", "b", up=False)
        rig.catch_up(after_s=0.1)
        rig.set_link("a", "b", up=True)
        rig.catch_up(after_s=0.1)
        assert rig.walk(rig.probe("x")) == ("a", "c", "b")
    rig.catch_up(after_s=7)
    assert rig.walk(rig.probe("x")) == ("a", "c", "b")
    rig.catch_up(after_s=1)
    assert rig.walk(rig.probe("x")) == ("a", "b")


def test_a_lost_switch_is_routed_round_and_its_own_services_are_left_alone(make_rig):
    rig = make_rig("a-b b-c a-d d-e e-c")
    rig.add("through", "a", "c", 4)
    rig.add("own", "b", "c", 4)
    watch = Watch(rig)
    watch.follow()
    rig.switches.silent.add(2)
    rig.core.switch_left(2)
    rig.catch_up(after_s=1)
    assert rig.walk(rig.probe("through")) == ("a", "b", "c")
    rig.catch_up(after_s=3)
    assert rig.walk(rig.probe("through")) == ("a", "d", "e", "c")
    assert "out of reach" in rig.booking("own").degraded
    assert rig.walk(rig.send("c", "b")) == ("c", "b")
    with pytest.raises(Unavailable, match="b is not connected"):
        rig.add("new", "b", "a", 1)
    rig.switches.silent.clear()
    rig.connect("b")
    rig.catch_up()
    assert (rig.walk(rig.probe("through")), rig.booking("own").degraded) == (("a", "b", "c"), None)


def test_a_flow_with_no_way_round_a_lost_switch_keeps_its_tunnel(make_rig):
    rig = make_rig("a-b b-c")
    rig.add("x", "a", "c", 4)
    watch = Watch(rig)
    watch.follow()
    rig.core.switch_left(2)
    rig.catch_up(after_s=4)
    watch.check()
    assert "out of reach" in rig.booking("x").degraded
    rig.connect("b")
    rig.catch_up()
    assert rig.booking("x").degraded is None


def test_a_switch_that_comes_back_empty_is_filled_again(make_rig):
    rig = make_rig(MESH)
    path = rig.add("x", "a", "c", 4, guarantee="survivable").booking.allocation.tunnels[0].path
    for node in path:
        rig.core.switch_left(rig.dpids[node])
        rig.switches.tables[rig.dpids[node]].clear()
        rig.connect(node)
        rig.catch_up()
        rig.teach()
        assert (rig.walk(rig.probe("x")), rig.booking("x").degraded) == (path, None)
