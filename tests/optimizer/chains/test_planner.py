import json
import math
from dataclasses import replace

import pytest

from optimizer.admission import Admission
from optimizer.chains.bound import outline
from optimizer.chains.layout import Layout
from optimizer.chains.planner import plan_chains, standing_services
from optimizer.errors import InputError
from optimizer.files import Document, load_scenario, read_scenario
from optimizer.model import Event
from optimizer.planfile import plan_to_data
from optimizer.planning import Budget, Infeasible, NoneFound
from optimizer.verify import Violation
from steadyflow.examples import example_path
from steadyflow.planners import chains as planner
from steadyflow.planners import draw_plan, make_plan, verified_plan
from tests.helpers import flow
from tests.optimizer.chains.cases import chain, least_power_w, random_case, served


def exact(network, services, budget=None):
    plan = plan_chains(network, services, "exact", budget or Budget(600))
    planner.verify(plan)
    return plan


@pytest.mark.parametrize(("nodes", "chains", "longest"), [(4, 2, 2), (5, 3, 1)])
def test_the_exact_model_equals_enumeration(nodes, chains, longest):
    feasible = 0
    for seed in range(40):
        network, services = random_case(seed, nodes, chains, longest)
        if (least_w := least_power_w(network, services)) == math.inf:
            with pytest.raises(Infeasible):
                exact(network, services)
            continue
        feasible += 1
        plan = exact(network, services)
        assert plan.objective == plan.bound == pytest.approx(least_w), seed
        assert outline(Layout(network), services, Budget(600)).bound_w <= least_w + 1e-6, seed
    assert feasible >= 10


def test_distant_chains_get_servers_of_their_own():
    network = served("a-b b-c c-d d-e e-f", dict.fromkeys("abcdef", 4))
    services = [chain("x", "a", "b", "TM"), chain("y", "e", "f", "TM")]
    two_islands_w = 2 * (2 * 315 + 110 + 299 + 13.875)
    assert outline(Layout(network), services, Budget(600)).bound_w == pytest.approx(two_islands_w)
    assert exact(network, services).objective == two_islands_w


def test_flows_keep_their_bandwidth_and_survivable_chains_get_detours():
    network = served("a-b a-c c-b a-d d-b", {"a": 4}, 10)
    plan = exact(network, [chain("x", "a", "b", "TM", 5, guarantee="survivable"), flow("video", "a", "b", 8)])
    [tunnel] = plan.timeline[0].bookings[-1].allocation.tunnels
    assert len(tunnel.path) == 3
    assert tunnel.detours
    assert plan.bound < plan.objective


def test_without_time_it_gives_the_greedy_plan_or_says_that_it_found_none():
    network = served("a-b", {"a": 3, "b": 2})
    assert exact(network, [chain("x", "a", "b", "TM")], Budget(0)).details["accepted"] == 1
    with pytest.raises((NoneFound, Infeasible), match="'y' is refused: NO_CORES"):
        exact(network, [chain("x", "a", "b", "TM"), chain("y", "a", "b", "FW")], Budget(0))


def test_the_plan_is_for_what_stands_after_the_last_event():
    one, two = chain("one", "a", "b", "TM"), chain("two", "a", "b", "TM")
    events = [Event(add=one), Event(add=two), Event(remove="one"), Event(resize={"id": "two", "mbps": 3})]
    assert standing_services(events) == [chain("two", "a", "b", "TM", 3)]
    with pytest.raises(InputError, match="no chain"):
        make_plan("chains", read_scenario(Document.from_data({"network": "ring:4"}, "x")), "exact", Budget(1))


@pytest.mark.parametrize("method", ["default", "holu", "cpvnf", "bcsp"])
def test_a_policys_plan_lists_refusals_and_can_be_saved_and_applied(method):
    plan = make_plan("chains", load_scenario(example_path("chains")), method, Budget(600))
    assert {"id": "urgent", "reason": "DELAY_BOUND"}.items() <= plan.details["refused"][-1].items()
    saved = verified_plan(Document.from_json(json.dumps(plan_to_data(plan)).encode()))
    assert Admission(saved.network).stage("chains", saved.timeline[0]).refusal is None


def test_the_example_is_solved_to_optimality_and_a_tampered_plan_is_caught(tmp_path):
    plan = make_plan("chains", load_scenario(example_path("chains-plan")), "exact", Budget(600))
    assert (plan.bound, plan.details["accepted"]) == (plan.objective, 25)
    draw_plan(plan, tmp_path / "plan.png")
    for wrong in (
        replace(plan, objective=plan.objective + 1),
        replace(plan, bound=plan.objective + 1),
        replace(plan, details={**plan.details, "chains": plan.details["chains"][1:]}),
    ):
        with pytest.raises(Violation):
            planner.verify(wrong)
