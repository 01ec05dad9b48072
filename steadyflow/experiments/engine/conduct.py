"""An experiment from its list of runs to its files: the one path under `reproduce` and `sweep`."""

import shlex
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from optimizer.errors import SteadyflowError
from steadyflow.experiments.engine.execution import execute, show_progress
from steadyflow.experiments.engine.page import print_report, ranges_text, settings_text, versions
from steadyflow.experiments.engine.pool import Pool
from steadyflow.experiments.engine.publishing import prepare_directory, write_report, write_table
from steadyflow.experiments.engine.report import Report
from steadyflow.experiments.engine.results import Results
from steadyflow.experiments.engine.run import Run
from steadyflow.experiments.engine.store import FailedRun, Store, Tally, open_store
from steadyflow.output import Output

_FAILURES_KEPT = 100
_FAILURES_PRINTED = 5


@dataclass(frozen=True)
class Experiment:
    """A `resumable` experiment keeps its runs in its directory, and does not repeat those that are done."""

    title: str
    runs: Iterable[Run]
    summarise: Callable[[Results, Report], None]
    resumable: bool = False
    facts: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Conclusion:
    """`failures` holds the first hundred; failures.csv has them all. `stopped` says why runs are left."""

    report: Report
    directory: Path
    tally: Tally
    reused: int
    failures: list[FailedRun]
    stopped: str | None

    @property
    def complete(self) -> bool:
        return self.tally.done == self.tally.total

    def describe(self) -> dict[str, Any]:
        counts = {name: count for name, count in asdict(self.tally).items() if name != "seconds"}
        return {
            "figures": self.report.figures,
            "runs": {**counts, "reused": self.reused},
            "failures": [{"run": failure.columns, "error": failure.error} for failure in self.failures],
            "stopped": self.stopped,
            "csv": str(self.directory / "results.csv"),
            "report": str(self.directory / "report.html"),
            "versions": versions(),
        }

    def show(self, output: Output) -> None:
        print_report(self.report, output)
        for failure in self.failures[:_FAILURES_PRINTED]:
            output.warn(f"run failed ({settings_text(failure.columns)}): {failure.error}")
        if not self.complete:
            output.warn(_shortfall(self.tally, self.stopped))
        earlier = f" ({self.reused} of them earlier)" if self.reused else ""
        output.say(f"{self.tally.done} of {self.tally.total} runs done{earlier}.")
        output.say(f"Report: {self.directory / 'report.html'}\nData:   {self.directory / 'results.csv'}")
        output.document(self.describe())


def conduct(experiment: Experiment, directory: Path, pool: Pool, fresh: bool = False) -> Conclusion:
    """Carry out the runs and write the files. After an interruption they hold what had finished."""
    with closing(pool):
        prepare_directory(directory)
        with open_store(directory / "runs.sqlite" if experiment.resumable else None) as store:
            store.enlist(experiment.runs, fresh)
            before = store.tally()
            command = shlex.join(["steadyflow", *sys.argv[1:]])
            facts = {"Command": command, **experiment.facts, **pool.describe()}
            stopped = _work(store, pool, before)
            pool.close()
            return _conclude(experiment, directory, store, facts, before.done, stopped)


def _work(store: Store, pool: Pool, before: Tally) -> str | None:
    try:
        with _interrupted_by_sigterm(), show_progress(before) as advance:
            execute(store, pool, advance)
    except KeyboardInterrupt:
        return "interrupted"
    except SteadyflowError as error:
        return str(error)
    return None


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """Batch systems end a job with SIGTERM: treat it as Ctrl-C."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _conclude(
    experiment: Experiment,
    directory: Path,
    store: Store,
    facts: dict[str, str],
    reused: int,
    stopped: str | None,
) -> Conclusion:
    tally, results, report = store.tally(), Results(store.finished), Report(experiment.title)
    write_table(directory / "results.csv", results.columns(), results)
    _write_failures(directory / "failures.csv", store)
    try:
        experiment.summarise(results, report)
    except Exception as error:
        if tally.done == tally.total:
            raise
        report.text(f"The rest of this report needs runs that are missing ({type(error).__name__}: {error}).")
    facts["Runs"] = f"{tally.done} of {tally.total}, which took {tally.seconds:,.1f} s in all"
    facts["Seeds"] = ranges_text(store.seeds())
    if tally.done < tally.total:
        facts["Incomplete"] = _shortfall(tally, stopped)
    failures = list(islice(store.failures(), _FAILURES_KEPT))
    write_report(directory, report, facts, failures)
    return Conclusion(report, directory, tally, reused, failures, stopped)


def _write_failures(path: Path, store: Store) -> None:
    if header := list(dict.fromkeys(name for failure in store.failures() for name in failure.columns)):
        rows = ({**failure.columns, "error": failure.error} for failure in store.failures())
        write_table(path, [*header, "error"], rows)
    else:
        path.unlink(missing_ok=True)


def _shortfall(tally: Tally, stopped: str | None) -> str:
    causes = [f"{tally.failed} failed (see failures.csv)"] if tally.failed else []
    if left := tally.total - tally.done - tally.failed:
        causes.append(f"{left} did not finish ({stopped})")
    return f"Of {tally.total} runs, {' and '.join(causes)}. The results leave them out."
