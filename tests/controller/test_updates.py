"""Updates in the model of the tables, whatever the order in which the switches act."""

from itertools import permutations

import networkx as nx
import pytest

from controller.drains import CACHE_S
from controller.errors import Refused, SwitchError
from controller.rules import ARP, PRIORITY_TAG, VLAN_PRESENT, Group, Meter, is_ingress
from optimizer.model import Match
from tests.controller.rig import HOST_PORT
from tests.controller.watch import Watch

# `big` fits only on a - b, from which `small` must first move to the narrow way round.
CROWDED = "a-b:10 a-c:6 c-b:6"
SQUARE = "a-b b-c c-d d-a"


def crowded(make_rig, **settings):
    rig = make_rig(CROWDED, **settings)
    rig.add("small", "a", "b", 5)
    watch = Watch(rig)
    watch.follow()
    return rig, watch


@pytest.mark.parametrize("seed", range(10))
def test_making_room_loses_no_packet_in_any_order(make_rig, seed):
    rig, watch = crowded(make_rig, seed=seed)
    big = rig.request("big", "a", "b", 8)
    result = rig.requests.add(big)
    assert (result.moved, result.steps) == (("small",), 2)
    assert rig.walk(rig.probe("small")) == ("a", "c", "b")
    assert rig.walk(rig.probe("big")) == ("a", "b")
    assert watch.checks > 4


def test_the_watch_sees_loss_when_everything_is_sent_at_once(make_rig):
    rig = make_rig(CROWDED, careful_updates=False)
    rig.add("small", "a", "b", 5)
    rig.switches.slow = {rig.dpids["c"]}
    watch = Watch(rig)
    watch.follow()
    with pytest.raises(AssertionError, match="small"):
        rig.add("big", "a", "b", 8)


@pytest.mark.parametrize("queue_s", [0.005, 0.6])
def test_the_newcomer_waits_until_the_old_path_has_drained(make_rig, queue_s):
    rig, _ = crowded(make_rig)
    rig.switches.queue_s = queue_s
    big, seen = rig.request("big", "a", "b", 8), {}

    def note():
        seen.setdefault(
            (rig.walk(rig.probe("small")), bool(rig.send("a", "b", big.match).meter)), rig.clock.now()
        )

    rig.switches.after_message = note
    rig.requests.add(big)
    assert seen[("a", "c", "b"), True] - seen[("a", "c", "b"), False] == pytest.approx(
        CACHE_S + queue_s + 0.005, abs=0.005
    )


@pytest.mark.parametrize("more", [{}, {"guarantee": "survivable"}, {"split": True, "mbps": 15}])
def test_adding_and_removing_leaves_the_tables_as_they_were(make_rig, more):
    rig = make_rig(SQUARE)
    before = rig.snapshot()
    rig.add("x", "a", "c", **{"mbps": 4, **more})
    assert rig.snapshot() != before
    rig.requests.remove("x")
    assert rig.snapshot() == before


def test_only_the_difference_is_sent(make_rig):
    rig = make_rig(SQUARE)
    rig.add("x", "a", "c", 2)
    sent = rig.switches.messages
    rig.catch_up(after_s=60)
    assert rig.switches.messages == sent
    rig.add("y", "a", "c", 2)  # the same way as x, so it shares x's labels
    assert rig.switches.messages == sent + 2


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_connections_are_divided_by_rate_and_each_tunnel_has_its_meter(make_rig, protocol):
    rig = make_rig("a-b:100 b-e:100 a-c:100 c-e:100 a-d:5 d-e:5")
    rig.add("x", "a", "e", 205, protocol, split=True)
    packets = [rig.probe("x", slot) for slot in range(1024)]
    for via, mbps in (("b", 100), ("c", 100), ("d", 5)):
        taken = [packet for packet in packets if rig.walk(packet) == ("a", via, "e")]
        assert abs(len(taken) - 1024 * mbps / 205) <= 1
        assert {packet.meter.kbps for packet in taken} == {mbps * 1000}
    assert len({packet.meter.id for packet in packets}) == 3


def test_a_resize_that_adds_a_path_to_a_split_overloads_nothing(make_rig):
    rig = make_rig("a-b b-e a-c c-e a-d d-e")
    rig.add("x", "a", "e", 14, split=True)
    watch = Watch(rig)
    watch.follow()
    assert len(rig.requests.change("x", {"mbps": 27}).booking.allocation.tunnels) == 3
    assert watch.checks


def test_the_narrower_service_takes_its_packets(make_rig):
    rig = make_rig(SQUARE)
    rig.add("all", "a", "b", 1, match=None)
    rig.add("port", "a", "b", 2, match=Match(protocol="udp", dst_port=7))
    assert rig.probe("port").meter.kbps == 2000
    assert rig.send("a", "b", Match(protocol="udp", dst_port=8)).meter.kbps == 1000
    assert rig.send("b", "a").meter is None
    for match in (None, Match(protocol="udp", src_port=9)):
        with pytest.raises(Refused, match="claim the same packets"):
            rig.add("again", "a", "b", 1, match=match)


