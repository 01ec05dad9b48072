import math

import pytest

from optimizer.files import load_scenario
from optimizer.periods import methods, program, solving
from optimizer.periods.draft import Draft
from optimizer.periods.instance import Instance
from optimizer.periods.solving import solve
from optimizer.planning import Budget, Infeasible
from steadyflow.examples import example_path
from steadyflow.planners import make_plan
from steadyflow.planners.periods import METHODS
from tests.optimizer.periods.brute import least_energy
from tests.optimizer.periods.cases import demand, network_data, planned, random_case, scenario_of

RING = "a-b b-c c-d d-a"
TWO_PAIRS = "a-b c-d a-x c-x x-y y-b y-d"
"""The backups of a-b and of c-d meet on x-y."""


def cards(plan):
    return [
        {"-".join(entry["link"]): entry["awake"] for entry in p["cards"]} for p in plan.details["periods"]
    ]


def test_the_planner_offers_every_method():
    assert tuple(methods.METHODS) == METHODS


@pytest.mark.parametrize("seed", range(24))
def test_the_program_agrees_with_brute_force(seed):
    network, section = random_case(seed)
    read = scenario_of(network, **section).section("periods")
    least_wh, instance = least_energy(read.network, read.problem), Instance(read.network, read.problem)
    empty = Draft(instance, shared=section["protection"] == "shared")
    solved = solve(empty, instance.periods, Budget(math.inf))
    assert solved.infeasible == (least_wh == math.inf)
    if solved.infeasible:
        with pytest.raises(Infeasible):
            planned(network, rounds=5, **section)
        return
    assert solved.bound == pytest.approx(least_wh)
    assert planned(network, "exact", rounds=0, **section).objective == pytest.approx(least_wh)
    assert planned(network, rounds=300, **section).objective == pytest.approx(least_wh)


@pytest.mark.parametrize("seed", range(2, 20, 3))
def test_shared_protection_is_never_worse_than_dedicated(seed):
    network, section = random_case(seed, "a-b b-c c-d d-e e-f f-a a-d b-e c-f", 3, 1, extra_demands=3)
    section |= {"router": {}, "nodes": {}, "chains": [], "utilisation": 0.7, "cards": {"count": 4}}
    shared, dedicated = (
        planned(network, **section | {"protection": kind, "rounds": 15}) for kind in ("shared", "dedicated")
    )
    assert shared.objective <= dedicated.objective


@pytest.mark.parametrize("method", METHODS)
def test_backups_that_no_failure_calls_on_together_share_a_card(method):
    network = network_data(TWO_PAIRS, 20)
    section = {"hours": [1], "cards": {"count": 2}, "rounds": 40}
    section["demands"] = [demand("one", "a", "b", 5), demand("two", "c", "d", 5)]
    shared, dedicated = (
        planned(network, method, protection=kind, **section) for kind in ("shared", "dedicated")
    )
    assert set(cards(shared)[0].values()) == {1}
    assert shared.objective < dedicated.objective


def test_shared_protection_finds_a_plan_where_dedicated_has_none():
    network = network_data(TWO_PAIRS, 10)
    section = {
        "hours": [1],
        "rounds": 20,
        "demands": [demand("one", "a", "b", 5), demand("two", "c", "d", 5)],
    }
    assert planned(network, protection="shared", **section).objective
    with pytest.raises(Infeasible, match=r"'two' cannot be carried .* capacity of the links"):
        planned(network, protection="dedicated", **section)


def test_failure_rows_added_on_demand_give_the_same_optimum(monkeypatch):
    network = network_data("a-b b-c c-a a-d d-b", 20)
    section = {"hours": [1], "rounds": 0, "demands": [demand(f"d{n}", "a", "b", 4) for n in range(3)]}
    written = planned(network, "exact", **section)
    monkeypatch.setattr(program, "_FEW_FAILURE_COLUMNS", 0)
    lazy = planned(network, "exact", **section)
    assert (lazy.objective, lazy.bound) == pytest.approx((written.objective, written.objective))


def test_a_program_solved_in_a_child_process_gives_the_same_plan(monkeypatch):
    network, section = random_case(5)
    here = planned(network, "exact", rounds=0, **section)
    monkeypatch.setattr(solving, "SMALL_COLUMNS", 0)
    there = planned(network, "exact", rounds=0, **section)
    assert (there.objective, there.bound) == pytest.approx((here.objective, here.bound))


def test_a_detached_cycle_cannot_make_a_quick_backup_look_slow():
    # The direct link takes a backup but no primary, so the primary would have to be the slower path.
    network = network_data("a-b:8:1 a-c:20:2 c-b:20:2 c-x:20:5 x-y:20:5 y-c:20:5")
    section = {"hours": [1], "demands": [demand("d", "a", "b", 5)], "rounds": 0}
    assert planned(network, "exact", **section).details["periods"][0]["routes"]["d"]["backup"] == ["a", "b"]
    with pytest.raises(Infeasible, match="'d' cannot be carried"):
        planned(network, "exact", chains=[{"id": "web", "demands": ["d"]}], **section)


