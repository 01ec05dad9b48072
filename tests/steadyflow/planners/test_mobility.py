"""`steadyflow plan mobility` and `steadyflow train`, from a file to a ledger."""

import pytest

from optimizer.admission import Admission
from optimizer.files import load_scenario, read_document
from steadyflow.examples import example_path
from steadyflow.experiments import Report, Results
from steadyflow.experiments import mobility as experiment
from steadyflow.experiments.engine.run import Run, perform
from steadyflow.planners import verified_plan
from tests.optimizer.mobility.cases import planned


def test_the_example_is_planned_saved_and_drawn(run, tmp_path):
    data, _ = run("plan", "mobility", example_path("mobility"), "--save", "p.json", "--draw", "p.png")
    markers = [stage["markers"][0] for stage in data["timeline"]]
    assert [marker["attached"] for marker in markers] == ["Madrid", "Lyon", "Frankfurt", "Rome", "Stockholm"]
    assert [marker["served_by"] for marker in markers] == ["Madrid", *["Frankfurt"] * 3, "Stockholm"]
    assert {"delay_ms", "static_delay_ms"} <= data["timeline"][0]["figures"].keys()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert verified_plan(read_document("p.json")).objective == data["objective"]


def test_a_method_of_the_other_objective_is_refused(run):
    error = run("plan", "mobility", example_path("mobility"), "--method", "ubu", status=2)[0]["error"]
    assert "ubu plans for least cost; for least delay there are default, exact, homa" in error


def test_a_controller_can_follow_the_timeline():
    plan = planned(load_scenario(example_path("mobility-cost")), "tbt")
    admission = Admission(plan.network)
    for stage in plan.timeline:
        decision = admission.stage("p", stage)
        assert decision.refusal is None
        admission.commit(decision.steps)
        booked = sum(t.mbps * len(t.links) for b in stage.bookings for t in b.allocation.tunnels)
        assert admission.ledger.working_mbps.sum() == pytest.approx(booked)
    assert sum(stage.figures["cost"] for stage in plan.timeline) == pytest.approx(plan.objective)


def test_trained_weights_are_used(run, tmp_path):
    scenario = tmp_path / "s.yaml"
    scenario.write_text(example_path("mobility").read_text() + "  weights: w.json\n")
    assert (
        "w.json: no such file" in run("plan", "mobility", scenario, "--method", "figo", status=2)[0]["error"]
    )
    assert "overwrite" in run("train", scenario, "--save", scenario, status=2)[0]["error"]
    assert run("train", scenario, "--save", "w.json", "--steps", 200)[0]["steps"] == 200
    assert len(run("plan", "mobility", scenario, "--method", "figo")[0]["slots"]) == 5


def test_the_experiment_gives_its_figures(monkeypatch):
    small = [
        Run(
            experiment.least_cost, {"part": "cost", "flights": 20, "slots": 1, "weight": 0.5, "seconds": 1000}
        ),
        Run(experiment.least_delay, {"part": "delay", "flights": 6, "capacity": "low", "seconds": 1000}),
        Run(experiment.homa_speed, {"part": "speed", "flights": 1}),
    ]
    monkeypatch.setattr(experiment, "make_plan", lambda kind, scenario, *_: planned(scenario, "tbt"))
    rows = [[{**run.columns, **row} for row in perform(run.call).rows] for run in small]
    experiment.summarise(Results(lambda: rows), report := Report("t"))
    assert 0 <= report.figures["cost_gap_pct"] <= report.figures["ubu_gap_pct"]
    assert 0 <= report.figures["delay_gap_pct"] <= report.figures["homa_gap_pct"]
    assert report.figures["homa_equals_literal"] == 1
    assert "homa_speedup" in report.figures
