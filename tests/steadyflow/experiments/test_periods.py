from steadyflow.experiments import Report, Results, periods


def test_the_runs_give_the_headline_figures(monkeypatch):
    monkeypatch.setitem(periods.LARGER, "39 sites", "ring:3")
    rows, report = [], Report("periods")
    for run in periods.runs(quick=True):
        # With no time at all, the heuristic plans each period greedily.
        brief = {"rounds": 5, "seconds": 600 if run.parameters["method"] == "default" else 0}
        rows.append([run.columns | periods.planned(run.seed, **run.parameters | brief)])
    periods.summarise(Results(lambda: rows), report)
    figures = report.figures
    assert figures["large_shared_verified"] == 1
    assert figures["shared_over_dedicated_thin_links"] <= figures["shared_over_dedicated"] == 1
    assert figures["ours_over_single_period"] == max(
        figures[f"ours_over_single_period_{kind}"] for kind in periods.PROTECTIONS
    )


def test_a_large_run_without_a_plan_counts_as_not_verified():
    run, report = next(iter(periods.runs(quick=True))), Report("periods")
    row = run.columns | periods.planned(0, **run.parameters | {"seconds": 0})
    periods.summarise(Results(lambda: [[row]]), report)
    assert report.figures == {"large_shared_verified": 0}
