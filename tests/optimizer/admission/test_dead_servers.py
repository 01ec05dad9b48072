"""Chains and slices when functions die on their servers, and come back."""

import os
import random
from dataclasses import replace

import pytest

from optimizer.admission import Admission
from optimizer.ledger import sites_in
from optimizer.model import Allocation, Booking, Detour, Outage, Placement, Service, Tunnel
from optimizer.planning import Stage
from optimizer.policy import Policy
from optimizer.simulation import play
from optimizer.verify import Verifier, Violation
from tests.helpers import admit
from tests.outages import nat_server, random_history, random_network, with_servers

POLICIES = ("default", "holu", "cpvnf", "bcsp")
LINE = "a-b b-c c-z"
RING = "a-b b-c c-z z-a"


def chain(name, *functions, mbps=1, **more):
    return Service(id=name, kind="chain", src="a", dst="z", mbps=mbps, functions=functions, **more)


def servers(admission, name):
    tunnels = admission.ledger.bookings[name].allocation.tunnels
    return [tunnel.path[place.hop] for tunnel in tunnels for place in tunnel.functions]


def set_dead(admission, *sites):
    admission.set_outage(replace(admission.outage, sites=frozenset(sites)))
    admission.commit(admission.repair().steps)


def other(node):
    return {"b": "c", "c": "b"}[node]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_chain_leaves_a_dead_function_and_returns_to_it(policy):
    admission = Admission(with_servers(LINE, "bc"), policy)
    admit(admission, chain("x", "FW"))
    before, [home] = dict(admission.ledger.bookings), servers(admission, "x")
    set_dead(admission, (home, "FW"))
    assert (servers(admission, "x"), admission.ledger.bookings["x"].degraded) == ([other(home)], None)
    assert admission.add(chain("y", "IDPS")).refusal.reason == "NO_CORES", "its home stays reserved"
    set_dead(admission)
    assert admission.ledger.bookings == before


@pytest.mark.parametrize("policy", POLICIES)
def test_new_and_resized_chains_avoid_a_dead_function(policy):
    for dead in "bc":
        admission = Admission(with_servers(LINE, "bc"), policy)
        set_dead(admission, (dead, "TM"))
        for request in (chain("x", "TM"), chain("y", "TM"), chain("x", "TM", mbps=3)):
            assert not admit(admission, request).refusal
            assert servers(admission, request.id) == [other(dead)]
        set_dead(admission, ("b", "TM"), ("c", "TM"))
        assert admission.add(chain("w", "TM")).refusal.detail.endswith("TM is dead on b, c")


def test_consolidation_packs_nothing_on_to_a_dead_function():
    admission = Admission(with_servers(LINE, "bc"))
    for name, function, dead in (("x", "TM", "c"), ("y", "VOC", "b")):
        set_dead(admission, (dead, function))
        admit(admission, chain(name, function))
    set_dead(admission, ("c", "TM"), ("b", "VOC"))
    assert not admission.consolidate().steps
    set_dead(admission, ("c", "TM"))
    admission.commit(admission.consolidate().steps)
    assert servers(admission, "x") == servers(admission, "y") == ["b"]


def test_the_verifier_rejects_a_dead_function_on_a_walk_or_on_a_backup():
    network = with_servers(RING, "abcz")
    service = chain("x", "TM", guarantee="survivable")
    detour = Detour(0, tuple("abcz"), (Placement("TM", 1),))
    allocation = Allocation((Tunnel(("a", "z"), 1, (Placement("TM", 1),), (detour,)),))
    step = {"x": Booking(service, service, allocation)}
    Verifier(network).check([step], dead={("c", "TM"), ("b", "FW")})
    for node in "zb":
        with pytest.raises(Violation, match=f"x passes TM on {node}, which is dead"):
            Verifier(network).check([step], dead={(node, "TM")})


def test_a_policy_that_knows_nothing_of_dead_functions_cannot_use_one():
    class AlwaysOnB(Policy):
        kind = "chain"

        def admit(self, ledger, service, deadline):
            return [{service.id: Allocation((Tunnel(tuple("abcz"), 1, (Placement("TM", 1),)),))}]

    admission = Admission(with_servers(LINE, "bc"), AlwaysOnB())
    admit(admission, chain("x", "TM"))
    set_dead(admission, ("b", "TM"))
    assert servers(admission, "x") == []
    with pytest.raises(Violation, match="dead"):
        admission.add(chain("y", "TM"))


