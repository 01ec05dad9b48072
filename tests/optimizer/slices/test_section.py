import subprocess
import sys

import pytest

from optimizer.errors import InputError
from optimizer.files import Document, load_scenario, read_scenario
from tests.optimizer.slices.cases import planned

DEMAND = {"id": "d1", "src": "Gdansk", "dst": "Krakow", "mbps": 5.05}


def scenario(network="sndlib/polska", **keys):
    return read_scenario(Document.from_data({"network": network, **keys}, "s.yaml"))


def test_a_bare_network_of_the_paper_is_its_instance():
    problem = load_scenario("sndlib/polska").section("slices")
    assert (problem.model, problem.datacenters, len(problem.demands)) == ("m2", ("Warsaw", "Poznan"), 66)
    assert sum(demand.mbps for demand in problem.demands) == pytest.approx(9943 * 0.05)
    assert (set(problem.capacity_mbps), problem.node_cores["Gdansk"]) == ({100}, 32)


def test_what_the_scenario_says_comes_before_the_paper():
    network = {"source": "sndlib/polska", "capacity_mbps": 40, "cores": 8}
    problem = scenario(network, demands={"scale": 0.01}, slices={"datacenters": []}).section("slices")
    assert (set(problem.capacity_mbps), set(problem.node_cores.values())) == ({40}, {8})
    assert sum(demand.mbps for demand in problem.demands) == pytest.approx(99.43)
    assert scenario(network, slices={"edge_cores": 0}).section("slices").node_cores["Gdansk"] == 0


def test_m1_merges_the_services():
    (service,) = scenario(slices={"model": "m1"}).section("slices").services
    assert (service.min_cores, service.max_cores, service.max_ms, service.min_ms) == (3, 22, 69, 1.5)


def test_slices_among_the_events_are_the_demands_where_none_are_listed():
    events = [
        {"at": 0, "add": {**DEMAND, "kind": "slice", "max_delay_ms": 9}},
        {"at": 0, "add": {**DEMAND, "id": "f"}},
    ]
    problem = scenario(events=events).section("slices")
    assert ([demand.id for demand in problem.demands], problem.thresholds_ms) == (["d1"], [9])


def test_a_network_without_any_cores_gets_datacenters_and_a_warning():
    read = scenario("sndlib/abilene")
    assert len(read.section("slices").datacenters) == 2
    assert "no datacenters are given" in read.warnings[-1]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"model": "m3"}, "slices.model"),
        ({"datacenters": ["Warsw"]}, r"slices.datacenters\[0\]: unknown node 'Warsw'; did you mean 'Warsaw'"),
        ({"demands": [DEMAND, DEMAND]}, r"slices.demands\[1\].id: demand 'd1' is listed twice"),
        ({"demands": [{**DEMAND, "dst": "Rome"}]}, r"slices.demands\[0\].dst: unknown node"),
        ({"demands": [{**DEMAND, "dst": "Gdansk"}]}, "src and dst are both"),
        ({"demands": [{**DEMAND, "mbps": 0}]}, r"slices.demands\[0\].mbps"),
        ({"demands": []}, "there are no demands to plan"),
        ({"edge_cores": -1}, "slices.edge_cores"),
        ({"edge_core": 1}, "did you mean 'edge_cores'"),
        (
            {"services": [{"min_cores": 2, "max_cores": 1, "min_ms": 0, "max_ms": 1}]},
            "minimum cannot be above",
        ),
    ],
)
def test_bad_input_is_named_with_its_place(section, message):
    with pytest.raises(InputError, match=f"^s.yaml: .*{message}"):
        planned(scenario(slices=section))


def test_reading_and_verifying_import_no_solver():
    code = (
        "import sys, optimizer.slices.section, steadyflow.planners.slices;"
        "sys.exit(bool({'highspy', 'numba', 'scipy'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
