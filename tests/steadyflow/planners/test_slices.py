"""`steadyflow plan slices`, from a file to a ledger."""

import json
import subprocess
import sys
from dataclasses import replace

import pytest

from optimizer.admission import Admission
from optimizer.chains.power import cores_in_use
from optimizer.errors import InputError
from optimizer.files import Document, read_document
from steadyflow.examples import example_path
from steadyflow.planners import verified_plan
from tests.helpers import admit, flow
from tests.optimizer.slices.cases import paper_scenario, planned, scenario_of


def test_the_example_is_planned_to_the_optimum_saved_and_drawn(tmp_path):
    command = [sys.executable, "-m", "steadyflow", "plan", "slices", example_path("slices"), "--json"]
    command += ["--save", "p.json", "--draw", "p.png"]
    data = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    assert data["objective"] == pytest.approx(data["bound"])
    assert [item["id"] for item in data["slices"]] == ["video", "replay", "robots", "cranes"]
    assert all([set(s) for s in item["services"]] == [{"node", "cores"}] * 3 for item in data["slices"])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    saved = read_document(tmp_path / "p.json")
    assert verified_plan(saved).objective == data["objective"]
    saved.data["slices"][0]["services"][2]["cores"] = 1
    with pytest.raises(InputError, match="the plan does not hold: the delay of video"):
        verified_plan(Document.from_data(saved.data))


@pytest.mark.parametrize("model", ["m1", "m2"])
def test_a_plan_is_reserved_in_the_ledger_or_refused_whole(model):
    plan = planned(paper_scenario("polska", model=model), "directMIN")
    (stage,), admission = plan.timeline, Admission(plan.network)
    admission.commit(admission.stage("p", stage).steps)
    assert admission.ledger.working_mbps.sum() == pytest.approx(plan.details["figures"]["link_mbps"])
    assert sum(cores_in_use(admission.ledger).values()) == pytest.approx(plan.details["figures"]["cores"])
    busy = Admission(plan.network)
    admit(busy, flow("other", *plan.details["slices"][0]["path"][:2], 99))
    assert busy.stage("p", stage).refusal.reason == "PLAN_DOES_NOT_FIT"
    small = replace(plan.network, nodes=tuple(n.model_copy(update={"cores": 32}) for n in plan.network.nodes))
    assert "cores" in Admission(small).stage("p", stage).refusal.detail


def test_what_a_controller_would_refuse_is_warned_of():
    scenario = scenario_of("a-b", "a>b:1 a>b:1", {"b": 16}, datacenters=["b"])
    planned(scenario)
    cores, packets = scenario.warnings
    assert "cores on b, which has 16" in cores
    assert "'d1' and 'd2' claim the same packets" in packets
