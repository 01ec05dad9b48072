import math
from dataclasses import replace

import pytest

from optimizer.planning import Budget, Infeasible
from optimizer.slices import program
from optimizer.slices.bound import lower_bound
from tests.optimizer.slices.cases import (
    brute_force,
    paper_scenario,
    planned,
    random_scenario,
    scenario_of,
)


@pytest.mark.parametrize("model", ["m1", "m2"])
@pytest.mark.parametrize("seed", range(12))
def test_program_and_default_method_agree_with_brute_force(seed, model):
    scenario = random_scenario(seed, model)
    problem = scenario.section("slices")
    optimum, solved = brute_force(problem), program.solve(problem, Budget(600))
    assert solved.bound == pytest.approx(optimum, abs=1e-4)
    if optimum == math.inf:
        with pytest.raises(Infeasible):
            planned(scenario)
        return
    assert problem.score(solved.solution).objective == pytest.approx(optimum, abs=1e-4)
    assert lower_bound(problem) <= optimum + 1e-9
    plan = planned(scenario, "exact" if seed % 2 else "default")
    assert (plan.objective, plan.bound) == pytest.approx((optimum, optimum), abs=1e-4)


def test_a_cycle_apart_from_the_path_is_no_visit_to_a_datacenter():
    """Eqs. 1, 5 and 7 alone would allow a-b with the cycle x-y-x, which wakes three arcs instead of five."""
    links = "a-b a-c c-x x-y y-d d-b"
    problem = scenario_of(links, "a>b:5", datacenters=["x"], edge_cores=0).section("slices")
    solved = program.solve(problem, Budget(600))
    assert solved.solution[0].path == tuple("acxydb")
    assert solved.bound == pytest.approx(problem.score(solved.solution).objective)


def test_only_m2_spreads_a_slice_over_servers():
    m1, m2 = (
        planned(scenario_of("a-b", "a>b:1", edge_cores=10, model=m, power={"server_w": 10}), "exact")
        for m in ("m1", "m2")
    )
    assert [service["cores"] for service in m1.details["slices"][0]["services"]] == [pytest.approx(10)]
    assert len({service["node"] for service in m2.details["slices"][0]["services"]}) == 2


def test_a_child_process_finds_the_optimum_and_reports_progress(monkeypatch):
    problem = scenario_of("a-b b-c c-a", "a>b:6 a>c:6", datacenters=["c"]).section("slices")
    said = []
    monkeypatch.setattr(program, "SMALL_COLUMNS", 0)
    solved = program.within_limits(program.solve, problem, Budget(600, said.append))
    assert (solved.bound, problem.score(solved.solution).objective) == pytest.approx(
        [brute_force(problem)] * 2
    )
    assert said


def test_an_interrupt_ends_a_program_that_would_run_for_days():
    budget = Budget(1e6, lambda _: budget.interrupt())
    solved = program.within_limits(program.solve, paper_scenario("nobel-eu").section("slices"), budget)
    assert solved.solution is None


def test_each_new_bound_is_handed_out_in_case_the_solver_has_to_be_ended():
    problem, bounds = paper_scenario("polska", model="m1").section("slices"), []
    budget = Budget(1e6, lambda text: "program, bound" in text and budget.interrupt())
    solved = program.solve(replace(problem, demands=problem.demands[::6]), budget, so_far=bounds.append)
    assert 0 <= bounds[-1].bound <= solved.bound


def test_a_program_too_large_for_memory_leaves_the_searched_plan_and_says_so(monkeypatch):
    monkeypatch.setattr(program, "MOST_COLUMNS", 1000)
    scenario = paper_scenario("polska", max_reroutes=200)
    plan = planned(scenario, "exact")
    assert plan.bound == lower_bound(scenario.section("slices")) < plan.objective
    assert any("no useful bound in the time and memory" in line for line in scenario.warnings)
