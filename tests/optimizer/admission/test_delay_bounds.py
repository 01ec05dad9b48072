"""Flows with `max_delay_ms`: their routes, their refusals, and their bounds against a packet simulation."""

import heapq
import random
from itertools import count, pairwise

import pytest
from pydantic import ValidationError

from optimizer.admission import Admission
from optimizer.model import Allocation, Booking, Link, Match, Network, Node, Tunnel, link_key
from optimizer.model.codec import booking_from_data, booking_to_data
from optimizer.verify import TooLate, Verifier
from tests.helpers import admit, flow

FRAME_KBIT = 12.112


def network(links, capacity_mbps=100, servers=""):
    """From text such as "a-b=5", where the number is the link's delay."""
    parts = [item.replace("=", "-").split("-") for item in links.split()]
    names = dict.fromkeys(name for a, b, _ in parts for name in (a, b))
    return Network(
        tuple(Node(name=name, cores=64 * (name in servers)) for name in names),
        tuple(Link(a=a, b=b, capacity_mbps=capacity_mbps, delay_ms=float(ms)) for a, b, ms in parts),
    )


def path(admission, name):
    return "".join(admission.ledger.bookings[name].allocation.tunnels[0].path)


def simulated_delays_ms(admission, down, chance):
    """Send full frames through first-in, first-out links. Each sender empties its bucket now and then."""
    net, order, pending, longest = admission.ledger.network, count(), [], {}
    for name, booking in admission.ledger.bookings.items():
        for walk in booking.allocation.during(down) or () if booking.service.express else ():
            burst_kbit, at_ms = (
                booking.service.burst_kbit(walk.mbps),
                chance.choice([0, chance.uniform(0, 9)]),
            )
            tokens = burst_kbit
            for _ in range(120):
                wait_ms = max(FRAME_KBIT - tokens, 0) / walk.mbps + (chance.random() < 0.03) * 60
                at_ms, tokens = at_ms + wait_ms, min(tokens + wait_ms * walk.mbps, burst_kbit) - FRAME_KBIT
                heapq.heappush(pending, (at_ms, next(order), name, at_ms, list(pairwise(walk.path))))
    free_at = {}
    while pending:
        now_ms, _, name, sent_ms, arcs = heapq.heappop(pending)
        if not arcs:
            longest[name] = max(longest.get(name, 0), now_ms - sent_ms)
            continue
        link = net.link(*arcs[0])
        frame_ms = FRAME_KBIT / link.capacity_mbps
        is_idle = free_at.get(arcs[0], -1) < now_ms  # a frame of another queue may just have begun
        free_at[arcs[0]] = (now_ms + frame_ms * chance.random() if is_idle else free_at[arcs[0]]) + frame_ms
        heapq.heappush(pending, (free_at[arcs[0]] + link.delay_ms, next(order), name, sent_ms, arcs[1:]))
    return longest


@pytest.mark.parametrize("seed", range(12))
def test_no_simulated_packet_is_late_on_any_path_or_backup_and_bounds_are_not_idle(seed):
    chance, names = random.Random(seed), "abcdef"
    pairs = [*pairwise(names + "a"), ("a", "d"), ("b", "e")]
    links = (
        Link(a=a, b=b, capacity_mbps=chance.choice([10, 20]), delay_ms=chance.uniform(0, 3)) for a, b in pairs
    )
    admission = Admission(Network(tuple(Node(name=name) for name in names), tuple(links)))
    reasons, tightest = set(), 0
    for number in range(30):
        more = {
            "max_delay_ms": chance.choice([20, 40, 80]),
            "guarantee": chance.choice(["migratable", "survivable"]),
        }
        name = f"f{chance.randrange(number + 1)}" if number % 5 == 4 else f"f{number}"
        decision = admit(admission, flow(name, *chance.sample(names, 2), chance.uniform(0.2, 3), **more))
        reasons.add(decision.refusal and decision.refusal.reason)
    for down in (frozenset(), *admission.ledger.network.failures):
        for name, delay_ms in simulated_delays_ms(admission, down, chance).items():
            tightest = max(tightest, delay_ms / admission.ledger.bookings[name].service.max_delay_ms)
    assert {None, "DELAY_BOUND"} <= reasons
    assert 0.5 < tightest <= 1


@pytest.mark.parametrize("policy", ["default", "cfp", "mcfp"])
def test_a_bounded_flow_takes_more_hops_where_they_are_quicker(policy):
    admission = Admission(network("a-z=30 a-b=2 b-z=2"), policy)
    admit(admission, flow("any", "a", "z", 1))
    admit(admission, flow("quick", "a", "z", 1, max_delay_ms=10))
    assert (path(admission, "any"), path(admission, "quick")) == ("az", "abz")


