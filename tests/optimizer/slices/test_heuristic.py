import pytest

from optimizer.planning import NoneFound
from optimizer.slices.names import CONFIGURATIONS
from steadyflow.experiments.slices import TABLE_3
from tests.optimizer.slices.cases import paper_scenario, planned, scenario_of


def slices(scenario, method):
    return planned(scenario, method).details["slices"]


def hosts(item):
    return "".join(service["node"] for service in item["services"])


@pytest.mark.parametrize(("name", "model"), TABLE_3)
def test_the_reference_approach_lands_within_2_percent_of_table_3(name, model):
    plan = planned(paper_scenario(name, model=model), "reference")
    assert plan.objective == pytest.approx(TABLE_3[name, model][0], rel=0.02)


@pytest.mark.parametrize("model", ["m1", "m2"])
def test_every_configuration_is_far_better_than_the_reference_and_heuristic_takes_the_best(model):
    scenario = paper_scenario("polska", model=model)
    objectives = [planned(scenario, method).objective for method in CONFIGURATIONS]
    assert max(objectives) < TABLE_3["polska", model][0] / 3
    assert planned(scenario, "heuristic").objective == min(objectives)


def test_prefer_dc_breaks_ties_and_through_dc_goes_out_of_its_way():
    tie, far = (
        scenario_of(links, "a>b:1", datacenters=["x"]) for links in ("a-b a-c c-x x-b", "a-b a-c c-x x-d d-b")
    )
    paths = {
        m: ["".join(slices(s, m)[0]["path"]) for s in (tie, far)]
        for m in ("directNA", "preferDCNA", "throughDC")
    }
    assert paths == {"directNA": ["ab", "ab"], "preferDCNA": ["acxb", "ab"], "throughDC": ["acxb", "acxdb"]}


def test_sizing_decides_how_many_servers_wake_and_post_allocation_trims_or_adds_cores():
    scenario = scenario_of("a-b", "a>b:2 a>b:1", edge_cores=36, model="m1")
    for method, expected in (("directMIN", "aa"), ("directNA", "aa"), ("directMAX", "ab")):
        found = slices(scenario, method)
        assert "".join(map(hosts, found)) == expected
        assert [item["delay_ms"] for item in found] == pytest.approx([20, 20])


def test_post_allocation_serves_the_largest_demand_first_when_cores_run_out():
    small, large = slices(scenario_of("a-b", "a>b:1 a>b:2", {"a": 24}, model="m1"), "directMIN")
    assert large["delay_ms"] == pytest.approx(20)
    assert small["services"][0]["cores"] + large["services"][0]["cores"] == pytest.approx(24)


def test_a_server_that_is_on_is_preferred_to_an_earlier_one():
    assert (
        list(map(hosts, slices(scenario_of("a-b b-c", "b>c:2 a>c:1", edge_cores=64), "directMAX")))
        == ["bbb"] * 2
    )


def test_the_first_corrective_action_goes_through_a_datacenter():
    scenario = scenario_of("a-b a-c c-x x-d d-b", "a>b:1", datacenters=["x"], edge_cores=8)
    assert [hosts(slices(scenario, method)[0]) for method in ("directMIN", "directMAX")] == ["aaa", "xxx"]


def test_the_second_corrective_action_asks_for_fewer_cores():
    (item,) = slices(scenario_of("a-b", "a>b:1", edge_cores=8, model="m1"), "directMAX")
    assert item["services"] == [{"node": "a", "cores": 8}]


def test_a_demand_that_the_heuristic_cannot_place_is_named_without_a_claim_of_infeasibility():
    scenario = scenario_of("a-b a-c c-b", "a>b:1", {"c": 32})
    with pytest.raises(NoneFound, match="directMIN found no room for demand 'd1'"):
        planned(scenario, "directMIN")
    assert hosts(slices(scenario, "default")[0]) == "ccc"
