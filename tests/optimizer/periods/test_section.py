import subprocess
import sys

import pytest

from optimizer.errors import InputError
from optimizer.files import load_scenario
from steadyflow.examples import example_path
from tests.optimizer.periods.cases import demand, network_data, scenario_of

RING = network_data("a-b b-c c-a", b=8)
F = {"id": "f", "cores": 1}
G = {"id": "g", "cores": 1}


def read(network=RING, **section):
    return scenario_of(network, **section).section("periods")


def test_the_eleven_sites_have_the_size_of_section_5_3():
    section = load_scenario(example_path("periods-epc")).section("periods")
    problem = section.problem
    assert (len(problem.servers), len(problem.routers), len(section.network.arcs)) == (11, 33, 120)
    assert {section.network.node(name).cores for name in problem.servers} == {64}
    assert section.network.link("Denver-r1", "Denver-server").capacity_mbps == 4000


@pytest.mark.parametrize(("name", "chains"), [("janos-us", 12), ("janos-us-ca", 18)])
def test_a_bare_network_gets_as_many_chains_as_in_the_thesis(name, chains):
    assert len(load_scenario(f"sndlib/{name}").section("periods").problem.chains) == chains


def test_generated_chains_keep_clear_of_bridges():
    problem = read("sndlib/abilene", epc={"chains": 12}).problem
    assert "ATLAM5" not in {end for demand in problem.demands for end in (demand.src, demand.dst)}


def test_epc_sizes_follow_section_5_1():
    epc = {"taps": ["a"], "ixps": ["c"], "messages": [[9e5, 3e5, 0, 6e5]], "messages_per_event": 1}
    problem = read(epc=epc).problem
    cores = {function.id: function.needs["cores"] for function in problem.functions}
    assert cores["epc1-hss"] == (4, 4, 4, 4)
    assert [cores[f"epc1-mme{n}"] for n in (1, 2, 3, 4)] == [
        (3.6, 2.4, 0, 0),
        (0, 0, 0, 2.4),
        (3.6, 0, 0, 0),
        (0, 0, 0, 2.4),
    ]
    mbps = {demand.id: demand.mbps[0] for demand in problem.demands}
    assert mbps["epc1-tap-sgw"] == pytest.approx(192 * 6 * 9e5 / 3600 * 8e-6)
    assert mbps["epc1-mme1-hss"] == pytest.approx(192 * 10 * 4.5e5 / 3600 * 8e-6)
    assert mbps["epc1-mme2-hss"] == 0


def test_what_is_given_for_one_node_or_link_lies_over_the_rest():
    problem = read(
        functions=[F],
        server={"idle_w": 10},
        cards={"power_w": 5},
        nodes={"b": {"server": {"max_w": 20}, "forwards": False}},
        links=[{"a": "b", "b": "a", "count": 2}],
    ).problem
    assert (problem.servers["b"].idle_w, problem.servers["b"].max_w, list(problem.routers)) == (
        10,
        20,
        ["a", "c"],
    )
    assert [(cards.count, cards.power_w) for cards in problem.cards] == [(2, 5), (4, 5), (4, 5)]


def test_a_chain_may_return_to_its_first_node():
    demands = [demand("back", "f", "a", 1), demand("out", "a", "f", 1)]
    problem = read(functions=[F], demands=demands, chains=[{"id": "w", "demands": ["back", "out"]}]).problem
    assert problem.chains[0].branches == (("out", "back"),)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"protecton": "none"}, "did you mean 'protection'"),
        ({"hours": []}, "periods.hours"),
        ({"hours": [12, 12]}, "periods.epc: messages must be given, with 2 numbers"),
        ({"utilisation": 0.9}, r"failure_utilisation \(0.85\) cannot be below"),
        ({"sites": ["z"]}, r"periods.sites\[0\]: unknown node 'z'"),
        ({"epc": {"taps": ["z"]}}, r"periods.epc.taps\[0\]: unknown node"),
        ({"epc": {"messages": [[1e12] * 4]}}, "limit of 5,000 MMEs"),
        ({"nodes": {"b": {"server": {"max_w": 5}}}}, r"periods.nodes.b.*max_w \(5\) is below idle_w"),
        ({"links": [{"a": "a", "b": "z"}]}, r"periods.links\[0\]: unknown node"),
        ({"functions": [F, F]}, r"functions\[1\]: the id 'f' is used twice"),
        ({"functions": [{"id": "a", "cores": 1}]}, "'a' is the name of a node"),
        ({"functions": [F | {"cores": [1, 2]}]}, "cores has 2 numbers, and there are 4 periods"),
        ({"functions": [F | {"cores": -1}]}, r"functions\[0\].cores"),
        ({"functions": [F | {"first": 3, "last": 2}]}, "first and last must be in order"),
        ({"demands": [demand("d", "a", "z", 1)]}, "unknown node or function 'z'"),
        ({"demands": [demand("d", "a", "b", 1e-5)]}, "mbps must be 0 or at least"),
        (
            {"functions": [F | {"last": 1}, G | {"first": 2}], "demands": [demand("d", "f", "g", 1)]},
            "never run in the same period",
        ),
        ({"chains": [{"id": "w", "demands": ["z"]}]}, r"chains\[0\]: unknown demand 'z'"),
        (
            {
                "functions": [F, G],
                "demands": [demand("ask", "f", "g", 1), demand("answer", "g", "f", 1)],
                "chains": [{"id": "w", "demands": ["ask", "answer"]}],
            },
            "loop through 'f'; list the branches",
        ),
        (
            {
                "demands": [demand("x", "a", "b", 1), demand("y", "a", "c", 1)],
                "chains": [{"id": "w", "branches": [["x", "y"]]}],
            },
            "'y' does not start where 'x' ends",
        ),
    ],
)
def test_bad_input_is_placed_and_explained(section, message):
    with pytest.raises(InputError, match=f"^day.yaml: .*{message}"):
        read(**section)


def test_reading_loads_no_solver():
    code = (
        "import sys, optimizer.periods.section, steadyflow.planners.periods; print('highspy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
