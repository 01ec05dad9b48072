"""`protect: switches`: what is admitted, what is refused, and what the verifier catches."""

import pytest

from optimizer.admission import Admission
from optimizer.model import Allocation, Booking, Detour, Event, Tunnel
from optimizer.simulation import play
from optimizer.trace import trace_record
from optimizer.verify import Verifier, Violation
from tests.helpers import admit, flow, network_of
from tests.outages import check_switches_alone, with_servers

BYPASS = network_of("s-v v-t s-x x-v v-y y-t s-p p-q q-r r-t")
CROSSING = network_of("a-v b-v v-t:20 a-m b-m m-n n-t:20 m-v:1")
"""Flows from a and from b meet at v, and their backups meet on m - n."""


def survivable(name, src, dst, mbps, protect="switches", **more):
    return flow(name, src, dst, mbps, guarantee="survivable", protect=protect, **more)


def by_way_of_v(name, src, mbps, protect):
    service = survivable(
        name, src, "t", mbps, protect, unprotected=[] if protect == "switches" else [("t", "v")]
    )
    detours = (Detour(0, (src, "m", "n", "t")), Detour(1, ("v", src, "m", "n", "t")))
    tunnel = Tunnel((src, "v", "t"), mbps, detours=detours if protect == "switches" else detours[:1])
    return {name: Booking(service, service, Allocation((tunnel,)))}


def test_the_detour_before_a_switch_avoids_it_and_the_trace_names_it():
    admission = Admission(BYPASS)
    outcomes = play(admission, [Event(add=survivable("x", "s", "t", 10)), Event(fail="v")])
    added = trace_record(next(outcomes), admission.ledger)
    check_switches_alone(BYPASS, admission.ledger.bookings, ["x"], BYPASS.switch_failures["v"])
    around = {"x": [{"path": list("spqrt"), "mbps": 10}]}
    assert [(one["node"], one["services"]) for one in added["failures"] if "node" in one] == [("v", around)]
    failed = trace_record(next(outcomes), admission.ledger)
    assert (failed["node"], failed["steps"][0], "link" in failed) == ("v", around, False)


def test_a_switch_that_every_path_passes_is_named_in_the_refusal():
    admission = Admission(network_of("s-v s-x x-v v-t v-y y-t"))
    refusal = admission.add(survivable("x", "s", "t", 1)).refusal
    assert (refusal.reason, "failure of switch v;" in refusal.detail) == ("BRIDGE", True)
    assert not admission.add(survivable("x", "s", "t", 1, "links")).refusal
    assert not admission.add(survivable("x", "s", "t", 1, unprotected=[("v", "x")])).refusal


def test_an_outage_that_leaves_one_such_switch_leaves_the_links_protected():
    admission = Admission(BYPASS)
    list(play(admission, [Event(add=survivable("x", "s", "t", 4)), Event(fail=("p", "q"))]))
    booking = admission.ledger.bookings["x"]
    assert booking.degraded == "no backup can cover switch v"
    assert [detour.hop for detour in booking.allocation.tunnels[0].detours] == [0, 1]


@pytest.mark.parametrize("policy", ["cfp", "mcfp", "scfp", "scfp-heuristic", "shortest-path"])
def test_other_policies_refuse(policy):
    refusal = Admission(BYPASS, policy).add(survivable("x", "s", "t", 1)).refusal
    assert (refusal.reason, "policy `default` has" in refusal.detail) == ("UNSUPPORTED", True)


@pytest.mark.parametrize("terms", [{"kind": "chain", "functions": ["FW"]}, {"kind": "slice"}])
def test_chains_and_slices_are_refused(terms):
    admission = Admission(with_servers("s-v v-t s-t", "v"))
    assert admission.add(survivable("x", "s", "t", 1, **terms)).refusal.reason == "UNSUPPORTED"


@pytest.mark.parametrize("order", [("switches", "links"), ("links", "switches")])
def test_backups_that_one_switch_sets_off_do_not_share(order):
    first, second = (by_way_of_v(src, src, 6, protect) for src, protect in zip("ab", order, strict=True))
    with pytest.raises(Violation, match="m -> n would carry 12 of 10 Mbit/s when switch v fails"):
        Verifier(CROSSING).check([first, second])
    admission = Admission(CROSSING)
    admission.commit([first])
    assert admission.add(second["b"].request).refusal
    assert not admit(admission, second["b"].request.model_copy(update={"mbps": 4})).refusal


def test_they_do_where_nobody_asks_for_more_than_links():
    Verifier(CROSSING).check([by_way_of_v(src, src, 6, "links") for src in "ab"])


def test_the_verifier_refuses_a_detour_through_the_switch():
    service = survivable("x", "s", "t", 1)
    detours = (Detour(0, tuple("sxvt")), Detour(1, tuple("vyt")))
    booking = Booking(service, service, Allocation((Tunnel(tuple("svt"), 1, detours=detours),)))
    with pytest.raises(Violation, match="has a backup that crosses the failed link"):
        Verifier(BYPASS).check([{"x": booking}])


def test_a_split_flow_survives_each_switch():
    network = network_of("s-a a-t s-b b-t s-c c-t")
    admission = Admission(network)
    assert not admit(admission, survivable("x", "s", "t", 20, split=True)).refusal
    for node in "abc":
        check_switches_alone(network, admission.ledger.bookings, ["x"], network.switch_failures[node])
