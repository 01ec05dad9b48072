"""An outage takes nothing for good: one small case for each rule."""

from dataclasses import replace

import pytest

from optimizer.admission import Admission
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Detour, Event, Placement, Tunnel
from optimizer.planning import Stage
from optimizer.policy import Policy
from optimizer.simulation import play
from optimizer.verify import Violation
from tests.helpers import admit, flow, network_of
from tests.outages import check_switches_alone, nat_server, with_group, with_servers


def run(admission, *events):
    """Play services and events, and return the last one's decision."""
    events = [event if isinstance(event, Event) else Event(add=event) for event in events]
    return list(play(admission, events))[-1].decision


def fail(subject):
    return Event(fail=subject.split("-") if "-" in subject else subject)


def restore(subject):
    return Event(restore=subject.split("-") if "-" in subject else subject)


def resize(name, mbps):
    return Event(resize={"id": name, "mbps": mbps})


def chain(name, src, dst, mbps, *functions, **more):
    return flow(name, src, dst, mbps, kind="chain", functions=functions, **more)


def path(admission, name):
    return "".join(
        node for tunnel in admission.ledger.bookings[name].allocation.tunnels for node in tunnel.path
    )


def degraded(admission):
    return [name for name, booking in admission.ledger.bookings.items() if booking.degraded]


def booked(service, walk, home=None, **more):
    home = Allocation((Tunnel(tuple(home), service.mbps),)) if home else None
    tunnels = (Tunnel(tuple(walk), service.mbps),) if walk else ()
    return {service.id: Booking(service, service, Allocation(tunnels), home=home, **more)}


@pytest.mark.parametrize("policy", ["default", "cfp", "mcfp"])
def test_neither_a_newcomer_nor_a_resize_gets_the_way_back(policy):
    admission = Admission(network_of("p-q q-r r-s"), policy)
    run(admission, flow("long", "p", "s", 6), flow("short", "q", "r", 1), fail("r-s"))
    assert "held for services" in run(admission, flow("late", "p", "q", 5)).refusal.detail
    assert run(admission, resize("short", 5)).refusal.reason == "NO_CAPACITY"
    assert not run(admission, resize("short", 4)).refusal
    run(admission, restore("r-s"))
    assert (path(admission, "long"), degraded(admission)) == ("pqrs", [])


def test_the_way_back_shrinks_and_goes_with_its_service():
    admission = Admission(network_of("p-q q-r"))
    run(admission, flow("x", "p", "r", 9), fail("q-r"), resize("x", 5))
    assert not run(admission, flow("y", "p", "q", 5)).refusal
    assert not run(admission, Event(remove="x"), flow("z", "p", "q", 5)).refusal


def test_a_backup_that_is_out_of_use_is_held_too_and_may_still_be_shared():
    admission = Admission(network_of("a-b a-c c-b a-d d-c"))
    run(admission, flow("x", "a", "b", 7, guarantee="survivable"), fail("c-b"))
    assert path(admission, "x") == "ab"
    assert not run(admission, flow("y", "a", "d", 7, guarantee="survivable")).refusal
    assert run(admission, flow("z", "a", "c", 7)).refusal
    run(admission, restore("c-b"))
    assert not degraded(admission)


def test_cores_are_held_too():
    admission = Admission(with_servers("a-b b-c", "b"))
    run(admission, chain("x", "a", "c", 1, "FW"), fail("b-c"))
    assert run(admission, chain("y", "a", "b", 1, "IDPS")).refusal.reason == "NO_CORES"
    run(admission, restore("b-c"))
    assert not degraded(admission)


def test_a_plan_does_not_get_the_way_back():
    admission = Admission(network_of("p-q q-r"))
    run(admission, flow("x", "p", "r", 6), fail("q-r"))
    stage = Stage("night", tuple(booked(flow("y", "p", "q", 6), "pq").values()))
    assert admission.stage("plan", stage).refusal.reason == "PLAN_DOES_NOT_FIT"


