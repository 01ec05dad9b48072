"""What each of the paper's policies does, on cases small enough to work out by hand."""

import pytest

from optimizer.admission import Admission
from optimizer.flows.best_effort import best_effort_rates
from optimizer.flows.paper import Scfp
from optimizer.model import Allocation, Booking, Link, Network, Tunnel
from optimizer.policy import load_policy
from tests.helpers import admit, flow, network_of

ALL = ["cfp", "mcfp", "scfp", "scfp-heuristic", "scfp-ns", "scfp-heuristic-ns"]
PROTECTING = ["scfp", "scfp-heuristic"]
SHARED_MIDDLE = "a-b c-d a-x c-x x-y y-b y-d"


def paths(admission, name):
    return {
        "".join(tunnel.path): tunnel.mbps for tunnel in admission.ledger.bookings[name].allocation.tunnels
    }


def book(admission, service, path, recovery=None, **more):
    """Book a service on a given path, as another policy or a plan might have."""
    backups = {
        frozenset([tuple(link)]): (Tunnel(tuple(walk), service.mbps),)
        for link, walk in (recovery or {}).items()
    }
    allocation = Allocation((Tunnel(tuple(path), service.mbps),), backups)
    admission.commit([{service.id: Booking(service, service, allocation, **more)}])


@pytest.mark.parametrize(
    ("policy", "guarantee"), list(zip(ALL, ["basic", "migratable", *["survivable"] * 4], strict=True))
)
def test_terms_are_the_papers(policy, guarantee):
    terms = load_policy(policy).terms(
        flow("f", "a", "b", 1, guarantee="survivable", unprotected=[("a", "b")])
    )
    assert (terms.guarantee, terms.split) == (guarantee, True)
    assert bool(terms.unprotected) == (guarantee == "survivable")
    assert load_policy(policy).lends_backup == (not policy.endswith("-ns"))


@pytest.mark.parametrize("policy", ALL)
def test_a_refusal_names_the_minimum_cut(policy):
    refusal = (
        Admission(network_of("a-b:50 a-c:50 b-c:50 b-d c-d"), policy).add(flow("f", "a", "d", 21)).refusal
    )
    assert (refusal.reason, set(refusal.bottleneck)) == ("NO_CAPACITY", {("b", "d"), ("c", "d")})


@pytest.mark.parametrize(("policy", "accepted"), [("cfp", True), ("mcfp", False)])
def test_only_program_1_moves_a_flow_for_a_newcomer(policy, accepted):
    admission = Admission(network_of("a-b a-c c-d d-b e-c d-f"), policy)
    book(admission, admission.policy.terms(flow("old", "a", "b", 10)), "acdb")
    book(admission, flow("wall", "c", "a", 10), "ca")
    assert (admit(admission, flow("new", "e", "f", 10)).refusal is None) == accepted
    assert paths(admission, "old") == ({"ab": 10} if accepted else {"acdb": 10})


def test_program_1_keeps_the_promise_of_a_migratable_neighbour():
    admission = Admission(network_of("a-b a-c c-d d-b e-c d-f"), "cfp")
    book(admission, admission.policy.terms(flow("old", "a", "b", 9)), "acdb")
    book(admission, flow("wall", "c", "a", 10), "ca")
    book(admission, flow("careful", "c", "d", 1), "cd")
    assert admission.add(flow("new", "e", "f", 9)).refusal.reason == "NO_CAPACITY"


@pytest.mark.parametrize("policy", ALL)
def test_migration_costs_steer_the_route(policy):
    plain = network_of("a-c c-b")
    network = Network(plain.nodes, (*plain.links, Link(a="a", b="b", capacity_mbps=10, migration_cost=3)))
    admission = Admission(network, policy)
    assert admit(admission, flow("f", "a", "b", 4)).migration_cost == 8
    assert paths(admission, "f") == {"acb": 4}


@pytest.mark.parametrize("policy", ALL)
@pytest.mark.parametrize(("busy", "quiet"), ["bc", "cb"])
def test_a_tie_goes_to_best_effort_traffic(policy, busy, quiet):
    admission = Admission(network_of("a-b b-d a-c c-d"), policy)
    admit(admission, flow("bulk", "a", busy, 0, guarantee="best-effort"))
    admit(admission, flow("more", busy, "d", 0, guarantee="best-effort"))
    admit(admission, flow("f", "a", "d", 4))
    assert paths(admission, "f") == {f"a{quiet}d": 4}


@pytest.mark.parametrize(("policy", "accepted"), [("scfp", True), ("scfp-heuristic", False)])
def test_only_program_5_shares_backup_capacity(policy, accepted):
    admission = Admission(network_of(SHARED_MIDDLE), policy)
    book(admission, admission.policy.terms(flow("one", "a", "b", 10)), "ab", {"ab": "axyb"})
    assert (admit(admission, flow("two", "c", "d", 10)).refusal is None) == accepted


