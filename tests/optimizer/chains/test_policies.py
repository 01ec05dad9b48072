import math
import random
from dataclasses import replace
from itertools import pairwise

import pytest

from optimizer.admission import Admission
from optimizer.chains.bound import most_accepted
from optimizer.chains.layout import Layout
from optimizer.chains.power import instances, power_w
from optimizer.chains.workload import draw_requests
from optimizer.files import load_network
from optimizer.model import Allocation, Booking, Event, Network, Node, Placement, Tunnel
from optimizer.simulation import play
from optimizer.verify.functions import check_power
from tests.helpers import admit, flow
from tests.optimizer.chains.cases import (
    POLICIES,
    chain,
    least_power_w,
    random_case,
    served,
    servers_of,
    tunnel_of,
)

every_policy = pytest.mark.parametrize("policy", POLICIES)


@every_policy
def test_instances_are_pooled_and_departures_free_them(policy):
    admission = Admission(served("a-b b-c", {"b": 16}, 1000), policy)
    admit(admission, flow("video", "a", "c", 5))
    assert power_w(admission.ledger) == 0
    admit(admission, chain("one", "a", "c", "NAT TM NAT", 150))
    admit(admission, chain("two", "c", "a", "TM", 51))
    assert instances(admission.ledger) == {("b", "NAT"): 1, ("b", "TM"): 2}
    assert power_w(admission.ledger) == 3 * 315 + 2 * 110 + 299 + 4 * 13.875
    admission.commit(admission.remove("one").steps)
    assert instances(admission.ledger) == {("b", "TM"): 1}
    admission.commit(admission.remove("two").steps)
    assert power_w(admission.ledger) == 0


@every_policy
@pytest.mark.parametrize(
    ("request_", "reason", "words"),
    [
        (chain("x", "a", "c", "NAT Fw"), "UNKNOWN_FUNCTION", "did you mean 'FW'"),
        (chain("x", "a", "c", "NAT", max_delay_ms=2), "DELAY_BOUND", "bound is 2 ms"),
        (chain("x", "a", "c", "FW IDPS"), "NO_CORES", "IDPS"),
        (chain("x", "a", "c", "GPU"), "NO_CORES", "1 gpus"),
        (chain("x", "a", "c", "NAT", 11), "NO_CAPACITY", "b -> c"),
        (chain("x", "a", "c", "NAT", guarantee="survivable"), "BRIDGE", "a - b"),
    ],
)
def test_refusals_are_named(policy, request_, reason, words):
    functions = {"GPU": {"cores": 1, "mbps": 100, "resources": {"gpus": 1}}}
    refusal = Admission(served("a-b b-c:10", {"b": 12}, functions=functions), policy).add(request_).refusal
    assert refusal.reason == reason
    assert words in refusal.detail


@every_policy
def test_a_network_without_cores_says_so(policy):
    assert (
        "no node has cores"
        in Admission(served("a-b", {}), policy).add(chain("x", "a", "b", "TM")).refusal.detail
    )


@every_policy
def test_chains_and_flows_share_bandwidth_but_best_effort_takes_only_cores(policy):
    admission = Admission(served("a-b", {"b": 2}, 10), policy)
    admit(admission, flow("video", "a", "b", 6))
    assert admit(admission, chain("big", "a", "b", "TM", 5)).refusal.bottleneck == (("a", "b"),)
    assert not admit(admission, chain("fits", "a", "b", "TM", 4)).refusal
    assert admit(admission, flow("late", "a", "b", 1)).refusal.reason == "NO_CAPACITY"
    assert not admit(admission, chain("bulk", "a", "b", "TM", 300, guarantee="best-effort")).refusal
    assert (
        admit(admission, chain("more", "a", "b", "TM", 99, guarantee="best-effort")).refusal.reason
        == "NO_CORES"
    )


@pytest.mark.parametrize("policy", ["default", "holu", "cpvnf"])
def test_an_arc_that_is_crossed_twice_is_needed_twice(policy):
    network = served("a-b", {"a": 2, "b": 8}, 10)
    admission = Admission(network, policy)
    assert admit(admission, chain("x", "a", "b", "FW NAT", 6)).refusal.reason == "NO_CAPACITY"
    admit(admission, chain("x", "a", "b", "FW NAT", 5))
    assert tunnel_of(admission, "x").path == ("a", "b", "a", "b")


