"""The commands where no lab can run, and the input that they refuse before they start one."""

import json
import os
import sys

import pytest

from emulation.api import Api
from emulation.lab import Lab
from emulation.system import CannotStart
from optimizer.errors import InputError
from steadyflow.cli import main


@pytest.fixture
def steadyflow(monkeypatch, capsys, tmp_path):
    """Runs the command as a user who is not root, and gives its status, its output and its errors."""
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.chdir(tmp_path)

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["steadyflow", *words])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return call


def test_the_demo_says_why_and_simulates(steadyflow):
    status, out, err = steadyflow("demo", "--json")
    result = json.loads(out)
    assert (status, result["mode"]) == (0, "simulation")
    assert f"because {result['why']}" in err
    assert [step["action"] for step in result["make_room"]["default"]["steps"]] == [
        "add",
        "add",
        "move",
        "add",
    ]
    assert min(result["make_room"]["shortest-path"]["loss"].values()) > 0.2
    assert (len(result["failover"]["protected"]), result["failover"]["unprotected"]) == (1, [])


def test_the_demo_simulates_too_where_the_lab_fails_to_come_up(steadyflow, monkeypatch):
    def fail(lab):
        raise CannotStart("the kernel has no HTB")

    for module in ("demo", "labrun"):
        monkeypatch.setattr(f"steadyflow.{module}.obstacle", lambda: None)
    monkeypatch.setattr("steadyflow.labrun.has_kernel_datapath", lambda: False)
    monkeypatch.setattr(Lab, "start", fail)
    status, out, _ = steadyflow("demo")
    assert status == 0
    assert "because the kernel has no HTB" in out


def test_the_lab_says_why_it_cannot_run(steadyflow):
    status, _, err = steadyflow("lab", "ring:3", "--hold")
    assert status == 1
    assert "Mininet needs" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["ring:3", "--info", "lab.json"], "needs --hold"),
        (["ring:3", "--hold", "--info", "missing/lab.json"], "cannot write a file there"),
        (["ring:3", "--policy", "mcpf"], "did you mean"),
        (["s.yaml", "--hold", "--info", "s.yaml"], "overwrite the file being read"),
        (["s.yaml", "--hold"], "s.yaml:2: lab.cut"),
    ],
)
def test_bad_input_is_refused_first(steadyflow, tmp_path, words, message):
    (tmp_path / "s.yaml").write_text("network: ring:3\nlab: {cut: scissors}\n")
    status, _, err = steadyflow("lab", *words)
    assert status == 2
    assert message in err.splitlines()[-1]


@pytest.mark.parametrize("url", ["", "ftp://localhost", "http://localhost:port", "http://local host"])
def test_the_client_refuses_what_is_no_url(url):
    with pytest.raises(InputError, match="not a URL"):
        Api(url)
