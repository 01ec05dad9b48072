"""The files that an experiment leaves in its directory."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from optimizer.errors import InputError
from optimizer.files.table import csv_text
from steadyflow.experiments.engine.page import html_page
from steadyflow.experiments.engine.report import Plot, Report
from steadyflow.experiments.engine.store import FailedRun


def prepare_directory(directory: Path) -> None:
    """Make sure, before any work is done, that results can be written there."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{directory}: cannot be made a directory for results: {error.strerror}") from None
    if not os.access(directory, os.W_OK):
        raise InputError(f"{directory}: no permission to write results there")


def write_table(path: Path, header: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with _replacing(path) as draft, draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
        file.write(csv_text(header, ()))
        for row in rows:  # one at a time, so that memory does not grow with the table
            file.write(csv_text([_cell(row.get(name)) for name in header], ()))


def write_report(
    directory: Path, report: Report, facts: Mapping[str, str], failures: Sequence[FailedRun] = ()
) -> Path:
    """Write report.html, the report's data, and its plots as PNG files too."""
    for name, rows in report.data.items():
        write_table(directory / f"{name}.csv", list(rows[0]) if rows else [], rows)
    path = directory / "report.html"
    with _replacing(path) as draft:
        draft.write_text(html_page(report, facts, failures), encoding="utf-8", errors="replace")
    seen: Counter[str] = Counter()
    for plot in report.parts:
        if isinstance(plot, Plot):
            name = "-".join(re.findall(r"[a-z0-9]+", plot.title.lower()))[:100] or "plot"
            seen[name] += 1
            name += f"-{seen[name]}" * (seen[name] > 1)
            (directory / "plots").mkdir(exist_ok=True)
            (directory / "plots" / f"{name}.png").write_bytes(plot.png)
    return path


def _cell(value: Any) -> Any:
    return int(value) if isinstance(value, bool) else value


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A file that takes the place of `path` only once it is whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
