"""Survivable flows: detours, sharing, traps and refusals."""

import random

import networkx as nx
import pytest

from optimizer.admission import Admission
from optimizer.flows.default.loads import load_of
from optimizer.flows.default.routes import route_of
from optimizer.model import Allocation, link_key
from tests.helpers import admit, flow, network_of
from tests.optimizer.flows.default.oracles import book, can_be_protected, network_from, rates


def safe(name, src, dst, mbps, **more):
    return flow(name, src, dst, mbps, guarantee="survivable", **more)


def detours(admission, name):
    (tunnel,) = admission.ledger.bookings[name].allocation.tunnels
    return {detour.hop: "".join(detour.path) for detour in tunnel.detours}


def test_a_detour_may_lead_back_to_the_ingress_and_reserves_that_way():
    network = network_of("a-b b-c a-d d-e e-c")
    admission = Admission(network)
    admit(admission, safe("x", "a", "c", 4))
    assert detours(admission, "x") == {0: "adec", 1: "badec"}
    assert admission.ledger.backup_mbps[network.arc_index["b", "a"]] == 4


def test_flows_that_no_failure_hits_together_share_a_backup():
    admission = Admission(network_of("a-b c-d a-m c-m m-n n-b n-d"))
    assert admit(admission, safe("x", "a", "b", 10)).refusal is None
    assert admit(admission, safe("y", "c", "d", 10)).refusal is None
    assert admission.ledger.backup_mbps.max() == 10


def test_the_shortest_path_is_passed_over_if_it_leaves_no_backup():
    admission = Admission(network_of("s-a a-t s-b b-c c-t s-d d-e e-t"))
    book(admission, flow("fixed", "a", "s", 10), "as", plan="night")
    admit(admission, safe("x", "s", "t", 5))
    assert "sat" not in rates(admission, "x")


def test_a_detour_avoids_links_that_fail_with_its_own():
    together = frozenset([("a", "b"), ("b", "c")])
    admission = Admission(network_of("a-b a-c c-b a-d d-e e-b", fail_together=(together,)))
    admit(admission, safe("x", "a", "b", 5))
    assert detours(admission, "x") == {0: "adeb"}


def test_only_key_links_get_detours():
    admission = Admission(network_of("a-b b-c b-d d-c", key_links=frozenset([("b", "c")])))
    admit(admission, safe("x", "a", "c", 5))
    assert detours(admission, "x") == {1: "bdc"}


def test_a_bridge_is_refused_until_it_is_left_unprotected():
    admission = Admission(network_of("a-b b-c b-d d-c"))
    assert admit(admission, safe("x", "a", "c", 5)).refusal.reason == "BRIDGE"
    admit(admission, safe("x", "a", "c", 5, unprotected=[("a", "b")]))
    assert detours(admission, "x") == {1: "bdc"}


@pytest.mark.parametrize("split", [False, True])
def test_the_reason_says_whether_the_flow_or_only_its_backup_lacks_room(split):
    admission = Admission(network_of("a-b a-c:3 c-b"))
    refusal = admit(admission, safe("x", "a", "b", 5, split=split)).refusal
    assert (refusal.reason, refusal.bottleneck) == ("NO_BACKUP_CAPACITY", (("a", "c"),))
    assert admit(admission, safe("x", "a", "b", 14, split=split)).refusal.reason == "NO_CAPACITY"


def test_tunnels_on_one_path_may_have_different_detours():
    admission = Admission(network_of("a-b a-c:5 c-b:5 a-d:5 d-b:5"))
    assert admit(admission, safe("x", "a", "b", 10)).refusal.reason == "NO_BACKUP_CAPACITY"
    assert admit(admission, safe("x", "a", "b", 10, split=True)).refusal is None
    assert len(admission.ledger.bookings["x"].allocation.tunnels) == 2


def test_a_backup_is_planned_anew_while_its_flow_stays():
    admission = Admission(network_of("a-b a-c c-b a-d:4 d-e:4 e-b:4"))
    admit(admission, safe("x", "a", "b", 4))
    assert detours(admission, "x") == {0: "acb"}
    decision = admit(admission, flow("new", "a", "c", 10))
    assert [list(step) for step in decision.steps] == [["x"], ["new"]]
    assert (rates(admission, "x"), detours(admission, "x")) == ({"ab": 4}, {0: "adeb"})


def test_a_flow_moves_to_make_room_for_a_backup():
    admission = Admission(network_of("a-b a-c c-b c-d:6 d-b:6"))
    book(admission, flow("x", "c", "b", 6), "cb")
    assert admit(admission, safe("new", "a", "b", 8)).refusal is None
    assert rates(admission, "x") == {"cdb": 6}


def test_after_a_failure_the_way_back_is_cut_out_and_protected_again():
    admission = Admission(network_of("a-b b-c a-d d-e e-c a-f f-g g-c"))
    admit(admission, safe("x", "a", "c", 4))
    admission.set_outage([("b", "c")])
    admission.commit(admission.repair().steps)
    assert rates(admission, "x") == {"adec": 4}
    assert admission.ledger.bookings["x"].degraded is None


def test_every_small_graph_against_brute_force():
    verdicts = []
    for number, graph in enumerate(nx.graph_atlas_g()[:209]):  # up to six nodes
        if len(graph) < 3 or not nx.is_connected(graph):
            continue
        draw = random.Random(number)
        keys = [link_key(f"n{a}", f"n{b}") for a, b in graph.edges]
        for groups in (0, 1, 3):
            together = tuple(frozenset(draw.sample(keys, 2)) for _ in range(groups))
            network = network_from(graph, draw, capacities=(3, 6, 6, 10), fail_together=together)
            ends = draw.sample([node.name for node in network.nodes], 2)
            service = safe("x", *ends, 4, unprotected=draw.sample(keys, draw.randint(0, 1)))
            admission = Admission(network, deadline_s=600)
            verdicts.append(admit(admission, service).refusal is None)
            assert verdicts[-1] == can_be_protected(network, service), (number, groups)
            for booking in admission.ledger.bookings.values():
                route = route_of(booking.allocation.tunnels[0])
                usage = admission.ledger.usage_of(service, Allocation((route,)))
                assert load_of(network, service, route) == (usage.working, usage.extra)
    assert 0.2 < sum(verdicts) / len(verdicts) < 0.8
