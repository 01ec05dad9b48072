"""GNPy's topology JSON."""

import json
from itertools import pairwise

import pytest

from optimizer.errors import InputError
from optimizer.files import load_network, load_scenario
from tests.optimizer.optical.cases import planned


def fibre(uid, length, units="km"):
    return {
        "uid": uid,
        "type": "Fiber",
        "params": {"length": length, "length_units": units, "loss_coef": 0.2},
    }


def site(uid, city, kind="Roadm"):
    return {
        "uid": uid,
        "type": kind,
        "metadata": {"location": {"city": city, "latitude": 50, "longitude": 8}},
    }


def topology():
    elements = [
        *(site("roadm A", "Århus"), site("roadm B", "Bonn"), site("trx A", "Århus", "Transceiver")),
        *(fibre("out 1", 60), fibre("out 2", 40_000, "m"), fibre("back", 99)),
        *({"uid": "amp", "type": "Edfa"}, {"uid": "splice", "type": "Fused"}),
    ]
    lines = [
        ["trx A", "roadm A", "amp", "out 1", "splice", "out 2", "roadm B", "back", "roadm A", "trx A"],
    ]
    connections = [{"from_node": a, "to_node": b} for line in lines for a, b in pairwise(line)]
    return {"elements": elements, "connections": connections}


def saved(tmp_path, data):
    (tmp_path / "net.json").write_text(json.dumps(data, indent=1))
    return tmp_path / "net.json"


@pytest.mark.parametrize("wrapped", [False, True])
def test_the_fibres_between_two_roadms_are_one_link_that_can_be_planned(tmp_path, wrapped):
    path = saved(tmp_path, {"gnpy-network-topology:topology": topology()} if wrapped else topology())
    network = load_network(path).network
    assert [(node.name, node.lon, node.lat) for node in network.nodes] == [("Århus", 8, 50), ("Bonn", 8, 50)]
    assert [(link.key, link.length_km) for link in network.links] == [(("Bonn", "Århus"), 100)]
    figures = planned(load_scenario(path)).details["figures"]
    assert figures["served_tbps"] == figures["offered_tbps"] > 1


def test_transceivers_on_a_bare_line_are_nodes_and_a_loose_fibre_is_named(tmp_path):
    elements = [
        site("x", "Bonn", "Transceiver"),
        site("y", "Bonn", "Transceiver"),
        fibre("f", 5),
        fibre("g", 5),
    ]
    connections = [{"from_node": "x", "to_node": "f"}, {"from_node": "f", "to_node": "y"}]
    found = load_network(saved(tmp_path, {"elements": elements, "connections": connections}))
    assert [link.key for link in found.network.links] == [("x", "y")]
    assert any("no ROADM feeds ('g')" in line for line in found.warnings)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d["elements"][3]["params"].pop("length"), r"elements\[3\].params.*length"),
        (lambda d: d["elements"][3]["params"].update(length=-1), r"elements\[3\].params.length"),
        (
            lambda d: d["elements"][3]["params"].update(length_units="mi"),
            r"elements\[3\].params.length_units",
        ),
        (lambda d: d["elements"][6].update(type="EDFA"), r"elements\[6\].type: .*did you mean 'Edfa'"),
        (lambda d: d["elements"].append(fibre("back", 1)), r"elements\[8\].uid: 'back' is listed twice"),
        (lambda d: d["connections"][2].update(to_node="out"), r"connections\[2\].to_node: unknown element"),
        (lambda d: d["connections"].pop(3), "'out 1' must lead to one element, not 0"),
        (lambda d: d["connections"][4].update(to_node="amp"), "'amp' is fed twice"),
        (lambda d: d.pop("connections"), "connections"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, spoil, message):
    data = topology()
    spoil(data)
    with pytest.raises(InputError, match=f"net.json.*{message}"):
        load_network(saved(tmp_path, data))
