import math
import random
from itertools import pairwise

import networkx as nx
import pytest

from optimizer.planning import Budget, NoneFound
from optimizer.slices.search import compiled, driver, moves
from optimizer.slices.search.routes import Router, find_route
from optimizer.slices.search.tables import Tables
from steadyflow.planners import make_plan
from tests.helpers import network_of
from tests.optimizer.slices.cases import brute_force, paper_scenario, planned, random_scenario


@pytest.fixture(scope="module")
def machine_code():
    return compiled.prepare()


def test_routes_are_the_cheapest_simple_paths_through_a_host_on_small_graphs():
    rng = random.Random(1)
    for graph in filter(nx.is_connected, nx.graph_atlas_g()[3:209]):
        network = network_of(" ".join(f"{a}-{b}" for a, b in graph.edges))
        router, named = Router.of(network), nx.Graph(link.key for link in network.links)
        router.arc_cost[:] = [rng.choice([1.0, 2.0, 9.0, 9.0, math.inf]) for _ in network.arcs]
        router.host_cost[:] = [rng.choice([0.0, 7.0, math.inf, math.inf]) for _ in network.nodes]

        def cost(path, network=network, router=router):
            links = sum(router.arc_cost[network.arc_index[arc]] for arc in pairwise(path))
            return links + min(router.host_cost[network.node_index[node]] for node in path)

        src, dst = rng.sample(list(named), 2)
        hops = find_route(router, network.node_index[src], network.node_index[dst])
        path = [src, *(network.arcs[arc][1] for arc in router.found[:hops])]
        assert len(set(path)) == len(path)
        assert (cost(path) if hops else math.inf) == min(map(cost, nx.all_simple_paths(named, src, dst)))


@pytest.mark.parametrize("seed", range(20, 28))
def test_the_search_alone_finds_the_optimum_of_tiny_m1_problems(seed):
    problem = random_scenario(seed, "m1").section("slices")
    solution = driver.search(problem, Budget(600), seed).solution
    assert (problem.score(solution).objective if solution else math.inf) == pytest.approx(
        brute_force(problem)
    )


def test_compiled_and_interpreted_kernels_take_the_same_course(machine_code):
    problem = paper_scenario("polska").section("slices")
    lists, arrays = Tables.of(problem, 3), compiled.as_arrays(Tables.of(problem, 3))
    assert moves.anneal(lists, 1500, 4.0, False) == machine_code(arrays, 1500, 4.0, False)
    assert lists.now.slices(problem) == arrays.now.slices(problem)
    assert lists.best.cost[0] == pytest.approx(problem.score(lists.best.slices(problem)).objective)


@pytest.mark.usefixtures("machine_code")
@pytest.mark.parametrize(
    ("name", "model", "target"),
    [
        ("polska", "m1", 1.05 * 506.38),
        ("nobel-us", "m2", 1.05 * 591.77),
        ("nobel-eu", "m1", 1.05 * 2117.69),
        ("germany50", "m2", 3600),
    ],
)
def test_a_fixed_amount_of_work_reaches_the_targets(name, model, target):
    plan = planned(paper_scenario(name, model=model, max_reroutes=60_000))
    assert plan.bound < plan.objective <= target


def test_a_seed_and_a_work_bound_fix_the_plan():
    first, again, other = (
        planned(paper_scenario("polska", max_reroutes=600), seed=seed) for seed in (1, 1, 2)
    )
    assert first.details == again.details != other.details


def test_an_interrupt_gives_the_best_plan_so_far():
    budget = Budget(1e6, lambda text: text.startswith("best") and budget.interrupt())
    plan = make_plan("slices", paper_scenario("nobel-eu"), "default", budget)
    assert budget.interrupted
    assert len(plan.details["slices"]) == 378


@pytest.mark.parametrize("method", ["default", "exact", "directNA", "reference"])
def test_no_time_is_not_called_infeasible(method):
    with pytest.raises(NoneFound, match="no plan was found in time, though one may exist"):
        make_plan("slices", paper_scenario("germany50"), method, Budget(0))


def test_without_a_writable_cache_a_child_compiles_elsewhere_and_ends_with_the_search(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(compiled, "_loaded", [])
    with compiled.Compiler() as compiler:
        assert compiler.poll(600) is None
        assert compiler.folder.is_dir()
        assert compiler.child.poll() is None
    assert compiler.child.poll() is not None
    assert not compiler.folder.exists()
