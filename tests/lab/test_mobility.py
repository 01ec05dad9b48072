"""A moving user keeps one service address, and loses no request."""

import json
import subprocess
import sys

from emulation.mobility import Journey
from optimizer.planfile import plan_to_data
from tests.optimizer.mobility.cases import planned, scenario_of, visiting


def test_each_slot_is_answered_by_its_data_centre_and_nothing_is_lost(tmp_path):
    """Two others take the nearest data centres, so `u` has to pass by one that does not serve it."""
    tracks = visiting(1, v="aa") + visiting(2, w="b") + visiting(u="aaaadc")
    scenario = scenario_of(mbps=20, tracks=tracks, datacenters=list("abc"), datacenter_capacity=1)
    plan = planned(scenario, "md")
    (tmp_path / "plan.json").write_text(json.dumps(plan_to_data(plan)))
    command = [sys.executable, "-m", "steadyflow", "lab", tmp_path / "plan.json", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    seen = {user: [] for user in "uvw"}
    for row in report["slots"]:
        seen[row["user"]].append(f"{row['attached']}>{''.join(row['answered_by'])}")
    assert seen == {"u": ["a>a", "a>b", "a>c", "a>a", "d>c", "c>c"], "v": ["a>a", "a>a"], "w": ["b>b"]}
    assert {row["address"] for row in report["slots"]} == {"10.127.0.1"}
    assert (report["lost"], report["as_planned"]) == (0, True)
    assert all(row["sent"] for row in report["slots"])


def test_breaking_before_making_loses_requests(start_lab):
    plan = planned(scenario_of(mbps=20, tracks=visiting(u="bd")), "md")
    first, second = Journey(start_lab(plan.network), plan, slot_s=0.3, break_first=True).play()
    assert first["lost"] == 0 < second["lost"]
    assert list(second["answered_by"]) == ["c"]