def test_links_that_fail_together_share_nothing():
    group = frozenset([("a", "b"), ("c", "d")])
    admission = Admission(network_of(SHARED_MIDDLE, fail_together=(group,)), "scfp")
    assert admit(admission, flow("one", "a", "b", 10)).refusal is None
    assert group in admission.ledger.bookings["one"].allocation.recovery
    assert admission.add(flow("two", "c", "d", 10)).refusal.reason == "NO_BACKUP_CAPACITY"


@pytest.mark.parametrize("policy", PROTECTING)
def test_a_bridge_is_refused_unless_it_needs_no_protection(policy):
    links, request = "a-b b-c a-c c-d", flow("f", "a", "d", 5, guarantee="survivable")
    assert Admission(network_of(links), policy).add(request).refusal.reason == "BRIDGE"
    excused = request.model_copy(update={"unprotected": (("c", "d"),)})
    for network, service in (
        (network_of(links), excused),
        (network_of(links, key_links={("a", "c")}), request),
    ):
        (step,) = Admission(network, policy).add(service).steps
        assert list(step["f"].allocation.recovery) == [frozenset([("a", "c")])]


@pytest.mark.parametrize("policy", PROTECTING)
@pytest.mark.parametrize("plan", [None, "pinned"])
def test_a_flow_moves_to_free_backup_room_unless_a_plan_holds_it(policy, plan):
    admission = Admission(network_of("a-b a-c c-b c-d d-b c-f f-d"), policy)
    book(admission, flow("old", "c", "d", 10, split=True), "cbd", plan=plan)
    book(admission, flow("wall", "d", "b", 10), "db")
    decision = admit(admission, flow("new", "a", "b", 10))
    assert (decision.refusal is None) == (plan is None)
    assert ("cbd" in paths(admission, "old")) == (plan is not None)


@pytest.mark.parametrize("policy", ALL)
def test_a_flow_that_fits_as_things_stand_needs_no_time(policy):
    admission = Admission(network_of("a-b b-c a-c"), policy, deadline_s=0)
    assert admit(admission, flow("f", "a", "b", 4)).refusal is None
    assert admit(admission, flow("f", "a", "b", 6)).refusal is None


def test_running_out_of_time_is_a_reason_of_its_own():
    admission = Admission(network_of("a-b a-c c-b c-d d-b c-f f-d"), "scfp", deadline_s=0)
    book(admission, flow("old", "c", "d", 10, split=True), "cbd")
    book(admission, flow("wall", "d", "b", 10), "db")
    assert admission.add(flow("new", "a", "b", 10)).refusal.reason == "TIMEOUT"


def test_the_heuristic_admits_beside_shared_backups():
    admission = Admission(network_of(f"{SHARED_MIDDLE} p-q q-a p-a"), "scfp-heuristic")
    book(admission, admission.policy.terms(flow("one", "a", "b", 10)), "ab", {"ab": "axyb"})
    book(admission, admission.policy.terms(flow("two", "c", "d", 10)), "cd", {"cd": "cxyd"})
    assert list(admit(admission, flow("new", "p", "q", 5)).steps[0]) == ["new"]


def test_a_dry_run_leaves_no_trace():
    admission = Admission(network_of(SHARED_MIDDLE), Scfp())
    first = admission.add(flow("one", "a", "b", 10)).steps
    admission.add(flow("other", "a", "b", 7))
    assert admission.add(flow("one", "a", "b", 10)).steps == first


def test_best_effort_flows_borrow_idle_backups():
    admission = Admission(network_of("a-b b-c a-c"), "scfp")
    assert best_effort_rates(admission.ledger) == {}
    admit(admission, flow("f", "a", "b", 6))
    admit(admission, flow("bulk", "a", "b", 0, guarantee="best-effort"))
    admit(admission, flow("capped", "b", "a", 3, guarantee="best-effort"))
    assert best_effort_rates(admission.ledger) == pytest.approx({"bulk": 14, "capped": 3})
    assert best_effort_rates(admission.ledger, lend_backup=False) == pytest.approx({"bulk": 8, "capped": 3})
    admission.set_outage([("a", "c")])
    assert best_effort_rates(admission.ledger)["bulk"] == pytest.approx(4)


@pytest.mark.parametrize("policy", ALL)
def test_a_boundless_link_beside_small_ones(policy):
    admission = Admission(network_of("a-b:1e9 b-c:1e9 a-c:3.3 c-d:1e9 b-d:7.1 a-d:1e9"), policy)
    admit(admission, flow("bulk", "a", "d", 0, guarantee="best-effort"))
    for number, ends in enumerate(["ac", "bd", "ad", "ca"]):
        assert admit(admission, flow(number, *ends, 4.1 + number / 3)).refusal is None
