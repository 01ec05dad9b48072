from steadyflow.experiments import Report, Results, slices
from steadyflow.experiments.engine.run import perform


def test_the_quick_runs_of_one_network_give_figures_beside_the_papers():
    runs = [run for run in slices.runs(quick=True) if {"polska", "m2"} <= set(run.parameters.values())]
    rows = [[{**run.parameters, **row} for row in perform(run.call).rows] for run in runs]
    report = Report("slices")
    slices.summarise(Results(lambda: rows), report)
    figures = report.figures
    assert figures["polska_m2_default"] < figures["polska_m2_heuristic"] < figures["polska_m2_reference"]
    assert figures["default_over_cplex_worst"] == figures["polska_m2_default"] / 479.12 < 1.05
    assert figures["reference_worst_error"] < 0.02
