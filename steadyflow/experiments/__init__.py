"""The papers' experiments: each module here is one NAME of `steadyflow reproduce`.

A module has a docstring, whose first line is the report's title, and two functions:

    def runs(quick: bool) -> Iterable[Run]: ...
    def summarise(results: Results, report: Report) -> None: ...

`engine` is the machinery that they share with `steadyflow sweep`.
"""

from steadyflow.experiments.engine.report import Report
from steadyflow.experiments.engine.results import Estimate, Results
from steadyflow.experiments.engine.run import Row, Run

__all__ = ["Estimate", "Report", "Results", "Row", "Run"]
