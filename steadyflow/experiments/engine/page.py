"""A report as one HTML file that loads nothing from elsewhere, and as text in a terminal."""

import base64
import platform
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from importlib import metadata, resources
from typing import Any

import jinja2

from steadyflow.experiments.engine.report import Heading, Report, Table, Text
from steadyflow.experiments.engine.results import Estimate, number_text
from steadyflow.experiments.engine.store import FailedRun
from steadyflow.output import Output

_PACKAGES = ("steadyflow", "numpy", "scipy", "networkx", "ortools", "highspy", "topohub", "torch", "dask")


def versions() -> dict[str, str]:
    """Of Python, and of the packages on which results depend."""
    found = {"Python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def versions_text(found: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in found.items())


def html_page(report: Report, facts: Mapping[str, str], failures: Sequence[FailedRun] = ()) -> str:
    """`facts` say how the results were made. The date, the machine and the versions are added."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(cell=cell_text, base64=lambda data: base64.b64encode(data).decode())
    environment.filters.update(kind=lambda part: type(part).__name__, settings=settings_text)
    environment.tests.update(numeric=lambda value: isinstance(value, int | float | Estimate | None))
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    facts = {
        **facts,
        "Written": f"{datetime.now(timezone.utc):%Y-%m-%d %H:%M} UTC",
        "Machine": platform.platform(),
        "Versions": versions_text(versions()),
    }
    return environment.from_string(template).render(report=report, facts=facts, failures=failures)


def print_report(report: Report, output: Output) -> None:
    for part in report.parts:
        if isinstance(part, Table):
            output.table(part.header, ([cell_text(value) for value in row] for row in part.rows), part.title)
        elif isinstance(part, Heading):
            output.say(f"\n{part.text}")
        elif isinstance(part, Text):
            output.console.print(part.text)


def cell_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value != value:
        return "-"
    return number_text(value) if isinstance(value, float) else str(value)


def settings_text(columns: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in columns.items())


def ranges_text(numbers: Iterable[int]) -> str:
    """Rising numbers, with each unbroken stretch as a range.

    >>> ranges_text([0, 1, 2, 7])
    '0 to 2, 7'
    """
    stretches: list[list[int]] = []
    for number in numbers:
        if stretches and stretches[-1][1] == number - 1:
            stretches[-1][1] = number
        else:
            stretches.append([number, number])
    return ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in stretches)
