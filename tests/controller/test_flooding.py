"""Switches carry broadcast and multicast themselves: to each host once, and never in a loop."""

import random
from dataclasses import replace

import pytest

from controller.compiler.host_tags import alias
from controller.rules import PRIORITY_TAG, VLAN_PRESENT
from optimizer.model import Match
from tests.controller.rig import HOST_PORT
from tests.helpers import network_of

MESH = "a-b b-c c-d d-a a-c b-e e-d"
GROUP = "01:00:5e:01:02:03"


def reached(rig, src, match=None):
    arrivals = rig.switches.flood(rig.packet(src, src, match, eth_dst=GROUP, ipv4_dst="239.1.2.3"))
    return sorted(end if end == "controller" else rig.names[end[0]] for end in arrivals)


@pytest.mark.parametrize("seed", range(4))
def test_no_host_gets_a_frame_twice_after_any_message_while_links_and_switches_come_and_go(make_rig, seed):
    rig, draw = make_rig(MESH, seed=seed, parallel=[("a", "b")]), random.Random(seed)

    def check():
        for src in "ae":
            hosts = [node for node in reached(rig, src) if node != "controller"]
            assert len(hosts) == len(set(hosts))

    rig.switches.after_message = check
    for _ in range(15):
        if draw.random() < 0.2:
            rig.switches.silent ^= {rig.dpids["c"]}
            rig.connect("c") if not rig.switches.silent else rig.core.switch_left(rig.dpids["c"])
        link = min(rig.down) if len(rig.down) > 1 else draw.choice(rig.network.links).key
        rig.set_link(*link, up=link in rig.down)
        rig.run(draw.choice([0.001, 0.5, 5]))
    rig.switches.silent.clear()
    rig.connect("c")
    for link in sorted(rig.down)[1:]:
        rig.set_link(*link, up=True)
    rig.catch_up(after_s=40)
    assert reached(rig, "a") == list("bcde")


def test_a_switch_out_of_reach_keeps_flooding_with_the_rules_that_it_has(make_rig):
    rig = make_rig(MESH)
    rig.core.switch_left(rig.dpids["a"])
    rig.catch_up(after_s=5)
    assert (rig.core.wiring.lost, reached(rig, "e")) == ({"a"}, list("abcd"))


def test_multicast_that_a_chain_could_claim_goes_to_the_controller_and_no_other_does(make_rig):
    network = network_of("a-b b-c")
    rig = make_rig(
        replace(network, nodes=tuple(node.model_copy(update={"cores": 8}) for node in network.nodes))
    )
    chain = rig.add("x", "a", "c", 1, kind="chain", functions=("FW",)).booking.service
    assert reached(rig, "a", chain.match) == ["controller"]
    assert reached(rig, "a", Match(protocol="udp", dst_port=9)) == list("bc")


@pytest.mark.parametrize("guaranteed", [False, True])
def test_a_hosts_own_tag_is_off_between_switches_and_back_on_at_the_end(make_rig, guaranteed):
    rig = make_rig("a-b b-c")
    service = rig.add("x", "a", "c", 1).booking.service
    rig.core.topology.hosts.learn(rig.mac("a"), (rig.dpids["a"], HOST_PORT), tag=(PRIORITY_TAG, 1))
    rig.core.notice()
    rig.catch_up()
    packet = rig.packet(
        "a", "c", service.match if guaranteed else None, vlan_vid=VLAN_PRESENT | 1, vlan_pcp=0
    )
    packet.tag = PRIORITY_TAG
    rig.switches.hop(packet)
    assert (packet.fields["eth_src"], bool(packet.meter)) == (
        alias(rig.mac("a"), (PRIORITY_TAG, 1)),
        guaranteed,
    )
    rig.switches.deliver(packet)
    between = PRIORITY_TAG if guaranteed else None
    assert [tag for *_, tag in packet.hops] == [between, between, PRIORITY_TAG]
    assert (packet.fields["eth_src"], packet.fields["vlan_vid"]) == (rig.mac("a"), VLAN_PRESENT | 1)


def test_two_host_ports_that_become_a_cable_while_the_controller_is_down_close_no_loop(make_rig):
    rig = make_rig("a-b b-c", discover=True)
    for dpid in (1, 3):
        rig.core.topology.set_port((dpid, 9), True, rig.clock.now())
    rig.core.notice()
    rig.catch_up()
    rig.switches.wires |= {(1, 9): (3, 9), (3, 9): (1, 9)}
    rig.restart(connect=False)
    rig.switches.after_message = lambda: reached(rig, "a")  # which fails on a storm
    for node in "abc":
        rig.connect(node)
    rig.teach()
    assert reached(rig, "a") == list("bc")
