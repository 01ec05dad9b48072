import csv
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from optimizer.files import read_document
from steadyflow.experiments.engine.run import perform
from steadyflow.experiments.sweep.grid import read_sweep
from tests.steadyflow.experiments.jobs import wait_for

EXAMPLES = Path(__file__).parents[4] / "examples"
POLICY = EXAMPLES / "least_loaded.py"
FLOWS = {
    "networks": {"source": "ring:4", "capacity_mbps": 400},
    "workload": {"kind": "flows", "requests": 10, "critical_ratio": 1},
}
SCENARIO = {
    "network": {"source": "ring:3", "capacity_mbps": 10},
    "events": [{"at": n, "add": {"id": n, "src": "n1", "dst": "n2", "mbps": 8}} for n in range(3)],
}
GREEDY = """
from optimizer.model import Allocation, Tunnel
from optimizer.paths import plain_path
from optimizer.policy import Policy

class Greedy(Policy):
    def admit(self, ledger, service, deadline):
        path = plain_path(ledger.network, service.src, service.dst)
        return [{service.id: Allocation((Tunnel(path, service.mbps),))}]
"""


def written(name, data):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(yaml.safe_dump(data, sort_keys=False))
    return name


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_a_grid_gives_a_tidy_table_intervals_and_paired_differences(steadyflow):
    grid = {
        "policies": ["mcfp", "scfp"],
        "parameters": {"network.capacity_mbps": [400, 9000]},
        "seeds": [3, 5],
    }
    status, found = steadyflow("sweep", written("grid.yaml", FLOWS | grid))
    rows = table(found["csv"])
    assert (status, len(rows)) == (0, 8)
    assert list(rows[0])[:5] == ["network", "network.capacity_mbps", "policy", "seed", "acceptance"]
    assert found["figures"]["network.capacity_mbps=9000/policy=scfp/acceptance"] == 1
    tight = [float(row["acceptance"]) for row in rows if list(row.values())[1:3] == ["400", "scfp"]]
    assert found["figures"]["network.capacity_mbps=400/policy=scfp/acceptance"] == pytest.approx(
        sum(tight) / 2
    )
    assert max(tight) < 1
    first = table("results/grid/summary.csv")[0]
    assert float(first["low"]) <= float(first["mean"]) <= float(first["high"])
    assert "Difference from mcfp" in Path(found["report"]).read_text()


def test_each_seed_draws_its_own_network_unless_that_has_one(steadyflow):
    sweep = read_sweep(
        read_document(written("s.yaml", FLOWS | {"networks": ["waxman:6", "waxman:6,seed=1"]}))
    )
    free, fixed = ([point.case.scenario(seed).network.links for seed in (0, 1)] for point in sweep.points)
    assert free[0] != free[1] == fixed[0] == fixed[1]


def test_the_chain_mix(steadyflow):
    sweep = {"networks": {"source": "ring:4", "cores": 64}, "workload": {"kind": "chains", "requests": 3}}
    _, found = steadyflow(
        "sweep", written("s.yaml", sweep | {"parameters": {"chains.power.server_w": [0, 99]}})
    )
    cheap, dear = table(found["csv"])
    assert (cheap["accepted"], dear["accepted"]) == ("3", "3")
    assert 0 < float(cheap["power_w"]) < float(dear["power_w"])


def test_a_planners_methods_with_synthetic_requests_for_each_seed(steadyflow):
    scenario = {"network": {"source": "ring:4", "cores": 64}, "chains": {"workload": {"requests": 2}}}
    sweep = {"scenarios": [scenario], "plan": "chains", "methods": ["default", "bcsp"], "seeds": 2}
    status, found = steadyflow("sweep", written("s.yaml", sweep))
    assert (status, len(rows := table(found["csv"]))) == (0, 4)
    scenario["chains"]["workload"]["seed"] = 1
    _, plan = steadyflow("plan", "chains", written("one.yaml", scenario), "--method", "bcsp", "--seed", 1)
    assert float(rows[3]["objective"]) == plan["objective"]


@pytest.mark.parametrize("installed", [False, True])
def test_a_researchers_policy_works_in_simulate_and_sweep(steadyflow, monkeypatch, installed):
    name = str(POLICY)
    if installed:  # what pip leaves in site-packages
        name, record = "mine", Path("site/my_policies-1.0.dist-info")
        record.mkdir(parents=True)
        shutil.copy(POLICY, "site/my_policies.py")
        (record / "METADATA").write_text("Metadata-Version: 2.1\nName: my-policies\nVersion: 1.0\n")
        (record / "entry_points.txt").write_text("[steadyflow.policies]\nmine = my_policies:LeastLoaded\n")
        monkeypatch.syspath_prepend(Path("site").absolute())
    _, simulated = steadyflow("simulate", written("ring.yaml", SCENARIO), "--policy", name)
    _, swept = steadyflow("sweep", written("s.yaml", {"scenarios": "ring.yaml", "policies": name}))
    assert simulated["accepted"] == swept["figures"][f"policy={name}/accepted"] == 2
    assert swept["figures"][f"policy={name}/mean_reserved_mbps"] == (8 + 24) / 2


