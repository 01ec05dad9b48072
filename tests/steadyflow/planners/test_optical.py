"""`steadyflow plan optical` and `steadyflow lightpaths`, from a file to a network."""

import json

import pytest

from optimizer.files import load_network
from steadyflow.examples import example_path


def test_the_example_is_planned_saved_drawn_and_turned_into_a_network(run, tmp_path):
    data, text = run("plan", "optical", example_path("optical"), "--save", "p.json", "--draw", "p.png")
    assert "NO_SPECTRUM" in text
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert [stage["label"] for stage in data["timeline"]] == [f"year {year}" for year in range(1, 7)]
    assert data["timeline"][-1]["figures"]["served_tbps"] == data["objective"] <= data["bound"]
    assert max(share for _, _, share in data["timeline"][-1]["link_use"]) > 0.9

    printed, _ = run("lightpaths", "p.json", "--year", 2, "--out", "year.yaml")
    network = load_network("year.yaml").network
    assert len(printed["links"]) == len(network.links) == 8
    assert (
        sum(link.capacity_mbps for link in network.links)
        == data["years"][1]["figures"]["capacity_tbps"] * 1e6
    )
    assert network.fail_together
    assert run("lightpaths", "p.json")[0]["name"].endswith("year 6")
    assert "p.json: there is no year 0" in run("lightpaths", "p.json", "--year", 0, status=2)[1]
    assert (
        "would overwrite the file being read" in run("lightpaths", "p.json", "--out", "p.json", status=2)[1]
    )

    saved = json.loads((tmp_path / "p.json").read_text())
    saved["lightpaths"]["lp1"]["first_slot"] = 99
    (tmp_path / "p.json").write_text(json.dumps(saved))
    assert "the plan does not hold: lp1" in run("lightpaths", "p.json", status=2)[1]


def test_a_network_alone_is_enough(run):
    data, text = run("plan", "optical", "ring:4", "--method", "approach-3")
    assert "traffic is synthetic" in text
    assert len(data["years"]) == 10
    assert data["objective"] == pytest.approx(data["figures"]["offered_tbps"])