def test_a_host_cannot_tag_its_own_frames_into_a_tunnel(make_rig):
    rig = make_rig(SQUARE)
    rig.add("x", "a", "c", 2)
    packet = rig.packet("a", "c", vlan_vid=VLAN_PRESENT | 1)
    packet.tag = PRIORITY_TAG
    assert rig.switches.deliver(packet).fate == "controller"  # which learns the tag as the host's own


def test_shortest_path_installs_no_meter_and_no_priority(make_rig):
    rig = make_rig(SQUARE, policy="shortest-path")
    result = rig.add("x", "a", "c", 500)
    packet = rig.probe("x")
    assert rig.walk(packet) == result.booking.allocation.tunnels[0].path
    assert (packet.meter, {tag for *_, tag in packet.hops}) == (None, {None})


def test_the_first_switch_answers_arp_for_a_service(make_rig):
    rig = make_rig(SQUARE)
    rig.add("x", "a", "c", 2)
    ask = {"eth_type": ARP, "eth_dst": "ff:ff:ff:ff:ff:ff", "arp_op": 1, "arp_spa": rig.ip("a")}
    answer = rig.send("a", "c", **ask, arp_tpa=rig.ip("c"))
    assert (answer.fate, answer.fields["arp_sha"]) == ((1, HOST_PORT), rig.mac("c"))
    assert rig.walk(rig.send("a", "b", **ask, arp_tpa=rig.ip("b"))) == ("a", "b")


def test_an_address_follows_its_service(make_rig):
    rig = make_rig(SQUARE)
    rig.add("x", "a", "b", 2, match=None, address="10.9.9.9")
    to_address = {"eth_dst": "02:53:46:00:00:01", "ipv4_dst": "10.9.9.9"}
    fates = set()
    rig.switches.after_message = lambda: fates.add(rig.send("a", "a", **to_address).fate)
    rig.requests.change("x", {"dst": "c"})
    assert fates == {(2, HOST_PORT), (3, HOST_PORT)}


@pytest.mark.parametrize("kind", [Meter, Group])
def test_a_refused_meter_or_group_is_rolled_back(make_rig, kind):
    rig = make_rig(SQUARE)
    before = rig.snapshot()
    rig.switches.refuses = lambda dpid, change: isinstance(change.entry, kind) and change.verb == "add"
    with pytest.raises(SwitchError):
        rig.add("x", "a", "c", 2, guarantee="survivable")
    assert (rig.snapshot(), rig.bookings, list(rig.core.store.services())) == (before, {}, [])


def test_a_refusal_in_the_last_step_undoes_the_earlier_moves(make_rig):
    rig, _ = crowded(make_rig)
    rig.switches.refuses = lambda dpid, change: isinstance(change.entry, Meter) and change.entry.kbps == 8000
    with pytest.raises(SwitchError):
        rig.add("big", "a", "b", 8)
    assert rig.walk(rig.probe("small")) == ("a", "b")
    assert [booking for booking, _ in list(rig.core.store.services())] == [rig.booking("small")]


def test_tunnels_stay_while_it_is_unknown_whether_the_ingress_switched_over(make_rig):
    rig, watch = crowded(make_rig)
    send = rig.switches.send

    async def lose_the_confirmation(dpid, waves):
        refused = await send(dpid, waves)
        if any(is_ingress(mod.entry) for wave in waves for mod in wave):
            rig.switches.silent.add(dpid)
            rig.switches.send = send
            raise SwitchError({dpid: "no answer"})
        return refused

    rig.switches.send = lose_the_confirmation
    with pytest.raises(SwitchError, match="no answer"):
        rig.add("big", "a", "b", 8)
    watch.check()
    assert rig.walk(rig.probe("small")) == ("a", "c", "b")
    rig.run(10)
    watch.check()
    rig.switches.silent.clear()
    rig.catch_up(after_s=7)
    assert rig.walk(rig.probe("small")) == ("a", "b")


ATLAS = [graph for graph in nx.graph_atlas_g()[:53] if len(graph) > 2 and nx.is_biconnected(graph)]


@pytest.mark.parametrize("graph", ATLAS, ids=lambda graph: graph.name)
def test_plain_traffic_never_loops_while_routes_change(make_rig, graph):
    rig = make_rig(" ".join(f"n{a}-n{b}" for a, b in graph.edges))
    pairs = list(permutations(rig.dpids, 2))

    def arrived():
        fates = [rig.send(src, dst).fate for src, dst in pairs]
        assert "loop" not in fates
        return fates == [(rig.dpids[dst], HOST_PORT) for _, dst in pairs]

    def must_arrive():
        assert arrived()

    for link in rig.network.links[:3]:
        for up, check in ((False, arrived), (True, must_arrive)):
            rig.switches.after_message = check
            rig.set_link(link.a, link.b, up)
            rig.catch_up(after_s=60)
            must_arrive()