def test_the_verifier_fails_a_cheating_policy_and_a_mended_one_runs_again(steadyflow):
    written("work/ring.yaml", SCENARIO)
    Path("work/mine.py").write_text(GREEDY)
    sweep = written("work/s.yaml", {"scenarios": "ring.yaml", "policies": ["mcfp", "mine.py"]})
    status, found = steadyflow("sweep", sweep)
    assert (status, found["runs"]) == (1, {"total": 2, "done": 1, "failed": 1, "reused": 0})
    assert "16 of 10" in found["failures"][0]["error"]
    shutil.copy(POLICY, "work/mine.py")
    assert steadyflow("sweep", sweep)[1]["runs"] == {"total": 2, "done": 2, "failed": 0, "reused": 1}


def test_results_are_not_reused_once_a_file_behind_them_changes(steadyflow):
    def network(mbps):
        written(
            "net.yaml", {"nodes": [{"name": "a"}, {"name": "b"}], "links": [link | {"capacity_mbps": mbps}]}
        )

    link = {"a": "a", "b": "b"}
    network(1)
    written("base.yaml", {"network": "net.yaml"})
    sweep = written("s.yaml", {"scenarios": "base.yaml", "workload": FLOWS["workload"], "policies": "mcfp"})
    assert steadyflow("sweep", sweep)[1]["figures"]["policy=mcfp/acceptance"] == 0
    assert steadyflow("sweep", sweep)[1]["runs"]["reused"] == 1
    [begun] = read_sweep(read_document(sweep)).runs()
    network(9000)
    assert "net.yaml has changed" in perform(begun.call).error
    assert steadyflow("sweep", sweep)[1]["figures"]["policy=mcfp/acceptance"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "reads version 1"),
        ({"polices": ["mcfp"]}, "did you mean 'policies'"),
        ({"policies": ["mcfp", "scpf"]}, "policies[1]: unknown policy 'scpf'"),
        ({"policies": []}, "policies"),
        ({"policies": "gone.py"}, "no policy file"),
        ({"networks": None}, "needs networks, scenarios or both"),
        ({"networks": ["ring:4", "sndlib/polsk"]}, "did you mean 'sndlib/polska'"),
        ({"networks": [4]}, "networks[0]: expected a name"),
        ({"scenarios": "gone.yaml"}, "no such file"),
        ({"workload": None}, "no events to play"),
        ({"workload": "flow"}, "did you mean 'flows'"),
        ({"methods": ["exact"]}, "methods need plan"),
        ({"workload": None, "plan": "chain"}, "did you mean 'chains'"),
        ({"workload": None, "plan": "chains", "methods": "best"}, "unknown method 'best'"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [1, -1]}, "seeds[1]"),
        ({"seeds": 10**6, "parameters": {"workload.requests": list(range(1, 20))}}, "at most"),
        ({"parameters": {"workload.request": [1]}}, "did you mean 'requests'"),
        ({"parameters": {"workload.critical_ratio": [0.5, 2]}}, "critical_ratio=2"),
        ({"parameters": {"network.source.x": [1]}}, "cannot set 'x'"),
        ({"parameters": {"requests": [1]}}, "unknown key 'requests'"),
        ({"parameters": {"time_limit_s": [-1]}}, "time_limit_s"),
        ({"parameters": {"seed": [1]}}, "list of its own"),
    ],
)
def test_bad_input_is_found_before_any_run(steadyflow, change, message):
    status, found = steadyflow("sweep", written("s.yaml", FLOWS | change))
    assert (status, found["error"][:6]) == (2, "s.yaml")
    assert message in found["error"]
    assert not Path("results").exists()


def test_the_example_sweep_runs():
    runs = list(read_sweep(read_document(EXAMPLES / "policies.yaml")).runs())
    assert len(runs) == 90
    assert perform(runs[0].call).rows[0]["requests"] == 80


def test_a_killed_sweep_leaves_no_worker_and_resumes(steadyflow):
    waiting = (
        "import os, time\n"
        "if os.path.exists('slow') and __import__('multiprocessing').parent_process():\n"
        "    open('worker', 'w').write(f'{os.getpid()}\\n')\n"
        "    time.sleep(600)\n"
    )
    Path("mine.py").write_text(POLICY.read_text() + waiting)
    Path("slow").touch()
    sweep = written("s.yaml", FLOWS | {"policies": [str(POLICY), "mine.py"]})
    command = [sys.executable, "-m", "steadyflow", "sweep", sweep, "--workers", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            wait_for(Path("worker").exists)
        finally:
            process.send_signal(signal.SIGKILL)
    wait_for(lambda: Path("worker").read_text().endswith("\n"))
    state = Path("/proc", Path("worker").read_text().strip(), "stat")

    def gone():
        try:
            return ") Z " in state.read_text()
        except OSError:
            return True

    wait_for(gone)
    assert steadyflow("sweep", sweep)[1]["runs"] == {"total": 2, "done": 2, "failed": 0, "reused": 1}
