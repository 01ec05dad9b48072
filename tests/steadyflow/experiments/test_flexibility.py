"""`steadyflow flexibility` and `steadyflow reproduce flexibility`."""

from pathlib import Path

import pytest
import yaml

from optimizer.flexibility.simulation import simulate
from steadyflow.experiments import Run, flexibility

PAPER = ["flexibility", "--durations", "lomax:10,2.25", "--action-times", "uniform:0,28"]


def test_alpha_and_beta_need_no_rates(steadyflow):
    status, found = steadyflow(*PAPER, "--max-flexibility", 0.7)
    assert (status, round(found["alpha"], 4), round(found["beta"], 4)) == (0, 0.4054, 0.2319)
    assert "costs" not in found
    assert not list(Path().iterdir())


def test_costs_by_the_model_the_printed_formulas_and_simulation(steadyflow):
    rates = ["--readiness-cost", "-30,-28,...", "--proaction-cost", "0,1", "--within", "14,7"]
    more = ["--printed", "--simulate", "--demands", 50_000, "--out", "here"]
    _, found = steadyflow(*PAPER, "--max-flexibility", 0.7, *rates, *more)
    assert found["costs"]["readiness"] == pytest.approx(-30 + 2 * found["mean_state_delay"])
    assert found["costs"]["proaction"] == pytest.approx(0.595, abs=1e-3)
    assert found["printed"]["costs"]["proaction"] == pytest.approx(1.174, abs=1e-3)
    assert found["flexibility"] == [{"seconds": 14, "cost": 7, "share": pytest.approx(0.175, abs=1e-4)}]
    assert (found["profitable"], found["tests"]["proaction"]["holds"]) == (True, True)
    simulated = found["simulation"]
    assert simulated["interrupting"]["costs"] == pytest.approx(found["costs"], rel=0.03)
    assert simulated["persistent"]["proaction_share"] > 0.7
    assert len(list(Path("here/plots").iterdir())) == 3


@pytest.mark.parametrize("more", [["--max-flexibility", 0], ["--action-times", "constant:0"]])
def test_extremes_still_give_json(steadyflow, more):
    status, found = steadyflow(*PAPER, *more, "--readiness-cost", "-2,1,...", "--simulate", "--demands", 1000)
    assert (status, found["costs"]["total"]) == (0, None if found["ready_share"] == 0 else -2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--durations", "lomax:10,1"], "--durations: lomax:10,1: this distribution has no mean"),
        (["--durations", "constant:0"], "must last some time"),
        (["--max-flexibility", 70], "--max-flexibility is a probability"),
        (["--max-flexibility", "nan"], "--max-flexibility is a probability"),
        (["--reaction-times", "constant:1"], "--reaction-times is one part"),
        (["--proaction-cost", "3"], "expected FIXED,PER_SECOND"),
        (["--reaction-cost", "-1,0"], "--reaction-cost must lie between 0"),
        (["--readiness-cost", "1,nan"], "--readiness-cost: expected"),
        (["--readiness-cost", "1,..."], "--readiness-cost: expected"),
        (["--within", "-1"], "cannot be negative"),
        (["--revenue", 1], "--revenue needs files of records"),
        (["log"], "--action-times does not go with files of records"),
    ],
)
def test_bad_input(steadyflow, arguments, message):
    status, found = steadyflow(*PAPER, *arguments)
    assert status == 2
    assert message in found["error"]


def test_recorded_policies_are_ranked_by_total_cost(steadyflow):
    # On a line nothing can be protected, so `scfp` refuses all that `mcfp` accepts.
    links = [{"a": "a", "b": "b", "capacity_mbps": 100}]
    events = [{"at": n, "add": {"id": n, "src": "a", "dst": "b", "mbps": 1}} for n in range(12)]
    Path("line.yaml").write_text(
        yaml.safe_dump(
            {"network": {"nodes": [{"name": "a"}, {"name": "b"}], "links": links}, "events": events}
        )
    )
    for policy in ("scfp", "mcfp"):
        assert steadyflow("simulate", "line.yaml", "--policy", policy, "--records", "log")[0] == 0

    _, found = steadyflow("flexibility", "log")
    assert [(one["policy"], one["max_flexibility"]) for one in found["policies"]] == [
        ("mcfp", 1),
        ("scfp", 0),
    ]
    assert "Flexibility against the time limit" in Path(found["report"]).read_text()
    assert "mcfp,seconds" in Path("results/policies/curves.csv").read_text()
    _, found = steadyflow("flexibility", "log", "--revenue", 1, "--bandwidth-cost", 3)
    assert [(one["policy"], one["costs"]["total"]) for one in found["policies"]] == [
        ("scfp", 0),
        ("mcfp", pytest.approx(12)),
    ]


def test_the_papers_example_on_a_few_runs(steadyflow, monkeypatch):
    def runs(quick):
        sizes = flexibility.PAPER_POPULATION, max(flexibility.PAPER_FLEXIBILITY)
        return [Run(flexibility.adapt, {"population": n, "mean_flows": 2.0, "searches": 1}, 1) for n in sizes]

    monkeypatch.setattr(flexibility, "runs", runs)
    monkeypatch.setattr(flexibility, "CORES", range(1, 5))
    monkeypatch.setattr(flexibility, "simulate", lambda system, persists: simulate(system, persists, 20_000))
    status, found = steadyflow("reproduce", "flexibility", "--quick")
    figures = found["figures"]
    assert (status, figures["max_flexibility_1750"]) == (0, 1)
    assert (
        figures["solver_busy_model"] < figures["solver_busy_persistent"] < 1 < figures["solver_busy_printed"]
    )
    assert figures["best_cores"] >= figures["best_cores_printed"] > 1
    assert steadyflow("reproduce", "flexibility", "--quick")[1]["runs"]["reused"] == 0
