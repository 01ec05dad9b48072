import pytest

from optimizer.verify import Violation
from steadyflow.experiments import Report, Results, optical


def test_the_first_years_of_the_quick_runs_give_the_figures_and_the_charts(monkeypatch):
    monkeypatch.setattr(optical, "NETWORKS", ("polska",))
    runs = optical.runs(quick=True)
    rows = [
        [{**run.parameters, **row} for row in optical.planned(0, **run.parameters, years=2)] for run in runs
    ]
    results, report = Results(lambda: rows), Report("optical")
    optical.summarise(results, report)
    assert report.figures["violations"] == 0
    assert report.figures["ours_over_paper_served"] == pytest.approx(1)  # nothing is blocked yet
    assert report.figures["reroute_gain_pct"] == pytest.approx(0, abs=0.5)
    assert sum(hasattr(part, "png") for part in report.parts) == 4


def test_a_plan_that_fails_its_check_is_counted(monkeypatch):
    def refuse(plan):
        raise Violation("overlap")

    monkeypatch.setattr(optical.optical, "verify", refuse)
    (row,) = optical.planned(0, "polska", "approach-1", "min-lp", False, years=1)
    assert row["violations"] == 1