def test_the_last_server_goes_to_the_stronger_guarantee_and_then_to_the_older_chain():
    admission = Admission(with_servers("a-b:900 b-c:900 c-z:900", "bc", cores=3))
    set_dead(admission, ("c", "TM"))
    for name, guarantee in (("weak", "basic"), ("old", "migratable"), ("young", "migratable")):
        admit(admission, chain(name, "TM", mbps=200, guarantee=guarantee))
    set_dead(admission, ("b", "VOC"))
    admit(admission, chain("filler", "VOC"))
    set_dead(admission, ("b", "TM"))
    assert [servers(admission, name) for name in ("weak", "old", "young")] == [[], ["c"], []]
    why = admission.ledger.bookings["young"].degraded
    assert why == "TM is dead on b, and it has no route through another server"
    admission.commit(admission.remove("filler").steps)
    assert [servers(admission, name) for name in ("weak", "young")] == [["c"], ["c"]]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_working_stateful_function_stays_and_a_dead_one_moves_for_good(policy):
    admission = Admission(with_servers("a-b b-c c-z", "bc"), policy)
    admit(admission, chain("x", "NAT", "TM"))
    nat, monitor = servers(admission, "x")
    set_dead(admission, (monitor, "TM"))
    assert servers(admission, "x") == [nat, other(monitor)]
    set_dead(admission, (nat, "NAT"))
    assert servers(admission, "x")[0] == other(nat)
    set_dead(admission)
    booking = admission.ledger.bookings["x"]
    assert (nat_server(booking), booking.home, booking.degraded) == (other(nat), None, None)


@pytest.mark.parametrize("links_down", [(), [("a", "q")]])
def test_a_chain_stays_cut_off_rather_than_move_a_working_stateful_function(links_down):
    admission = Admission(with_servers("a-b b-z a-c c-z a-q", "bc"))
    set_dead(admission, ("c", "NAT"), ("c", "TM"))
    admit(admission, chain("x", "NAT", "TM", mbps=8))
    admit(admission, Service(id="f", src="z", dst="c", mbps=8))
    admit(admission, Service(id="g", src="b", dst="a", mbps=8))
    admission.set_outage(Outage(frozenset(links_down)))
    set_dead(admission, ("b", "TM"))
    assert servers(admission, "x") == []
    set_dead(admission)
    assert servers(admission, "x") == ["b", "b"]


def test_a_survivable_chain_is_protected_again_on_its_new_server():
    admission = Admission(with_servers(RING, "bc"))
    admit(admission, chain("x", "TM", guarantee="survivable"))
    [home] = servers(admission, "x")
    set_dead(admission, (home, "TM"))
    booking = admission.ledger.bookings["x"]
    assert (sites_in(booking.allocation), booking.service) == ({(other(home), "TM")}, booking.request)


def test_a_slice_moves_the_dead_one_of_its_services():
    admission = Admission(with_servers(LINE, "bc", cores=64))
    admit(admission, Service(id="x", kind="slice", src="a", dst="z", mbps=1))
    before = admission.ledger.bookings["x"]
    for site in sorted(sites_in(before.allocation)):
        set_dead(admission, site)
        moved = admission.ledger.bookings["x"]
        assert (moved.degraded, site in sites_in(moved.allocation)) == (None, False)
    set_dead(admission)
    assert admission.ledger.bookings["x"] == before


def test_a_plans_service_keeps_its_server_and_says_why_it_is_cut_off():
    admission, service = Admission(with_servers(LINE, "bc")), chain("x", "MME")
    tunnel = Tunnel(tuple("abcz"), 1, (Placement("MME", 1, cores=4),))
    stage = Stage("", [Booking(service, service, Allocation((tunnel,)))])
    admission.commit(admission.stage("p", stage).steps)
    set_dead(admission, ("b", "MME"))
    why = admission.ledger.bookings["x"].degraded
    assert why == "MME is dead on b, and a plan's functions stay on their servers"
    assert admission.stage("p", stage).refusal.reason == "PLAN_DOES_NOT_FIT"
    set_dead(admission)
    assert servers(admission, "x") == ["b"]


@pytest.mark.parametrize("seed", range(int(os.environ.get("STEADYFLOW_HISTORIES", 24))))
def test_functions_die_and_return_among_requests_and_cuts(seed):
    draw = random.Random(seed)
    network = random_network(draw, servers=3)
    admission = Admission(network, POLICIES[seed % len(POLICIES)])
    ledger, sites = admission.ledger, [(n.name, f) for n in network.nodes if n.cores for f in ("NAT", "TM")]
    for _ in play(admission, random_history(draw, network, 40)):
        Verifier(network).check([ledger.bookings], ledger.down, ledger.dead)
        if draw.random() < 0.4:
            before = dict(ledger.bookings)
            set_dead(admission, *draw.sample(sites, draw.randint(0, 3)))
            Verifier(network).check([ledger.bookings], ledger.down, ledger.dead)
            for name, old in before.items():
                if (node := nat_server(old)) and (node, "NAT") not in ledger.dead:
                    assert nat_server(ledger.bookings[name]) in (node, None), "a working NAT stays"
    set_dead(admission)
    assert not [name for name, booking in ledger.bookings.items() if booking.degraded]
