"""Least delay."""

from dataclasses import replace

import pytest

from optimizer.mobility.delay.literal import literal_homa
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


@pytest.mark.parametrize("seed", range(16))
def test_exact_and_default_are_brute_force(seed):
    scenario = random_scenario(seed, "delay")
    least = optimum(scenario.network, scenario.section("mobility").forecasts("delay")[0][1])
    exact, default = planned(scenario, "exact"), planned(scenario)
    assert (exact.objective, exact.bound, default.objective) == pytest.approx((least,) * 3)
    assert default.bound <= least + 1e-6
    for method in ("homa", "md", "mc", "tbr", "greedy"):
        assert planned(scenario, method).objective >= least - 1e-6


@pytest.mark.parametrize(("capacity", "link_mbps"), [("low", 1000), ("high", 1)])
def test_homa_is_algorithm_5(capacity, link_mbps):
    keys = {"flights": {"count": 6, "slots": 4}, "stations": {"count": 40, "range_km": 300}}
    scenario = europe(objective="delay", datacenter_capacity=capacity, reconfiguration_factor=0.37, **keys)
    links = tuple(link.model_copy(update={"capacity_mbps": link_mbps}) for link in scenario.network.links)
    scenario = replace(scenario, network=replace(scenario.network, links=links))
    problem = scenario.section("mobility").forecasts("delay")[0][1]
    total_ms, sequences = literal_homa(scenario.network, problem)
    plan = planned(scenario, "homa")
    assert plan.objective == pytest.approx(total_ms)
    assert [served_at(plan, user.id) for user in problem.users] == list(map("".join, sequences))


@pytest.mark.parametrize("sample", [600, 20])
def test_the_default_beats_homa_at_low_capacity(monkeypatch, sample):
    monkeypatch.setattr("optimizer.mobility.delay.priced._SAMPLE", sample)
    scenario = europe(objective="delay", datacenter_capacity="low", flights={"count": 30})
    exact, default, homa = (planned(scenario, method) for method in ("exact", "default", "homa"))
    assert exact.bound == pytest.approx(exact.objective)
    assert default.bound <= exact.objective + 1e-6
    assert default.objective <= (1.005 if sample > 30 else 1.02) * exact.objective
    assert default.objective < homa.objective


@pytest.mark.parametrize(
    ("method", "keys", "route"),
    [
        ("homa", {}, "aaccc"),
        ("md", {}, "aaccc"),
        ("greedy", {"reconfiguration_factor": 1.5}, "aaaaa"),
        ("homa", {"reconfiguration_factor": 1.5}, "ccccc"),
        ("mc", {}, "aaaaa"),
        ("tbr", {"threshold_ms": 12}, "aaccc"),
        ("tbr", {"threshold_ms": 20}, "aaaaa"),
    ],
)
def test_each_rule_on_one_trip(method, keys, route):
    scenario = scenario_of(tracks=visiting(u="abccc"), **{"reconfiguration_factor": 0.5, **keys})
    assert served_at(planned(scenario, method)) == route


def test_tbr_takes_the_farthest_within_its_threshold():
    scenario = scenario_of(tracks=visiting(u="ac"), datacenters=list("abc"), threshold_ms=15)
    assert served_at(planned(scenario, "tbr")) == "ab"


def test_too_little_capacity():
    scenario = scenario_of(objective="delay", tracks=visiting(u="a", v="a", w="a"), datacenter_capacity=1)
    with pytest.raises(Infeasible, match="capacity"):
        planned(scenario)
    with pytest.raises(NoneFound, match="'service' of 'w' at 0:00"):
        planned(scenario, "homa")


@pytest.mark.parametrize("method", ["default", "exact", "homa", "md"])
def test_a_user_cannot_move_between_islands(method):
    scenario = scenario_of("ab cd", objective="delay", tracks=visiting(u="bd"), satellite=False)
    with pytest.raises((Infeasible, NoneFound)):
        planned(scenario, method)
