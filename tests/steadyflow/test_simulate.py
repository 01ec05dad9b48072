"""`steadyflow simulate` and its trace."""

import json
import subprocess
import sys

import pytest

SCENARIO = """
version: 1
network:
  nodes: [{name: a}, {name: b, cores: 16}, {name: c}]
  links:
    - {a: a, b: b, capacity_mbps: 20, delay_ms: 1}
    - {a: b, b: c, capacity_mbps: 20}
    - {a: a, b: c, capacity_mbps: 20}
events:
  - {at: 0, add: {id: video, kind: flow, src: a, dst: c, mbps: 8, guarantee: survivable}}
  - {at: 1, add: {id: web, kind: chain, src: a, dst: c, mbps: 1, functions: [NAT, FW], max_delay_ms: 100}}
  - {at: 1, add: {id: huge, src: a, dst: c, mbps: 30}}
  - {at: 2, fail: [a, c]}
  - {at: 4, restore: [a, c]}
  - {at: 5, resize: {id: video, mbps: 10}}
  - {at: 6, remove: huge}
  - {at: 6, remove: video}
"""


def simulate(tmp_path, *arguments):
    (tmp_path / "s.yaml").write_text(SCENARIO)
    command = [sys.executable, "-m", "steadyflow", "simulate", "s.yaml", "--json", *arguments]
    return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)


def test_the_trace_tells_what_each_event_did(tmp_path):
    summary = json.loads(simulate(tmp_path, "--trace", "t.jsonl").stdout)
    assert (summary["accepted"], summary["reasons"]) == (2, {"NO_CAPACITY": 1})
    video, web, huge, fail, restore, resize, nothing, remove = map(json.loads, (tmp_path / "t.jsonl").open())
    direct, around = ([{"path": list(path), "mbps": 8}] for path in ("ac", "abc"))
    assert (video["steps"], video["migration_cost"], video["power_w"]) == ([{"video": direct}], 8, 0)
    assert video["failures"] == [{"link": ["a", "c"], "services": {"video": around}}]
    assert web["steps"][-1]["web"][0]["functions"] == [{"name": "NAT", "hop": 1}, {"name": "FW", "hop": 1}]
    assert web["power_w"] > 0
    assert (huge["accepted"], huge["steps"], bool(huge["bottleneck"])) == (False, [], True)
    assert (fail["steps"][-1]["video"], list(fail["degraded"])) == (around, ["video"])
    assert (restore["steps"][-1]["video"], restore["degraded"]) == (direct, {})
    assert resize["steps"][-1]["video"][0]["mbps"] == 10
    assert (nothing["steps"], list(remove["steps"][-1])) == ([], ["web"])


def test_shortest_path_accepts_all_and_overloads(tmp_path):
    (tmp_path / "over.yaml").write_text(SCENARIO.split("  - {at: 2")[0])
    command = [
        sys.executable,
        "-m",
        "steadyflow",
        "simulate",
        "over.yaml",
        "--json",
        "--policy",
        "shortest-path",
    ]
    summary = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    assert (summary["refused"], summary["overloaded"]) == (0, [["a", "c"]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--policy", "mcpf"), "did you mean 'mcfp'?"),
        (("--trace", "s.yaml"), "would overwrite the file being read"),
        (("--trace", "no/such/folder"), "cannot write a file there"),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, arguments, message):
    done = simulate(tmp_path, *arguments)
    assert (done.returncode, done.stderr.count("\n"), message in done.stderr) == (2, 1, True)
    assert (tmp_path / "s.yaml").read_text() == SCENARIO
