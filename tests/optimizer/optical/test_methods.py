"""The paper's approaches and the default, from worked examples to whole plans."""

import random
from collections import Counter

import pytest

from optimizer.optical.default import DefaultMethod
from optimizer.optical.grid import Grid
from optimizer.optical.paper import PaperMethod
from optimizer.optical.problem import METHODS
from optimizer.optical.routes import Lightpath
from optimizer.planning import Budget
from steadyflow.planners import make_plan
from tests.optimizer.optical.cases import MODES, grid_of, light, planned, polska, scenario_of


def barely_reaching():
    """A mode that crosses 800 km only with no neighbour."""
    grid = grid_of("a-b:800", "a-b:1", modes=MODES)
    return {**MODES[1], "min_osnr_db": grid.quality.osnr_db(light(grid, 0, "wide", 0)) - 1.02}


def hemmed_in():
    """As in Fig. 3.7: the only route of a-z is full, and its neighbour on a-b could go by c."""
    grid = grid_of("a-b:100 a-c:100 c-b:100 b-z:100", "a-z:100 a-b:100", slots=4, modes=MODES, paths=2)
    del grid.routes[0][1:]
    light(grid, 0, "narrow", 0)
    light(grid, 1, "narrow", 2)
    grid.changes.clear()
    return grid


@pytest.mark.parametrize(("approach", "gbps"), [(1, 100), (2, 100), (3, 300)])
def test_only_a_reroute_frees_a_lightpath_that_is_hemmed_in(approach, gbps):
    grid = hemmed_in()
    PaperMethod(grid, approach).plan_year(1, [300, 100])
    assert grid.capacity_gbps(0) == gbps
    assert [change.action for change in grid.changes] == ["reroute", "upgrade"] * (approach == 3)


def test_the_default_makes_room_too_and_counts_the_break_that_it_cannot_avoid():
    grid = hemmed_in()
    DefaultMethod(grid, Budget(60)).plan_year(1, [300, 100])
    moved, upgraded = grid.changes
    assert (moved.new.route.nodes, moved.interrupts) == (("a", "c", "b"), False)
    assert (upgraded.new.mode.label, upgraded.interrupts) == ("wide", True)


@pytest.mark.parametrize(("method", "served"), [("approach-1", 0.3), ("approach-2", 0.4)])
def test_an_upgrade_comes_before_an_addition(method, served):
    scenario = scenario_of("a-b:100", "a-b:100", modes=MODES, years=3, growth_pct=100)
    plan = planned(scenario, method)
    actions = [[change["action"] for change in year["changes"]] for year in plan.details["years"]]
    assert actions == [["add"], ["upgrade"], ["add"] * (method == "approach-2")]
    assert plan.objective == pytest.approx(served)
    assert plan.details["years"][1]["figures"]["power_kw"] == pytest.approx((120 + 0.18 * 300) / 1000)


@pytest.mark.parametrize(
    ("objective", "rates"),
    [("min-lp", [250]), ("min-lp-max-dr", [400]), ("max-dr-min-lp", [400]), ("max-dr", [200, 200])],
)
def test_each_objective_picks_its_own_lightpaths(objective, rates):
    widths = {200: 25, 250: 50, 400: 75}
    modes = [
        {"name": rate, "rate_gbps": rate, "width_ghz": ghz, "min_osnr_db": 9} for rate, ghz in widths.items()
    ]
    plan = planned(scenario_of("a-b:80", "a-b:250", modes=modes, years=1, objective=objective), "approach-2")
    assert [int(lightpath["mode"]) for lightpath in plan.details["lightpaths"].values()] == rates


@pytest.mark.parametrize(
    ("links", "slots", "bridges", "interruptions"),
    [("a-b:100", 6, 0, 0), ("a-b:100 a-c:9000 c-b:9000", 4, 0, 1), ("a-b:100 a-c:2500 c-b:2500", 4, 1, 0)],
    ids=["room beside it", "no room", "room for a bridge on a detour"],
)
def test_the_new_lightpath_is_lit_first_where_spectrum_allows(links, slots, bridges, interruptions):
    plan = planned(scenario_of(links, "a-b:100", slots, modes=MODES, years=2, growth_pct=200))
    figures = plan.details["figures"]
    assert (figures["served_tbps"], figures["upgrades"]) == (0.3, 1)
    assert (figures["bridges"], figures["interruptions"]) == (bridges, interruptions)


