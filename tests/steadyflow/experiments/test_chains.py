from steadyflow.experiments import Report, Results, Run, chains
from steadyflow.experiments.engine.run import perform


def test_a_small_run_of_every_part_gives_figures_for_every_method(monkeypatch):
    monkeypatch.setattr(chains, "LOADS", (10, 20))
    runs = [
        Run(chains.few_requests, {"requests": 10}, 0),
        Run(chains.saturation, {}, 0),
        Run(chains.tolerance, {"requests": 10, "bound_ms": 15}, 0),
        Run(chains.holu_variants, {}, 0),
    ]
    rows = [[{**run.parameters, **row} for row in perform(run.call).rows] for run in runs]
    report = Report("chains")
    chains.summarise(Results(lambda: rows), report)
    assert report.figures["exact_above_optimum_pct_10"] == 0
    for policy in chains.POLICIES:
        assert report.figures[f"{policy}_above_optimum_pct_10"] >= 0
        assert report.figures[f"{policy}_accepted_500"] <= report.figures["cores_allow_500"] == 20
        assert 0 < report.figures[f"{policy}_accepted_pct_at_15_ms"] <= 100