def test_a_policy_that_ignores_what_is_held_is_caught():
    class Careless(Policy):
        def admit(self, ledger, service, deadline):
            return [{service.id: Allocation((Tunnel(("p", "q", "r")[: len(service.id)], service.mbps),))}]

    admission = Admission(network_of("p-q q-r"), Careless())
    admit(admission, flow("pqr", "p", "r", 6))
    admission.set_outage([("q", "r")])
    admission.commit(admission.acknowledge().steps)
    with pytest.raises(Violation, match="once displaced services are back, p -> q would carry 12"):
        admission.add(flow("pq", "p", "q", 6))


def test_a_request_during_an_outage_does_not_pass_over_the_bookings(monkeypatch):
    admission = Admission(network_of("a-b b-c c-d d-a a-c c-e"))
    run(admission, flow("x", "a", "c", 2, guarantee="survivable", protect="switches"), flow("y", "a", "e", 1))
    run(admission, fail("a-c"), fail("c-e"))
    for method in ("copy", "movable", "_inherited"):
        monkeypatch.setattr(Ledger, method, None)
    for event in (
        flow("z", "b", "d", 1, guarantee="survivable"),
        resize("z", 2),
        resize("x", 1),
        Event(remove="z"),
    ):
        assert run(admission, event).steps


def test_a_flow_that_made_room_in_a_repair_goes_back():
    admission = Admission(network_of("a-b a-c c-b a-d:4 d-c:4"))
    run(admission, flow("big", "a", "b", 8), flow("small", "a", "c", 4), fail("a-b"))
    assert (path(admission, "big"), path(admission, "small")) == ("acb", "adc")
    run(admission, restore("a-b"))
    assert (path(admission, "big"), path(admission, "small")) == ("ab", "ac")


@pytest.mark.parametrize(("third_path", "steps_without_route"), [("", 1), ("a-d d-z", 0)])
def test_services_that_sit_on_each_others_homes_get_back(third_path, steps_without_route):
    """`w` fits only at its home beside `x`, so `x` and `y` must trade places."""
    admission = Admission(network_of(f"a-b b-z:9 a-c:12 c-z:12 {third_path}"))
    x, y, w = flow("x", "a", "z", 7), flow("y", "a", "z", 9, guarantee="basic"), flow("w", "c", "z", 5)
    admission.commit(
        [booked(x, "abz", "acz") | booked(y, "acz", "abz") | booked(w, "", "cz", degraded="cut")]
    )
    steps = admission.repair().steps
    admission.commit(steps)
    cut_off = [name for step in steps for name, new in step.items() if not new.allocation.tunnels]
    assert (cut_off, degraded(admission)) == (["y"] * steps_without_route, [])


def test_the_stronger_guarantee_goes_first_and_then_the_older():
    admission = Admission(network_of("a-b:20 a-c:7 c-b:7"))
    weak = flow("weak", "a", "b", 5, guarantee="basic")
    run(admission, weak, flow("older", "a", "b", 5), flow("younger", "a", "b", 5), fail("a-b"))
    assert degraded(admission) == ["weak", "younger"]
    run(admission, resize("older", 2))
    assert degraded(admission) == ["weak"]
    run(admission, Event(remove="younger"))
    assert not degraded(admission)


def test_a_stronger_service_has_its_search_before_a_weaker_gets_free_room():
    admission = Admission(network_of("a-b:20 a-c c-b a-d:4 d-c:4"))
    weak = flow("weak", "a", "b", 5, guarantee="basic")
    run(admission, weak, flow("strong", "a", "b", 8), flow("local", "a", "c", 4), fail("a-b"))
    assert degraded(admission) == ["weak"]


@pytest.mark.parametrize("policy", ["default", "scfp", "scfp-heuristic"])
@pytest.mark.parametrize("cuts", [["a-b"], ["a-b", "c-d"]])
def test_a_lower_rate_is_granted_without_backups_and_without_a_route(policy, cuts):
    admission = Admission(network_of("a-b b-c c-d d-a"), policy)
    run(admission, flow("x", "a", "b", 9, guarantee="survivable"), *map(fail, cuts))
    assert run(admission, resize("x", 10)).refusal
    assert not run(admission, resize("x", 3)).refusal
    run(admission, *map(restore, cuts))
    booking = admission.ledger.bookings["x"]
    assert (booking.degraded, booking.service.mbps, booking.service.guarantee) == (None, 3, "survivable")