def test_a_bound_below_the_quickest_path_or_its_queues_is_refused_with_the_figure():
    admission = Admission(network("a-b=5", capacity_mbps=10))
    refusal = admission.add(flow("x", "a", "b", 1, max_delay_ms=4)).refusal
    assert (refusal.reason, "takes 5 ms" in refusal.detail) == ("DELAY_BOUND", True)
    refusal = admission.add(flow("x", "a", "b", 1, max_delay_ms=8)).refusal
    assert (refusal.reason, "11.01 ms, queueing included" in refusal.detail) == ("DELAY_BOUND", True)
    assert not admission.add(flow("x", "a", "b", 1, max_delay_ms=12)).refusal


@pytest.mark.parametrize("guarantee", ["migratable", "survivable"])
def test_a_lone_flow_may_fill_a_long_path(guarantee):
    ring = " ".join(f"{a}-{b}=1" for a, b in pairwise("abcdefghija"))
    request = flow("x", "a", "f", 9.9, max_delay_ms=120, guarantee=guarantee)
    assert not Admission(network(ring, capacity_mbps=10)).add(request).refusal


def test_backups_keep_the_bound_and_a_repair_takes_no_slow_route():
    admission = Admission(network("a-z=1 a-s=30 s-z=30 a-b=2 b-c=2 c-z=2"))
    admit(admission, flow("x", "a", "z", 1, max_delay_ms=15, guarantee="survivable"))
    assert admission.ledger.bookings["x"].allocation.tunnels[0].detours[0].path == tuple("abcz")
    for down, state in ((["az"], "abcz"), (["az", "bc"], None), ([], "az")):
        admission.set_outage([link_key(*link) for link in down])
        admission.commit(admission.repair().steps)
        booking = admission.ledger.bookings["x"]
        assert (path(admission, "x") if booking.allocation.tunnels else None) == state
        assert bool(booking.degraded) == bool(down)
    only_slow = Admission(network("a-z=1 a-s=30 s-z=30"))
    refusal = only_slow.add(flow("x", "a", "z", 1, max_delay_ms=15, guarantee="survivable")).refusal
    assert refusal.reason == "DELAY_BOUND"


def test_other_flows_make_way_on_the_quick_path_and_never_move_a_bounded_one():
    admission = Admission(network("a-z=1 a-s=30 s-z=30"))
    admit(admission, flow("bulk", "a", "z", 90))
    assert len(admit(admission, flow("quick", "a", "z", 20, max_delay_ms=20)).steps) == 2
    assert (path(admission, "bulk"), path(admission, "quick")) == ("asz", "az")
    assert [booking.service.id for booking in admission.ledger.movable()] == ["bulk"]


def test_a_newcomer_may_not_break_an_earlier_bound_nor_that_of_a_displaced_flow():
    admission = Admission(network("a-b=1 b-z=1 a-c=1 c-z=2", capacity_mbps=10, servers="b"))
    admit(admission, flow("tight", "a", "z", 1, max_delay_ms=14))
    tcp = flow("tcp", "a", "b", 4, max_delay_ms=108, match=Match(protocol="tcp"))
    assert admit(admission, tcp).refusal.reason == "DELAY_BOUND"
    chain = flow("chain", "a", "b", 4, max_delay_ms=500, kind="chain", functions=("FW",))
    assert "tight could take" in admit(admission, chain).refusal.detail
    admission.set_outage([("b", "z")])
    admission.commit(admission.repair().steps)
    assert path(admission, "tight") == "acz"
    assert admit(admission, tcp).refusal.reason == "DELAY_BOUND"
    assert not admit(admission, tcp.model_copy(update={"max_delay_ms": None})).refusal
    assert not admit(admission, flow("tight", "a", "z", 0.5, max_delay_ms=14)).refusal


def test_the_verifier_rejects_a_slow_route_from_any_policy():
    service = flow("x", "a", "z", 1, max_delay_ms=10)
    slow = Booking(service, service, Allocation((Tunnel(("a", "z"), 1),)))
    with pytest.raises(TooLate, match=r"x could take 30\.6 ms"):
        Verifier(network("a-z=30")).check([{"x": slow}])


def test_a_policy_without_guarantees_promises_no_bound_and_its_booking_can_be_stored():
    admission = Admission(network("a-z=30"), "shortest-path")
    admit(admission, flow("x", "a", "z", 1, max_delay_ms=10))
    booking = admission.ledger.bookings["x"]
    assert booking.service.max_delay_ms is None
    assert booking_from_data(booking_to_data(booking)) == booking


def test_a_best_effort_flow_has_no_bound():
    with pytest.raises(ValidationError, match="best-effort flow cannot have max_delay_ms"):
        flow("x", "a", "z", 1, max_delay_ms=10, guarantee="best-effort")
