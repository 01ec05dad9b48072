"""Least cost."""

import pytest

from optimizer.mobility.cost.prices import migrations
from optimizer.planning import Infeasible, NoneFound
from tests.optimizer.mobility.cases import (
    europe,
    optimum,
    planned,
    random_scenario,
    scenario_of,
    served_at,
    visiting,
)

ONE = [{"name": "s", "mbps": 10, "vm_cost": 100}]


def test_the_worked_example_of_migrations():
    assert [migrations([1, 0, 0], [0, 1, 1]), migrations([0, 1, 1], [1, 0, 0])] == [1, 1]
    assert migrations([1, 0], [2, 1]) == migrations([2, 1], [0, 1]) == 0


@pytest.mark.parametrize("seed", range(10))
def test_exact_is_brute_force_and_no_method_beats_it(seed):
    scenario = random_scenario(seed, "cost")
    least = optimum(scenario.network, scenario.section("mobility").forecasts("cost")[0][1])
    exact = planned(scenario, "exact")
    assert (exact.objective, exact.bound) == pytest.approx((least, least), rel=1e-5)
    default = planned(scenario).objective
    assert least - 1e-6 <= default <= 1.05 * least
    for method in ("ubu", "tbt"):
        try:
            assert default <= planned(scenario, method).objective + 1e-6
        except NoneFound:
            assert scenario.network.links[0].capacity_mbps < 100


@pytest.mark.parametrize(
    ("pricing", "routing"), [("per-link", 2 * 83 + 60), ("per-bandwidth", 2 * (830 / 75 + 6))]
)
def test_two_users_share_a_link_and_a_vm(pricing, routing):
    scenario = scenario_of(tracks=visiting(u="b", v="b"), services=ONE, pricing=pricing, satellite=False)
    assert planned(scenario, "exact").objective == pytest.approx(100 + routing)
    assert planned(scenario, "baseline").objective == pytest.approx(200 + routing)


@pytest.mark.parametrize(
    ("method", "route", "moves"),
    [
        ("static", "aca", 2),
        ("tbt", "aca", 2),
        ("exact", "aaa", 0),
        ("ubu", "aaa", 0),
        ("baseline", "aaa", 0),
    ],
)
def test_looking_ahead_saves_migrations(method, route, moves):
    services = [{**ONE[0], "vm_cost": 150}]
    scenario = scenario_of(tracks=visiting(u="aca"), services=services, satellite=False, migration_weight=0.9)
    plan = planned(scenario, method)
    assert (served_at(plan), plan.details["figures"]["migrations"]) == (route, moves)
    assert sum(stage.figures["static_migrations"] for stage in plan.timeline) == 2


@pytest.mark.parametrize("method", ["default", "exact"])
def test_an_idle_vm_is_kept_where_a_migration_costs_more(method):
    services = [{**ONE[0], "max_delay_ms": 11}]
    plan = planned(scenario_of(tracks=visiting(u="ac"), services=services, migration_weight=5), method)
    assert (plan.details["figures"]["vm_cost"], plan.details["figures"]["migrations"]) == (300, 0)


def test_the_baseline_moves_only_for_the_delay_bound():
    services = [{**ONE[0], "max_delay_ms": 14}]
    assert served_at(planned(scenario_of(tracks=visiting(u="abcb"), services=services), "baseline")) == "aacc"


def test_the_default_on_long_flights():
    scenario = europe(flights={"count": 4, "slots": 4}, migration_weight=0.1)
    costs = {method: planned(scenario, method).objective for method in ("exact", "default", "ubu", "tbt")}
    assert costs["exact"] - 1e-6 <= costs["default"] <= min(1.02 * costs["exact"], costs["ubu"], costs["tbt"])


def test_what_cannot_be_served_is_named():
    with pytest.raises(Infeasible, match=r"'s' of 'u' at 0:30 cannot be served: its least delay is 13\.0 ms"):
        planned(scenario_of(tracks=visiting(u="ab"), services=[{**ONE[0], "max_delay_ms": 12}]))
    crowded = scenario_of(tracks=visiting(u="a"), datacenter_cores=4)
    with pytest.raises(Infeasible, match="cores"):
        planned(crowded)
    with pytest.raises(NoneFound, match="room for 'video' of 'u' at 0:00"):
        planned(crowded, "ubu")


@pytest.mark.parametrize("method", ["default", "exact", "static"])
def test_no_time_still_gives_a_plan(method):
    scenario = scenario_of(tracks=visiting(u="abc", v="dda"))
    assert planned(scenario, method, seconds=0).objective <= planned(scenario, "tbt").objective