def test_a_walk_is_straightened_even_if_there_is_no_room_for_backups():
    admission = Admission(network_of("a-b b-c a-d d-e e-c a-f:1 f-c:1"))
    steps = run(admission, flow("x", "a", "c", 6, guarantee="survivable"), fail("b-c")).steps
    assert ["".join(step["x"].allocation.tunnels[0].path) for step in steps] == ["abadec", "adec"]


def test_straightening_keeps_the_way_to_a_function_and_the_detours_of_hops_that_stay():
    detours = (Detour(0, tuple("ax")), Detour(2, tuple("ay")))
    tunnel = Tunnel(tuple("abacdcece"), 1, (Placement("FW", 4),), detours)
    assert tunnel.straightened() == Tunnel(
        tuple("acdce"), 1, (Placement("FW", 2),), (Detour(0, tuple("ay")),)
    )


@pytest.mark.parametrize("policy", ["default", "holu", "cpvnf", "bcsp"])
def test_a_working_nat_stays_although_another_server_could_be_protected(policy):
    admission = Admission(with_servers("s-u u-t s-v v-t s-t:5", "uv"), policy)
    run(admission, flow("filler", "s", "t", 5), chain("x", "s", "t", 2, "NAT", guarantee="survivable"))
    server = nat_server(admission.ledger.bookings["x"])
    for event in (fail(f"{server}-t"), resize("x", 1), Event(consolidate=True), restore(f"{server}-t")):
        steps = run(admission, event).steps
        assert {nat_server(step["x"]) for step in steps if "x" in step} <= {server}
    assert not degraded(admission)


def test_a_resize_is_refused_rather_than_move_a_nat():
    admission = Admission(with_servers("s-u:3 u-t:3 s-v v-w w-t", "uv"))
    run(admission, chain("x", "s", "t", 2, "NAT"))
    assert path(admission, "x") == "sut"
    assert "stateful functions stay" in run(admission, resize("x", 8)).refusal.detail


def test_a_nat_whose_server_was_cut_off_moves_once():
    admission = Admission(with_servers("s-u u-t s-v v-w w-t v-x x-t", "uv"))
    run(admission, chain("c", "s", "t", 2, "NAT"))
    for event in (fail("u"), fail("v-w"), fail("v-x"), restore("v-w"), restore("u"), restore("v-x")):
        run(admission, event)
        assert nat_server(admission.ledger.bookings["c"]) == (None if event == fail("v-x") else "v")
    assert admission.ledger.bookings["c"].home is None


def test_a_groups_backup_outlasts_the_first_report_and_a_newcomer():
    network = with_group("a-b a-c c-b a-d d-e e-b", "a-b c-b")
    network = replace(network, key_links=frozenset([("a", "b")]))
    admission = Admission(network)
    run(admission, flow("x", "a", "b", 8, guarantee="survivable"), flow("y", "c", "b", 8), fail("c-b"))
    assert run(admission, flow("late", "d", "e", 8)).refusal
    check_switches_alone(network, admission.ledger.bookings, ["x"], network.fail_together[0])


@pytest.mark.parametrize("protect", ["links", "switches"])
def test_a_cut_is_booked_beside_the_backup_of_a_service_at_a_lost_switch(protect):
    admission = Admission(network_of("a-b a-m m-n n-b c-d c-m n-d"))
    run(admission, flow("pinned", "a", "b", 8, guarantee="survivable", protect=protect))
    assert not run(admission, flow("x", "c", "d", 8, guarantee="survivable")).refusal
    admission.set_outage([("a", "b"), ("b", "n"), ("c", "d")], lost=["b"])
    admission.commit(admission.repair().steps)
    assert path(admission, "pinned") == "ab"


def test_a_link_works_once_it_and_both_its_switches_do():
    admission = Admission(network_of("a-b b-c c-a"))
    run(admission, fail("a-b"), fail("b"), fail("c"), restore("b"))
    assert admission.ledger.down == {("a", "b"), ("a", "c"), ("b", "c")}
    run(admission, restore("c"))
    assert admission.ledger.down == {("a", "b")}