@pytest.mark.parametrize("method", METHODS)
def test_example_4_1_wakes_a_fourth_server_for_one_period(method):
    network = network_data("r-s1 r-s2 r-s3 r-s4", s1=10, s2=10, s3=10, s4=10)
    functions = [{"id": "v1", "cores": 6}, {"id": "v2", "cores": 6}, {"id": "v3", "cores": [6, 6, 8]}]
    functions.append({"id": "v4", "cores": 6, "first": 2, "last": 2})
    demands = [demand(a + b, a, b, 1) for a, b in (("v1", "v3"), ("v3", "v2"), ("v1", "v4"), ("v4", "v2"))]
    plan = planned(
        network, method, hours=[8] * 3, protection="none", functions=functions, demands=demands, rounds=5
    )
    assert [stage.figures["servers_awake"] for stage in plan.timeline] == [3, 4, 3]
    assert [len(period["routes"]) for period in plan.details["periods"]] == [2, 4, 2]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("settings", "awake"),
    [
        ({"reactivations": 2}, [1, 0, 1, 0, 1]),
        ({"reactivations": 1}, [1, 0, 1, 1, 1]),
        ({"reactivations": 0}, [1, 1, 1, 1, 1]),
        ({"reactivations": 2, "router": {"wake_h": 4}}, [1, 0, 1, 1, 1]),
    ],
)
def test_a_card_stays_awake_when_waking_is_barred_or_dearer(method, settings, awake):
    section = {"hours": [1, 5, 1, 2, 1], "protection": "none", "cards": {"count": 1}, "rounds": 5}
    plan = planned(
        network_data("a-b"), method, demands=[demand("d", "a", "b", [1, 0, 1, 0, 1])], **section, **settings
    )
    assert [period.get("a-b", 0) for period in cards(plan)] == awake


@pytest.mark.parametrize("method", ["default", "exact"])
def test_gamma_runs_from_no_robustness_to_soysters(method):
    def awake(**robustness):
        demands = [demand(f"d{n}", "a", "b", 2) for n in range(4)]
        section = {"hours": [1], "protection": "none", "utilisation": 1, "cards": {"count": 16}, "rounds": 2}
        return cards(planned(network_data("a-b", 16), method, demands=demands, **section, **robustness))[0][
            "a-b"
        ]

    assert [awake(deviation=1, gamma=gamma) for gamma in (0, 1, 1.5, 4, 9)] == [8, 10, 11, 16, 16]
    assert (awake(), awake(deviation=1)) == (8, 16)


@pytest.mark.parametrize("method", METHODS)
def test_parallel_branches_do_not_add_up(method):
    network = network_data("a-b:10:4 b-c:10:4 b-d:10:5", b=4)
    demands = [demand("in", "a", "f", 1), demand("left", "f", "c", 1), demand("right", "f", "d", 1)]

    def within(bound_ms):
        chains = [{"id": "web", "demands": ["in", "left", "right"], "max_delay_ms": bound_ms}]
        functions = [{"id": "f", "cores": 1, "delay_ms": 2}]
        return planned(
            network, method, protection="none", functions=functions, demands=demands, chains=chains, rounds=2
        )

    assert within(11).objective
    with pytest.raises(Infeasible, match=r"chain 'web' takes at least 11 ms, over its bound of 10\.9"):
        within(10.9)


def test_the_search_gets_out_of_a_trap_for_the_backup():
    network = network_data("s-a a-b b-t s-x x-y y-b a-u u-v v-t")
    plan = planned(network, hours=[1], demands=[demand("d", "s", "t", 1)], rounds=0)
    assert "a-b" not in cards(plan)[0]


def test_fixing_the_first_period_costs_what_the_whole_day_saves():
    network = network_data("a-b b-c", a=4, c=4)
    demands = [demand("early", "a", "f", [1, 0]), demand("late", "c", "f", [0, 1])]
    section = {
        "hours": [1, 23],
        "protection": "none",
        "functions": [{"id": "f", "cores": 1}],
        "demands": demands,
    }
    found = [planned(network, method, **section).details["placement"]["f"] for method in METHODS]
    assert found == ["c", "c", "a", "a"]


def test_only_the_warm_heuristic_starts_from_the_paths_before(monkeypatch):
    starts = []
    monkeypatch.setattr(methods, "solve", lambda *given: starts.append(given[3][1]) or solve(*given))
    for method in ("single-period", "single-period-warm"):
        planned(network_data(RING), method, hours=[1, 1], demands=[demand("d", "a", "c", 1)])
    assert [list(routes) for routes in starts] == [[], [], [], [1]]


def test_a_period_that_the_solver_has_no_time_for_is_planned_greedily():
    scenario = scenario_of(network_data(RING), hours=[1], demands=[demand("d", "a", "c", 1)])
    assert make_plan("periods", scenario, "single-period", Budget(0)).objective == 4 * 230
    assert "period 1" in scenario.warnings[-1]


def test_the_large_workload_gets_a_shared_plan_and_is_too_large_for_the_program():
    scenario = scenario_of("sndlib/janos-us-ca", rounds=2)
    plan = make_plan("periods", scenario, "exact", Budget(math.inf))
    inputs = plan.details["inputs"]
    assert (inputs["protection"], len(inputs["chains"]), len(inputs["servers"])) == ("shared", 18, 39)
    assert plan.bound is None
    assert scenario.warnings[-1].endswith("this is the default's plan")


def test_a_seed_repeats_its_plan_and_more_rounds_improve_it():
    def plan(rounds):
        return planned("sndlib/polska", seed=3, epc={"chains": 3, "max_delay_ms": 12}, rounds=rounds)

    assert plan(60).details == plan(60).details
    assert plan(60).objective < plan(0).objective


@pytest.mark.parametrize("method", ["default", "exact"])
def test_an_interrupt_gives_the_best_plan_so_far(method):
    said = []
    budget = Budget(math.inf, lambda text: (said.append(text), budget.interrupt()))
    assert make_plan("periods", load_scenario(example_path("periods-epc")), method, budget).objective
    assert said[0].startswith("round 20, best")
