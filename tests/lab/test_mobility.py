"""A moving user keeps one service address, and loses no request."""

import json
import subprocess
import sys

from emulation.mobility import Journey
from optimizer.planfile import plan_to_data
from tests.optimizer.mobility.cases import planned, scenario_of, visiting


def test_each_slot_is_answered_by_its_data_centre_and_nothing_is_lost(tmp_path):
    """The users change attachment, data centre and both, and pass data centres that do not serve them."""
    tracks = visiting(1, v="aa") + visiting(u="abbca") + visiting(2, w="ddc")
    scenario = scenario_of(mbps=20, objective="delay", tracks=tracks, datacenter_capacity=2)
    plan = planned(scenario, "md")
    (tmp_path / "plan.json").write_text(json.dumps(plan_to_data(plan)))
    command = [sys.executable, "-m", "steadyflow", "lab", tmp_path / "plan.json", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    seen = {user: [] for user in "uvw"}
    for row in report["slots"]:
        seen[row["user"]].append(f"{row['attached']}>{''.join(row['answered_by'])}")
    assert seen == {"u": ["a>a", "b>a", "b>a", "c>c", "c>c"], "v": ["a>a", "a>a"], "w": ["a>c", "d>c", "b>a"]}
    assert {row["address"] for row in report["slots"]} == {"10.127.0.1"}
    assert (report["lost"], report["as_planned"]) == (0, True)
    assert all(row["sent"] for row in report["slots"])


def test_breaking_before_making_loses_requests(start_lab):
    plan = planned(scenario_of(mbps=20, tracks=visiting(u="bd")), "md")
    first, second = Journey(start_lab(plan.network), plan, slot_s=0.3, break_first=True).play()
    assert first["lost"] == 0 < second["lost"]
    assert list(second["answered_by"]) == ["c"]
