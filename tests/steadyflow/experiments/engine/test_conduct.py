import csv
import re
import sqlite3
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from scipy import stats

from optimizer.errors import InputError, SteadyflowError
from steadyflow.experiments import Results, Run
from steadyflow.experiments.engine.catalogue import experiment_names, load_experiment
from steadyflow.experiments.engine.conduct import Experiment, conduct
from steadyflow.experiments.engine.pool import LocalPool
from steadyflow.experiments.engine.store import open_store
from tests.steadyflow.experiments.jobs import InlinePool, draw, misbehave


def experiment(runs):
    return Experiment(
        "Title", runs, lambda results, report: report.figure("mean", results.mean("value")), True
    )


def draws(count, **more):
    return experiment(Run(draw, seed=seed, **more) for seed in range(count))


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_failed_and_crashed_runs_lose_no_others(tmp_path, capfd):
    ways = ["fine", "raise", "crash", "exit", "input", "also fine"]
    found = conduct(experiment([Run(misbehave, {"how": how}) for how in ways]), tmp_path, LocalPool(2))
    assert [row["how"] for row in table(tmp_path / "results.csv")] == ["fine", "also fine"]
    errors = {row["how"]: row["error"] for row in table(tmp_path / "failures.csv")}
    assert errors == {
        "raise": "ZeroDivisionError: division by zero",
        "crash": "its worker process died (signal: Killed)",
        "exit": "SystemExit: 3",
        "input": "no such node",
    }
    assert not found.complete
    assert "4 failed" in (tmp_path / "report.html").read_text()
    assert capfd.readouterr().out == ""


def test_an_interrupted_experiment_resumes_to_the_same_result(tmp_path):
    conduct(draws(10), tmp_path / "whole", InlinePool())
    cut = conduct(draws(10), tmp_path / "cut", InlinePool(interrupt_after=4))
    assert (cut.stopped, len(table(tmp_path / "cut" / "results.csv"))) == ("interrupted", 4)
    pool = InlinePool()
    resumed = conduct(draws(10), tmp_path / "cut", pool)
    assert (resumed.complete, resumed.reused, pool.performed) == (True, 4, 6)
    assert table(tmp_path / "cut" / "results.csv") == table(tmp_path / "whole" / "results.csv")


def test_only_the_same_run_of_the_same_code_is_reused(tmp_path):
    assert conduct(draws(4), tmp_path, InlinePool()).reused == 0
    assert conduct(draws(2), tmp_path, InlinePool()).tally.total == 2
    assert conduct(draws(6), tmp_path, InlinePool()).reused == 4
    assert conduct(draws(6, stamp="edited"), tmp_path, InlinePool()).reused == 0
    assert conduct(draws(6), tmp_path, InlinePool(), fresh=True).reused == 0


def test_a_failed_run_is_tried_again(tmp_path):
    failing, pool = experiment([Run(misbehave, {"how": "raise"})]), InlinePool()
    conduct(failing, tmp_path, pool)
    conduct(failing, tmp_path, pool)
    assert pool.performed == 2
    conduct(draws(1), tmp_path, pool)
    assert not (tmp_path / "failures.csv").exists()


def test_a_timed_run_has_no_neighbours(tmp_path):
    class Watching(InlinePool):
        def collect(self):
            together.append([timed[key] for key, _ in self.waiting])
            return super().collect()

    runs = [Run(draw, seed=seed, timed=seed % 2 == 0) for seed in range(8)]
    timed, together = {run.key: run.timed for run in runs}, []
    conduct(experiment(runs), tmp_path, Watching())
    assert together[0] == [False] * 3
    assert [group for group in together if any(group)] == [[True]] * 4


def test_memory_does_not_grow_with_the_number_of_runs(tmp_path):
    def peak_bytes(count):
        tracemalloc.start()
        try:
            conduct(draws(count, labels={"text": "x" * 2000}), tmp_path / str(count), InlinePool())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    conduct(draws(2), tmp_path, InlinePool())  # so that imports are not counted
    assert peak_bytes(900) - peak_bytes(450) < 450 * 200


def test_a_store_in_use_or_of_another_kind_is_refused_and_kept(tmp_path):
    path = tmp_path / "runs.sqlite"
    with open_store(path), pytest.raises(SteadyflowError, match="another sweep"):
        conduct(draws(1), tmp_path, InlinePool())
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 7")
    with pytest.raises(InputError, match="format 7"):
        conduct(draws(1), tmp_path, InlinePool())
    path.write_text("something else entirely")
    with pytest.raises(SteadyflowError, match="not a database"):
        conduct(draws(1), tmp_path, InlinePool())
    assert path.read_text() == "something else entirely"


def test_intervals_are_students_and_count_each_run_once():
    values = np.array([1.0, 4, 2, 8])
    results = Results(lambda: ([{"value": value - 1}, {"value": value + 1}, {}] for value in values))
    estimate = results.estimates("value")[()]
    low, high = stats.t.interval(0.95, 3, values.mean(), stats.sem(values))
    assert (estimate.mean, estimate.half_width, estimate.count) == pytest.approx((3.75, (high - low) / 2, 4))
    assert str(estimate) == "3.8 ± 4.9"


def test_the_report_stands_alone_and_keeps_text_as_text(tmp_path):
    def summarise(results, report):
        report.summary(name, results, ["name"], ["value"])
        report.bars(name, results, "name", "value", "name")
        report.figure("absent", results.mean("absent"))

    name = r"=<script>$\bad{$</script>"
    runs = [Run(draw, seed=seed, labels={"name": name}) for seed in (0, 1, 2, 7)]
    assert conduct(Experiment(name, runs, summarise), tmp_path, InlinePool()).report.figures == {}
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert all(text in page for text in ("&lt;script&gt;", " ± ", "0 to 2, 7", f"numpy {np.__version__}"))
    assert table(tmp_path / "results.csv")[0]["name"] == f"'{name}"


def test_every_experiment_lists_distinct_runs():
    assert "flexibility" in experiment_names()
    for name in experiment_names():
        keys = [run.key for run in load_experiment(name, quick=True).runs]
        assert len(keys) == len(set(keys)) > 0
    with pytest.raises(InputError, match="did you mean 'flexibility'"):
        load_experiment("flexibilty", quick=True)
