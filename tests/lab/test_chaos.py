"""`steadyflow lab --chaos` as users run it: it passes the controller, and fails one that is sabotaged."""

import json
import signal
import subprocess
import sys

from emulation.chaos.judge import UNTOUCHED
from emulation.workspace import interfaces

STEADYFLOW = [sys.executable, "-m", "steadyflow"]
WITHOUT_METERS = """
from emulation import lab
from steadyflow.cli import main

describe = lab.describe
lab.describe = lambda network: {**describe(network), "meters": False}
main()
"""
ONE_LINK = {"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"a": "a", "b": "b", "capacity_mbps": 100}]}


def chaos(*arguments, program=STEADYFLOW):
    command = [*program, "lab", "--json", "--chaos", *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=600)
    return done.returncode, json.loads(done.stdout)


def test_a_short_run_finds_no_breach():
    """The seed draws no tight delay bound, whose short burst a starved machine would overrun."""
    status, report = chaos(216, "--seconds", 15)
    assert min(action.get("max_delay_ms", 400) for action in report["actions"]) >= 400
    assert (report["breaches"], report["error"], status) == ([], None, 0)
    done = {kind for kind, times in report["action_counts"].items() if times}
    assert done >= {"add", "resize", "remove", "flood", "overload", "cut", "kill_controller"}
    assert report["packets"]["sent"] > 5000
    assert report["packets"]["sent_blocked"] > 500
    assert report["packets"]["excused"] > 0


def test_without_meters_a_greedy_neighbour_causes_a_breach(tmp_path):
    scenario = tmp_path / "scenario.json"
    scenario.write_text(json.dumps({"version": 1, "network": ONE_LINK}))
    status, report = chaos(6, scenario, "--seconds", 1, program=[sys.executable, "-c", WITHOUT_METERS])
    (overload,) = (action for action in report["actions"] if action["action"] == "overload")
    losses = [breach for breach in report["breaches"] if breach["promise"] == UNTOUCHED.why]
    assert (status, report["scale"]) == (1, 0.05)
    assert losses
    for breach in losses:
        assert breach["service"] != overload["id"]
        assert breach["to_s"] > overload["at_s"]
        assert breach["numbers"]


def test_ctrl_c_ends_a_run_with_its_report_and_leaves_nothing():
    before = interfaces()
    command = [*STEADYFLOW, "lab", "--json", "--chaos", "1", "--seconds", "3600"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("add s3" in line for line in process.stderr)
        finally:
            process.send_signal(signal.SIGINT)
        report = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, report["interrupted"]) == (0, True)
    assert report["packets"]["sent"] > 0
    assert interfaces() == before
