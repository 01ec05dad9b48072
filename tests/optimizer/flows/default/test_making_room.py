"""Moves that make room. `Admission` passes every step through the verifier."""

import pytest

from optimizer.admission import Admission
from optimizer.flows.default import DefaultPolicy
from optimizer.model import Refusal
from tests.helpers import admit, flow, network_of
from tests.optimizer.flows.default.oracles import book, crowded, fits_after, least_movement, rates


def lanes(deadline_s=600, **capacities_mbps):
    """Parallel paths from s to t, each through the node of its name."""
    links = " ".join(f"s-{via}:{mbps} {via}-t:{mbps}" for via, mbps in capacities_mbps.items())
    return Admission(network_of(links), deadline_s=deadline_s)


def movers(decision):
    return [sorted(step) for step in decision.steps]


@pytest.mark.parametrize("guarantee", ["basic", "migratable"])
def test_a_flow_moves_first_and_the_newcomer_comes_after(guarantee):
    admission = lanes(a=10, b=6)
    book(admission, flow("x", "s", "t", 5, guarantee=guarantee), "sat")
    assert movers(admit(admission, flow("new", "s", "t", 8, guarantee=guarantee))) == [["x"], ["new"]]


def test_only_the_smallest_flow_that_suffices_moves():
    admission = lanes(a=20, b=9)
    for name, mbps in {"large": 8, "enough": 3, "small": 1}.items():
        book(admission, flow(name, "s", "t", mbps), "sat")
    assert movers(admit(admission, flow("new", "s", "t", 10))) == [["enough"], ["new"]]


def test_two_small_flows_move_together_rather_than_one_large():
    admission = lanes(a=20, b=9)
    for name, mbps in {"large": 9, "x": 2, "y": 2}.items():
        book(admission, flow(name, "s", "t", mbps), "sat")
    assert movers(admit(admission, flow("new", "s", "t", 11))) == [["x", "y"], ["new"]]


def test_a_split_flow_moves_only_the_part_that_is_in_the_way():
    admission = lanes(a=10, b=6)
    book(admission, flow("x", "s", "t", 5, split=True), "sat")
    admit(admission, flow("new", "s", "t", 7))
    assert rates(admission, "x") == {"sat": 3, "sbt": 2}


def test_an_unsplit_flow_moves_for_a_split_newcomer():
    admission = Admission(network_of("s-a a-t s-b b-t a-c c-t"))
    book(admission, flow("x", "a", "b", 8), "asb")
    assert movers(admit(admission, flow("new", "s", "t", 18, split=True))) == [["x"], ["new"]]


def test_a_chain_of_moves_runs_in_order():
    admission = lanes(a=10, b=8, c=6, d=4)
    for name, mbps, path in [("x", 8, "sat"), ("y", 6, "sbt"), ("z", 4, "sct")]:
        book(admission, flow(name, "s", "t", mbps), path)
    assert movers(admit(admission, flow("new", "s", "t", 10))) == [["z"], ["y"], ["x"], ["new"]]


def test_a_swap_uses_a_temporary_path():
    """x and y must trade lanes a and b. The only way round is lane c, which the newcomer needs in the end."""
    admission = Admission(network_of("s-a:8 a-t:8 s-b:7 b-t:7 s-c:4 c-t:4 a-u:4 c-u:4"), deadline_s=600)
    book(admission, flow("x", "s", "t", 7), "sat")
    book(admission, flow("y", "s", "t", 4), "sbt")
    for end in "ac":
        book(admission, flow(f"fixed {end}", "t", end, 4 if end == "c" else 8), "t" + end, plan="night")
    decision = admit(admission, flow("new", "s", "u", 8, split=True))
    paths = [
        {name: new.allocation.tunnels[0].path[1] for name, new in step.items()} for step in decision.steps
    ]
    assert paths[:-1] == [{"y": "c"}, {"x": "b"}, {"y": "a"}]


def test_split_flows_trade_places_bit_by_bit():
    """x must leave lane a-A for b-B, and y the other way round. Each lane has 2 Mbit/s to spare."""
    network = network_of("p-a p-b q-a q-b a-A b-B A-P B-P A-Q B-Q")
    admission = Admission(network, deadline_s=600)
    for link in network.links:  # links are one-way
        book(admission, flow(link.b + link.a, link.b, link.a, 10), link.b + link.a, plan="night")
    book(admission, flow("x", "p", "P", 8, split=True), "paAP")
    book(admission, flow("y", "q", "Q", 8, split=True), "qbBQ")
    decision = admit(admission, flow("new", "A", "P", 10))
    assert len(decision.steps) == 5
    assert rates(admission, "x") == {"pbBP": 8}


def test_a_resized_flow_trades_places_with_another():
    admission = lanes(a=6, b=10, c=4)
    book(admission, flow("x", "s", "t", 4), "sat")
    book(admission, flow("y", "s", "t", 6), "sbt")
    admit(admission, flow("x", "s", "t", 10))
    assert (rates(admission, "x"), rates(admission, "y")) == ({"sbt": 10}, {"sat": 6})


def test_hundreds_of_small_flows_move_in_one_step():
    admission = lanes(a=100, b=50)
    for number in range(400):
        book(admission, flow(f"f{number}", "s", "t", 0.2 + number % 7 / 100), "sat")
    decision = admit(admission, flow("new", "s", "t", 55))
    assert len(decision.steps) == 2
    assert 47 <= sum(booking.service.mbps for booking in decision.steps[0].values()) < 47.3


def test_running_out_of_time_is_a_reason_of_its_own():
    admission = lanes(a=10, b=6, deadline_s=0)
    book(admission, flow("x", "s", "t", 5), "sat")
    refusal = admit(admission, flow("new", "s", "t", 8)).refusal
    assert refusal.reason == "TIMEOUT"
    assert refusal.bottleneck


def test_running_out_of_work_is_not():
    admission = lanes(a=10, b=6)
    book(admission, flow("x", "s", "t", 5), "sat")
    refusal = DefaultPolicy(work=0).admit(admission.ledger, flow("new", "s", "t", 8), float("inf"))
    assert isinstance(refusal, Refusal)
    assert refusal.reason == "NO_CAPACITY"


def test_flows_of_a_plan_are_fixed_load():
    admission = lanes(a=10, b=6)
    book(admission, flow("x", "s", "t", 5), "sat", plan="night")
    assert admit(admission, flow("new", "s", "t", 8)).refusal.reason == "NO_CAPACITY"


def test_unsplit_flows_against_brute_force():
    admitted = least = 0
    for seed in range(250):
        admission, newcomer = crowded(seed)
        best, decision = least_movement(admission.ledger, newcomer), admission.add(newcomer)
        assert (best is None) == (decision.refusal is not None), seed
        if best is not None:
            ledger = admission.ledger
            own = ledger.load_of(decision.steps[-1][newcomer.id].allocation.tunnels)
            moved = decision.migration_cost - sum(ledger.migration_cost[arc] * own[arc] for arc in own)
            assert best <= moved <= 2 * best, seed
            admitted, least = admitted + 1, least + (moved == best)
    assert admitted >= 50
    assert least >= 0.95 * admitted


@pytest.mark.parametrize("split_share", [0.5, 1.0])
def test_no_refusal_where_a_literal_program_makes_room_in_three_steps(split_share):
    moved = 0
    for seed in range(80):
        admission, newcomer = crowded(seed, split_share)
        decision = admission.add(newcomer)
        assert not (decision.refusal and fits_after(admission.ledger, newcomer, steps=3)), seed
        moved += len(decision.steps) > 1
    assert moved >= 5
