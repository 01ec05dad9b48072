import pytest

from optimizer.files import Document, read_scenario
from optimizer.planning import Budget, Infeasible
from optimizer.slices import methods
from optimizer.slices.search.driver import Found, search
from tests.optimizer.slices.cases import brute_force, planned, scenario_of


@pytest.mark.parametrize(
    ("links", "demands", "section", "message"),
    [
        ("a-b c-d", "a>b:1 a>d:1", {}, "demand 'd2' has no path from a to d"),
        ("a-b b-c:4", "a>b:5 a>c:5", {}, "demand 'd2' has no path with 5 Mbit/s from a to c"),
        ("a-b b-c", "a>b:6 a>c:6", {}, "12 Mbit/s must leave a, whose links carry 10"),
        ("a-b", "a>b:1", {"edge_cores": 2, "model": "m1"}, "demand 'd1' needs 3 cores on one node"),
        ("a-b", "a>b:1 b>a:1", {"edge_cores": 2}, "at least 6 cores, and all nodes together have 4"),
        (
            "a-b b-c b-x",
            "a>c:1",
            {"edge_cores": 0, "datacenters": ["x"]},
            "demand 'd1' has no path without a loop",
        ),
        ("a-c b-c c-d d-e d-f", "a>e:6 b>f:6", {}, "need 120% of the capacity of c -> d$"),
        (
            "a-b a-c c-b",
            "a>b:6 a>b:6 a>b:6",
            {},
            r"cannot hold all demands together; the rest fit without 'd\d'$",
        ),
        ("a-b b-x", "a>b:1 a>b:1", {"edge_cores": 2, "datacenters": ["x"]}, r"the rest fit without 'd\d'$"),
    ],
)
def test_an_infeasible_input_names_what_is_at_fault(links, demands, section, message):
    with pytest.raises(Infeasible, match=message):
        planned(scenario_of(links, demands, **section))


def test_the_program_finds_a_start_where_the_search_has_none(monkeypatch):
    def only_from_a_start(problem, budget, seed, limits, start=None):
        return search(problem, budget, seed, limits, start) if start else Found(None, [1])

    monkeypatch.setattr(methods, "search", only_from_a_start)
    monkeypatch.setattr(methods, "TINY_COLUMNS", 0)
    problem = scenario_of("a-b a-c c-b", "a>b:6 a>b:6", edge_cores=32).section("slices")
    solution = methods.solve(problem, "default", Budget(600)).solution
    assert {chosen.path for chosen in solution} == {("a", "b"), ("a", "c", "b")}
    assert problem.score(solution).objective == pytest.approx(brute_force(problem))


def test_an_overloaded_network_is_told_without_using_up_the_time():
    scenario = read_scenario(Document.from_data({"network": "sndlib/nobel-eu", "demands": {"scale": 0.7}}))
    with pytest.raises(Infeasible, match=r"the demands need 1\d\d% of the capacity of"):
        planned(scenario)