@pytest.mark.parametrize("policy", ["default", "holu"])
def test_a_chain_rides_on_what_is_awake_unless_its_bound_forbids(policy):
    admission = Admission(served("a-b@10 b-c@10 a-d d-e e-c", {"a": 2}), policy)
    admit(admission, chain("first", "a", "c", "TM"))
    admit(admission, chain("patient", "a", "c", "TM", max_delay_ms=21))
    admit(admission, chain("urgent", "a", "c", "TM", max_delay_ms=20))
    assert ["".join(tunnel_of(admission, name).path) for name in ("patient", "urgent")] == ["abc", "adec"]


def test_default_accepts_a_lone_chain_exactly_when_enumeration_finds_a_walk():
    verdicts = []
    for seed in range(150):
        network, [service] = random_case(seed, nodes=4, chains=1, longest=3)
        verdicts.append(least_power_w(network, [service]) < math.inf)
        assert (Admission(network).add(service).refusal is None) == verdicts[-1], seed
    assert 20 < sum(verdicts) < 130


def test_default_spreads_the_longest_chain_over_many_servers():
    names = "abcdefghijklmnopq"
    links = " ".join(f"{a}-{b}" for a, b in pairwise(names))
    admission = Admission(served(links, dict.fromkeys(names, 16), 10_000))
    assert not admit(admission, chain("x", "a", "q", "FW IDPS " * 16, 400)).refusal


def test_cores_that_a_plan_holds_are_not_given_away():
    admission = Admission(served("a-b", {"b": 10}))
    planned = chain("slice", "a", "b", "own")
    walk = Tunnel(("a", "b"), 1, (Placement("own", 1, cores=3),))
    admission.commit([{"slice": Booking(planned, planned, Allocation((walk,)), plan="slices")}])
    assert admit(admission, chain("x", "a", "b", "FW")).refusal.reason == "NO_CORES"
    assert power_w(admission.ledger) == 2 * 315 + 110 + 299 + 3 * 13.875
    assert not admission.consolidate().steps


@every_policy
def test_a_resize_keeps_the_walk_and_may_use_its_own_bandwidth(policy):
    admission = Admission(served("a-b b-c a-c", dict.fromkeys("abc", 4), 300), policy)
    admit(admission, chain("x", "a", "c", "NAT TM", 190))
    before = tunnel_of(admission, "x")
    admit(admission, chain("x", "a", "c", "NAT TM", 300))
    assert tunnel_of(admission, "x") == replace(before, mbps=300)


def test_a_resize_that_outgrows_a_server_moves_only_stateless_functions():
    admission = Admission(served("a-b b-c", {"a": 3, "c": 16}, 1000))
    admit(admission, chain("x", "a", "b", "NAT TM", 100))
    assert servers_of(tunnel_of(admission, "x")) == ["a", "a"]
    admit(admission, chain("x", "a", "b", "NAT TM", 250))
    assert servers_of(tunnel_of(admission, "x")) == ["a", "c"]


@every_policy
def test_detours_pass_the_same_servers(policy):
    admission = Admission(served("a-b b-c a-d@2 d-c@2 b-d@2", dict.fromkeys("bd", 8)), policy)
    assert not admit(
        admission, chain("x", "a", "c", "NAT TM", guarantee="survivable", max_delay_ms=9)
    ).refusal
    tunnel = tunnel_of(admission, "x")
    for link in tunnel.links:
        assert servers_of(tunnel.during(frozenset([link]))) == servers_of(tunnel)


def test_a_survivable_chain_avoids_a_server_behind_a_bridge_and_keeps_its_bound_on_detours():
    admission = Admission(served("a-b b-c@5 a-c a-s", {"s": 8, "b": 8}))
    admit(admission, chain("lure", "a", "s", "TM"))
    request = chain("x", "a", "c", "TM", guarantee="survivable", max_delay_ms=5)
    assert admit(admission, request).refusal.reason == "NO_BACKUP_CAPACITY"
    admit(admission, request.model_copy(update={"max_delay_ms": 12}))
    assert servers_of(tunnel_of(admission, "x")) == ["b"]


def test_a_repaired_chain_keeps_its_stateful_function():
    admission = Admission(served("a-b b-c a-d d-c@3 d-b", dict.fromkeys("bd", 8)))
    list(play(admission, [Event(add=chain("x", "a", "c", "NAT")), Event(fail=("a", "b"))]))
    assert tunnel_of(admission, "x").path[:2] == ("a", "d")
    assert servers_of(tunnel_of(admission, "x")) == ["b"]


