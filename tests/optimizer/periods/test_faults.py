import pytest

from optimizer.planning import Budget, Infeasible, NoneFound
from steadyflow.planners import make_plan
from tests.optimizer.periods.cases import demand, network_data, planned, scenario_of

NETWORK = network_data("a-b:10:1 b-c:10:1 c-a:10:5 c-leaf x-y", b=8, c=8)


def functions(*cores, **more):
    return [{"id": f"f{number}", "cores": amount, **more} for number, amount in enumerate(cores)]


@pytest.mark.parametrize("method", ["default", "exact", "single-period"])
@pytest.mark.parametrize(
    ("section", "message"),
    [
        (
            {"functions": functions([1, 9])},
            "function 'f0' needs 9 cores in period 2, and no server has over 8",
        ),
        ({"functions": functions(7), "deviation": 0.2}, "'f0' needs 8.4 cores"),
        ({"functions": functions(1, resources={"gpu": 1})}, "'f0' needs 1 gpu"),
        ({"functions": functions(6, 6, 6)}, "need 18 cores in period 1, and all servers together have 16"),
        ({"functions": functions(5, 5, 5, 1)}, "cores cannot hold function 'f2'"),
        ({"demands": [demand("d", "a", "x", 1)]}, "demand 'd' must join a and x, and no path does"),
        ({"demands": [demand("d", "a", "leaf", 1)]}, "'d' cannot be protected: .* crosses c - leaf"),
        (
            {"functions": functions(1), "demands": [demand("d", "leaf", "f0", 1)]},
            "'f0' needs a server with two link-disjoint paths to leaf",
        ),
        ({"demands": [demand("d", "a", "b", [1, 6])]}, "'d' needs 6 Mbit/s in period 2, and no link of a"),
        (
            {"demands": [demand(f"d{n}", "a", "b", 4) for n in range(4)]},
            "'d2' cannot be carried beside the demands before it, because of the capacity of the links",
        ),
        (
            {"demands": [demand("d", "a", "b", 4)], "nodes": {"c": {"router": {"capacity_mbps": 7}}}},
            "'d' cannot be carried, because of the capacity of the routers",
        ),
        (
            {
                "demands": [demand("d", "a", "b", 4)],
                "chains": [{"id": "w", "demands": ["d"], "max_delay_ms": 5}],
            },
            "'d' cannot be carried, because of the delay bounds",
        ),
    ],
)
def test_an_infeasible_input_names_its_fault(method, section, message):
    with pytest.raises(Infeasible, match=f"^infeasible: .*{message}"):
        planned(NETWORK, method, hours=[1, 1], rounds=3, **section)


@pytest.mark.parametrize("method", ["default", "exact"])
def test_running_out_of_time_is_not_called_infeasible(method):
    scenario = scenario_of(NETWORK, demands=[demand("d", "a", "b", 1)])
    with pytest.raises(NoneFound, match=r"^none found in time, though a plan may exist: demand 'd'"):
        make_plan("periods", scenario, method, Budget(0))
