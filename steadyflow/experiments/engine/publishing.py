"""The files that an experiment leaves in its directory."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from optimizer.errors import InputError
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
    with _replacing(path) as draft, draft.open("w", newline="") as file:
        writer = csv.DictWriter(file, header)
        writer.writeheader()
        writer.writerows(rows)


def write_report(
    directory: Path, report: Report, facts: Mapping[str, str], failures: Sequence[FailedRun] = ()
) -> Path:
    """Write report.html, and its plots as PNG files too."""
    path = directory / "report.html"
    with _replacing(path) as draft:
        draft.write_text(html_page(report, facts, failures), encoding="utf-8", errors="replace")
    for plot in report.parts:
        if isinstance(plot, Plot):
            name = "-".join(re.findall(r"[a-z0-9]+", plot.title.lower()))[:100] or "plot"
            (directory / "plots").mkdir(exist_ok=True)
            (directory / "plots" / f"{name}.png").write_bytes(plot.png)
    return path


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A file that takes the place of `path` only once it is whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
