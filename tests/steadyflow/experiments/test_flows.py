from dataclasses import replace

from steadyflow.experiments import Report, Results, flows
from steadyflow.experiments.engine.run import perform


def test_every_part_runs_and_is_summarised():
    chosen = {(run.columns["part"], run.columns["scheme"]): run for run in flows.runs(quick=True)}
    rows = []
    for (part, scheme), run in chosen.items():
        if part == "online" or (scheme == "scfp" and part in ("key_ratio", "offline")):
            outcome = perform(replace(run, parameters={**run.parameters, "requests": 12}).call)
            assert outcome.error is None, outcome.traceback
            rows.append([{**run.columns, **row} for row in outcome.rows])
    report = Report("flows")
    flows.summarise(Results(lambda: rows), report)
    figures = report.figures
    assert figures["cfp_accepted_percent"] >= figures["scfp_accepted_percent"] > 0
    assert figures["scfp_best_effort_mbps"] > figures["scfp_best_effort_unshared_mbps"]
    assert figures["scfp_offline_accepted_percent"] == 0  # the last run's links are fully loaded
    assert "scfp_key_links_100_accepted_percent" in figures
    assert {part for part, _ in chosen} == {"online", "offline", *flows.SWEEPS}


def test_offline_the_heuristic_never_beats_the_optimum():
    exact, heuristic = (
        flows.offline(1, scheme, flows.NSFNET, 0.6, 20)["accepted_percent"]
        for scheme in ("scfp", "scfp-heuristic")
    )
    assert 0 < heuristic <= exact < 100
