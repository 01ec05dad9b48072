"""Packets through both engines, and through a wheel that is installed far from the checkout."""

import json
import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from emulation.system import network_namespace, run
from tests.lab.traffic import admit, measure, probe

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def ryu_folder(own_network, tmp_path_factory):
    """The copy that `./run test` has built, or else a new one."""
    folder = Path(sys.prefix) / "ryu"
    if not (folder / "ryu").is_dir():
        folder = tmp_path_factory.mktemp("ryu")
        with network_namespace(own_network):
            script, env = CHECKOUT / "scripts/install-ryu.sh", {**os.environ, "PYTHON": sys.executable}
            run("bash", script, "--target", folder, env=env, timeout_s=600)
    return folder


@pytest.mark.parametrize("engine", ["os-ken", "ryu"])
def test_each_engine_meters_splits_protects_and_restarts(start_lab, request, engine):
    if engine == "ryu":  # being installed is enough
        env = {"PYTHONPATH": str(request.getfixturevalue("ryu_folder")), "STEADYFLOW_ENGINE": ""}
    else:
        env = {"STEADYFLOW_ENGINE": engine}
    lab = start_lab("a-b b-c a-c", env=env)
    assert lab.api.health()["engine"] == engine
    video = admit(lab, "video", "a", "c", 3, 5001, guarantee="survivable")
    many = admit(lab, "many", "c", "a", 14, 5002, split=True)
    with lab.flood("a", "c", 15), probe(lab, video) as steady, probe(lab, many, 9, connections=509) as spread:
        lab.controller.restart()
    assert (steady.result.lost, spread.result.lost) == (0, 0)
    lab.cut("a", "c")
    lab.settle()
    assert measure(lab, video)[0].lost == 0
    assert "Traceback" not in lab.controller.log()


def test_a_wheel_runs_the_controller_simulate_and_the_lab(own_network, tmp_path, monkeypatch):
    source, home = tmp_path / "source", tmp_path / "env"
    for package in ("controller", "emulation", "optimizer", "steadyflow"):
        shutil.copytree(CHECKOUT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, source)
    python, steadyflow = home / "bin/python", home / "bin/steadyflow"
    with network_namespace(own_network):
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source, timeout_s=600)
    run(sys.executable, "-m", "venv", "--without-pip", home)
    # The libraries are borrowed. Python follows no .pth file there, so the checkout stays out of reach.
    (next(home.glob("lib/*/site-packages")) / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    run(
        python,
        "-m",
        "pip",
        "install",
        "--ignore-installed",
        "--no-deps",
        "--no-index",
        *tmp_path.glob("*.whl"),
    )
    shutil.rmtree(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    assert run(python, "-c", "import controller; print(controller.__file__)").startswith(str(home))
    assert (home / "bin/ryu-manager").exists()

    Path("failover.yaml").write_text(run(steadyflow, "example", "failover"))
    run(steadyflow, "simulate", "failover.yaml", "--trace", "trace.jsonl")
    assert [json.loads(line)["accepted"] for line in Path("trace.jsonl").read_text().splitlines()] == [
        True
    ] * 3
    report = json.loads(run(steadyflow, "lab", "failover.yaml", "--json"))
    assert [each["delivered"] > each["sent"] / 2 for each in report["services"]] == [True, True]
