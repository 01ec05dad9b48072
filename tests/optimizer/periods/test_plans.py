import json

import pytest

from optimizer.admission import Admission
from optimizer.files import Document
from optimizer.planfile import plan_to_data
from optimizer.planning import Budget
from optimizer.policy import load_policy
from steadyflow.planners import draw_plan, make_plan, verified_plan
from tests.optimizer.periods.cases import demand, network_data, planned, scenario_of

RING = network_data("a-b b-c c-a", 100, b=100)


@pytest.fixture(scope="module")
def epc():
    return planned("sndlib/polska", deviation=0.3, rounds=30)


def test_a_saved_plan_verifies_and_can_be_drawn(epc, tmp_path):
    saved = verified_plan(Document.from_data(json.loads(json.dumps(plan_to_data(epc))), "plan.json"))
    draw_plan(saved, tmp_path / "plan.svg")
    picture = (tmp_path / "plan.svg").read_text()
    assert "period 4" in picture
    assert "Warsaw" in picture
    assert "Warsaw-r1" not in picture


def test_the_controllers_admission_reaches_every_period_and_the_next_morning(epc):
    admission = Admission(epc.network, load_policy("default"))
    for number in (0, 1, 2, 3, 0):
        decision = admission.stage("day", epc.timeline[number])
        assert decision.refusal is None
        admission.commit(decision.steps)
        cores = sum(function["needs"]["cores"][number] for function in epc.details["inputs"]["functions"])
        assert sum(admission.ledger.dedicated_cores.values()) == pytest.approx(1.3 * cores)


def test_demands_between_the_same_nodes_get_ports_of_their_own():
    own = {"protocol": "udp", "dst_port": 20000}
    demands = [demand("w", "a", "b", 1, match=own), demand("x", "a", "b", 1), demand("y", "a", "b", 1)]
    plan = planned(RING, demands=[*demands, demand("z", "b", "a", 1)], rounds=0)
    matches = [booking.service.match for booking in plan.timeline[0].bookings]
    assert [match and match.dst_port for match in matches] == [20000, 20001, 20002, None]


def test_matches_that_clash_are_warned_of():
    demands = [demand(name, "a", "b", 1, match={"protocol": "udp"}) for name in "xy"]
    scenario = scenario_of(RING, demands=demands, rounds=0)
    make_plan("periods", scenario, "default", Budget(float("inf")))
    assert "'x' and 'y' clash" in scenario.warnings[-1]


def test_one_service_books_the_cores_of_more_functions_than_it_can_name():
    functions = [{"id": f"f{number}", "cores": 2} for number in range(40)]
    (booking,) = (
        planned(RING, functions=functions, demands=[demand("d", "a", "f0", 1)], rounds=0).timeline[0].bookings
    )
    assert sum(place.cores for place in booking.allocation.tunnels[0].functions) == 80
