"""`check`, `topology` and `example`."""

import json
import subprocess
import sys

import pytest
from matplotlib.figure import Figure

from optimizer.files import load_network, load_scenario
from steadyflow.cli import main
from steadyflow.examples import example_description, example_names, example_path
from steadyflow.netplot import draw_network, layout
from tests.helpers import network_of


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["steadyflow", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return json.loads(printed.out) if "--json" in arguments else printed

    return run


@pytest.fixture
def kite(tmp_path):
    (tmp_path / "kite.csv").write_text("source,target,mbps\na,b,5\nb,c,5\nc,a,5\nc,$[red]^$,\n")
    return "kite.csv"


@pytest.mark.parametrize("name", example_names())
def test_every_example_is_valid_and_plays(run, tmp_path, name):
    assert example_description(name)
    (tmp_path / "saved.yaml").write_text(run("example", name).out, encoding="utf-8")
    checked = run("check", "saved.yaml", "--json")
    if checked["kind"] == "scenario":
        run("simulate", "saved.yaml", "--trace", "trace.jsonl")
        assert len((tmp_path / "trace.jsonl").read_text().splitlines()) == checked["events"]


def test_examples_are_listed_and_printed_as_json(run, tmp_path):
    assert [example["name"] for example in run("example", "--json")["examples"]] == example_names()
    (tmp_path / "saved.json").write_text(json.dumps(run("example", "triangle", "--json")))
    assert load_scenario("saved.json").events == load_scenario(example_path("triangle")).events
    assert "did you mean 'triangle'?" in run("example", "triangel", status=2).err


def test_topology_shows_weak_links_and_defaults(run, kite):
    printed = run("topology", kite)
    for part in ("4 nodes, 4 links", "1: $[red]^$ - c", "50.0% of node pairs"):
        assert part in printed.out
    assert "1 link without a speed: given a capacity of 5 Mbit/s" in printed.err


def test_topology_json_is_a_network(run, tmp_path):
    shown = run("topology", "sndlib/polska", "--capacity-mbps", "1 Gbps", "--json")
    assert shown["summary"]["protectable_share"] == 1
    expected = load_network("sndlib/polska", capacity_mbps=1000)
    (tmp_path / "whole.json").write_text(json.dumps(shown))
    assert (load_network("whole.json").network, load_network("whole.json").demands) == (
        expected.network,
        expected.demands,
    )
    (tmp_path / "s.json").write_text(json.dumps({"network": {key: shown[key] for key in ("nodes", "links")}}))
    assert run("topology", "s.json", "--json")["links"] == shown["links"]


def test_topology_draws_and_converts(run, kite, tmp_path):
    run("topology", kite, "--draw", "kite.PNG", "--out", "kite.graphml")
    assert (tmp_path / "kite.PNG").read_bytes().startswith(b"\x89PNG")
    assert load_network("kite.graphml").network == load_network(kite).network
    assert "the file being read" in run("topology", "kite.graphml", "--out", "kite.graphml", status=2).err
    assert "extension" in run("topology", kite, "--out", "a.yaml", "--draw", "a.doc", status=2).err
    assert not (tmp_path / "a.yaml").exists()


def test_nodes_without_coordinates_are_drawn_beside_their_neighbours():
    network = network_of("a-b b-c c-d d-e x-y")
    points = layout(network, {"a": (0, 0), "b": (0, 10), "c": (10, 10), "d": (10, 0)})
    assert len(set(points.values())) == 7
    assert points["e"] == pytest.approx((10, 0), abs=0.5)
    axes = Figure().subplots()
    assert draw_network(axes, network) == layout(network)
    assert len(axes.collections[0].get_segments()) == 5


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.yaml", "network: ring:3\nevents: []", "scenario"),
        ("a.yaml", "network: ring:3\napi_port: 8081", "settings"),
        ("a.csv", "source,target,capacity\na,b,5", "network"),
        ("a.csv", "src,dst,mbps\na,b,5", "demand"),
        ("a.csv", ",a,b\na,0,5\nb,5,0", "demand"),
    ],
)
def test_check_tells_what_a_file_is(run, tmp_path, name, content, kind):
    (tmp_path / name).write_text(content)
    assert run("check", name, "--json")["kind"] == kind


def test_check_verifies_a_saved_plan(run, tmp_path):
    (tmp_path / "s.yaml").write_text(
        "network: {source: 'ring:4', cores: 64}\n"
        "events: [{add: {id: x, kind: chain, src: n1, dst: n3, mbps: 1, functions: [NAT]}}]"
    )
    plan = run("plan", "chains", "s.yaml", "--json")
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    assert run("check", "plan.json", "--json")["kind"] == "plan"
    (tmp_path / "plan.json").write_text(json.dumps({**plan, "objective": plan["objective"] / 2}))
    assert "does not hold" in run("check", "plan.json", status=2).err


def test_check_refuses_in_one_line(run, tmp_path):
    (tmp_path / "a.yaml").write_text("network: ring:3\nlab: {flods: []}")
    printed = run("check", "a.yaml", status=2)
    assert printed.err == "error: a.yaml:2: lab.flods: unknown key 'flods'; did you mean 'floods'?\n"
    (tmp_path / "d.csv").write_text("src,dst,mbps\nn1,n9,5")
    assert (
        "d.csv:2: unknown node 'n9'"
        in run("check", "d.csv", "--network", "ring", "--json", status=2)["error"]
    )


def test_help_and_check_import_no_solver():
    script = """
import sys
from steadyflow.cli import build_app
for arguments in [["--help"], *(["check", path] for path in sys.argv[1:])]:
    build_app()(arguments, standalone_mode=False)
heavy = {"ortools", "highspy", "scipy", "matplotlib", "torch", "os_ken", "mininet"} & sys.modules.keys()
sys.exit(f"imported {heavy}" if heavy else 0)
"""
    paths = [str(example_path(name)) for name in example_names()]
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