@every_policy
def test_random_histories_pass_the_verifier(policy):
    accepted = 0
    for seed in range(12):
        chance, (network, chains) = random.Random(seed), random_case(seed, nodes=7, chains=14, longest=3)
        keys = [link.key for link in network.links]
        admission = Admission(replace(network, fail_together=(frozenset(chance.sample(keys, 2)),)), policy)
        for service in chains:
            guarantee = chance.choice(["best-effort", "basic", "migratable", "survivable"])
            other = chance.choice(chains).id
            events = [
                Event(add=service.model_copy(update={"guarantee": guarantee})),
                chance.choice(
                    [
                        Event(remove=other),
                        Event(resize={"id": other, "mbps": chance.randint(1, 5)}),
                        Event(fail=chance.choice(keys)),
                        Event(restore=min(admission.ledger.down, default=keys[0])),
                        Event(consolidate=True),
                    ]
                ),
            ]
            added, _ = play(admission, events)
            accepted += added.decision.refusal is None
            check_power(network, admission.ledger.bookings.values(), power_w(admission.ledger))
    assert accepted > 20


def test_holu_ranks_by_the_chosen_centrality():
    links = "a-b a-c a-d a-e b-c d-e b-d a-f f-g g-h h-i i-j j-k"
    cores, chosen = dict.fromkeys("abcdefghijk", 8), {}
    for centrality in ("closeness", "betweenness", "katz"):
        network = served(links, {**cores, "a": 0}, holu={"centrality": centrality})
        admit(admission := Admission(network, "holu"), chain("x", "a", "k", "TM"))
        [chosen[centrality]] = servers_of(tunnel_of(admission, "x"))
    assert chosen["closeness"] == chosen["betweenness"] == "f"
    assert chosen["katz"] in "bd"


@pytest.mark.parametrize(("selection", "servers"), [("lsd", ["b", "c"]), ("hnr", None)])
def test_lsd_replaces_the_server_on_the_slowest_subpath_and_hnr_the_highest_ranked(selection, servers):
    """The first choice is b, which runs a NAT, and then the far but central server. One more try is left."""
    network = served(
        "a-b b-c c-d@2 c-far@50 far-p far-q far-r far-s far-t",
        {"b": 2, "c": 2, "far": 2},
        holu={"selection": selection, "attempts": 2},
    )
    admission, first = Admission(network, "holu"), chain("first", "a", "b", "NAT")
    walk = Tunnel(("a", "b"), 1, (Placement("NAT", 1),))
    admission.commit([{"first": Booking(first, first, Allocation((walk,)))}])
    refusal = admit(admission, chain("x", "a", "d", "NAT TM", max_delay_ms=10)).refusal
    assert (None if refusal else servers_of(tunnel_of(admission, "x"))) == servers


def test_default_beats_holu_on_the_papers_workload():
    network = load_network("sndlib/nobel-eu", capacity_mbps=6000, cores=16).network
    requests = draw_requests(network, 500, seed=3)
    ledgers = {}
    for policy in ("default", "holu"):
        admission = Admission(network, policy)
        for request in requests:
            admit(admission, request)
        ledgers[policy] = admission.ledger
    accepted, allowed = len(ledgers["default"].bookings), most_accepted(Layout(network), requests)
    assert max(len(ledgers["holu"].bookings), 0.95 * allowed) <= accepted <= allowed
    assert power_w(ledgers["default"]) < power_w(ledgers["holu"])


@every_policy
def test_odd_networks_and_catalogues_get_an_answer(policy):
    apart = Network((Node(name="a", cores=4), Node(name="b")), ())
    assert Admission(apart, policy).add(chain("x", "a", "b", "TM")).refusal.reason == "NO_PATH"
    free = dict.fromkeys(("server_w", "core_w", "switch_w", "port_w"), 0)
    only = {**dict.fromkeys(("NAT", "FW", "VOC", "WOC", "IDPS")), "TM": {"cores": 0}}
    admission = Admission(served("a-b@0 b-c@0", {"b": 1}, power=free, functions=only), policy)
    for name in "xy":
        assert not admit(admission, chain(name, "a", "c", "TM TM", max_delay_ms=0.01)).refusal
    assert power_w(admission.ledger) == 0