def test_no_break_of_the_default_had_a_free_place_for_the_new_lightpath():
    problem = polska().section("optical")
    grid = Grid(problem)
    method = DefaultMethod(grid, Budget(3600))
    for year, traffic in enumerate(problem.traffic(0)):
        method.plan_year(year, traffic)
    breaks = [(index, change) for index, change in enumerate(grid.changes) if change.interrupts]
    assert len(breaks) > 3
    for index, change in reversed(breaks):
        grid.undo_to(index)
        new = change.new
        options = [(route, mode) for route in grid.routes[new.demand] for mode in route.safe_modes]
        assert change.action == "upgrade"
        assert not any(
            grid.fits(Lightpath(new.demand, route, mode, first))
            for route, mode in [(new.route, new.mode), *options]
            if mode.rate_gbps == new.mode.rate_gbps
            for first in range(grid.slots)
        )


@pytest.mark.parametrize("method", ["default", "approach-3"])
@pytest.mark.parametrize(
    ("links", "section", "reason"),
    [
        ("a-c:100 b-d:100", {}, "NO_PATH"),
        ("a-b:40000", {}, "NO_REACH"),
        ("a-b:600", {"modes": [{**MODES[0], "reach_km": 500}]}, "NO_REACH"),
        ("a-b:100", {"slots": 5, "modes": MODES}, "NO_SPECTRUM"),
        ("a-b:800", {"slots": 8, "modes": [barely_reaching()]}, "LOW_OSNR"),
    ],
)
def test_a_blocked_demand_has_its_reason(method, links, section, reason):
    plan = planned(scenario_of(links, "a-b:500", years=1, **section), method)
    assert [item["reason"] for item in plan.details["years"][0]["blocked"]] == [reason]


def test_approach_1_is_blocked_by_its_own_rule():
    plan = planned(scenario_of("a-b:100", "a-b:300", modes=MODES, years=2), "approach-1")
    assert plan.details["years"][1]["blocked"] == [{"demand": "ab", "gbps": 90, "reason": "METHOD_LIMIT"}]


def test_a_demand_that_only_dark_fibre_reaches_is_served_from_the_first_year():
    scenario = scenario_of("a-b:800", "a-b:50", modes=[barely_reaching()], years=3)
    assert not Grid(scenario.section("optical")).routes[0][0].safe_modes
    assert [year["blocked"] for year in planned(scenario).details["years"]] == [[]] * 3


def test_the_default_serves_more_than_the_papers_best_for_fewer_watts_and_breaks():
    ours = planned(polska()).details["figures"]
    assert ours["served_tbps"] < ours["offered_tbps"]
    for objective in ("min-lp", "min-lp-max-dr"):
        for full_band in (False, True):
            theirs = planned(polska(objective=objective, full_band=full_band), "approach-3").details[
                "figures"
            ]
            assert ours["served_tbps"] >= theirs["served_tbps"]
            assert ours["w_per_gbps"] <= theirs["w_per_gbps"]
            assert ours["interruptions"] < theirs["interruptions"]


def test_with_no_time_every_year_is_still_planned():
    scenario = polska(years=3)
    plan = make_plan("optical", scenario, "default", Budget(0))
    assert (len(plan.timeline), plan.details["figures"]["reroutes"]) == (3, 0)
    assert "time ran out" in scenario.warnings[-1]


@pytest.mark.parametrize("method", ["default", "approach-3"])
def test_traffic_far_beyond_the_band_just_fills_it(method):
    scenario = scenario_of("a-b:100", "a-b:1e6", 8, modes=MODES, years=50, growth_pct=300)
    assert planned(scenario, method).objective == 0.6


def test_the_seed_fixes_traffic_and_plan():
    first, again, other = (planned(polska(years=3), seed=seed).details for seed in (1, 1, 2))
    assert first == again
    assert first["demands"] != other["demands"]


@pytest.mark.parametrize("method", METHODS)
def test_random_networks_give_verified_plans_that_never_serve_less(method):
    rng, seen = random.Random(0), Counter()
    pairs = [f"{a}-{b}" for a in "abcde" for b in "abcde" if a < b]
    for seed in range(15):
        links = " ".join(f"{pair}:{rng.choice([0, 40, 300, 1500, 4000])}" for pair in rng.sample(pairs, 7))
        demands = " ".join(f"{pair}:{rng.choice([5, 120, 700])}" for pair in rng.sample(pairs, 6))
        line = {"launch_uw_per_ghz": rng.choice([10, 20, 45])}
        plan = planned(scenario_of(links, demands, rng.choice([7, 20, 40]), line, years=4), method, seed)
        served = [stage.figures["served_tbps"] for stage in plan.timeline]
        assert served == sorted(served)
        seen.update(plan.details["figures"])
    assert min(seen[key] for key in ("additions", "upgrades", "blocked_demands")) > 0
