"""What an experiment found: figures, text, tables and plots, in the order given."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from steadyflow.experiments.engine.results import Estimate, Results
from steadyflow.experiments.engine.run import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Plot:
    title: str
    svg: bytes
    png: bytes


@dataclass
class Report:
    """Text is plain text, never markup. `data` holds the rows of further CSV files, by name."""

    title: str
    figures: dict[str, float] = field(default_factory=dict)
    parts: list[Heading | Text | Table | Plot] = field(default_factory=list)
    data: dict[str, list[Row]] = field(default_factory=dict)

    def figure(self, key: str, value: float | Estimate | None) -> None:
        """Add a number to the JSON's `figures`. One that is missing or not finite is left out."""
        number = value.mean if isinstance(value, Estimate) else value
        if number is not None and math.isfinite(number):
            self.figures[key] = int(number) if isinstance(number, int) else float(number)

    def heading(self, text: str) -> None:
        self.parts.append(Heading(text))

    def text(self, text: str) -> None:
        self.parts.append(Text(text))

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """A cell is text, a number, None or an Estimate."""
        self.parts.append(Table(title, list(header), [list(row) for row in rows]))

    def summary(
        self, title: str, results: Results, by: Sequence[str], metrics: Sequence[str] | Mapping[str, str]
    ) -> None:
        """A table of means and intervals, a line for each group. A mapping gives each metric's heading."""
        headings = metrics.values() if isinstance(metrics, Mapping) else metrics
        groups = results.summary(list(metrics), by)
        rows = ([*group, *(found.get(metric) for metric in metrics)] for group, found in groups.items())
        if groups:
            self.table(title, [*by, *headings], rows)

    def lines(
        self, title: str, results: Results, x: str, y: str, by: str | Sequence[str] = (), **settings: Any
    ) -> None:
        """The mean of `y` against the numeric column `x`, with its interval: a line for each value of `by`.

        `settings` go to `Axes.set`: `xlabel`, `ylabel`, `yscale="log"`, `ylim` and so on.
        """
        from steadyflow.experiments.engine.plots import draw_lines, literal

        if series := _series(results, x, y, by):
            with self.axes(title) as axes:
                draw_lines(axes, series)
                axes.set(**{"xlabel": literal(x), "ylabel": literal(y), **settings})

    def bars(
        self, title: str, results: Results, x: str, y: str, by: str | Sequence[str] = (), **settings: Any
    ) -> None:
        """As `lines`, with a group of bars for each value of `x`."""
        from steadyflow.experiments.engine.plots import draw_bars, literal

        if series := _series(results, x, y, by):
            with self.axes(title) as axes:
                draw_bars(axes, series)
                axes.set(**{"xlabel": literal(x), "ylabel": literal(y), **settings})

    @contextmanager
    def axes(self, title: str, columns: int = 1) -> Iterator[Any]:
        """Draw anything in the report's style, on one Axes or on an array of `columns` side by side."""
        from steadyflow.experiments.engine.plots import new_figure, styled

        with styled():
            figure = new_figure(columns)
            yield figure.subplots(1, columns)
            self.plot(title, figure)

    def plot(self, title: str, figure: Figure) -> None:
        """Add a finished Matplotlib figure."""
        from steadyflow.experiments.engine.plots import render

        self.parts.append(Plot(title, render(figure, "svg"), render(figure, "png")))


def _series(results: Results, x: str, y: str, by: str | Sequence[str]) -> dict[str, dict[Any, Estimate]]:
    series: dict[str, dict[Any, Estimate]] = {}
    columns = [by] if isinstance(by, str) else list(by)
    for (place, *group), estimate in results.estimates(y, [x, *columns]).items():
        if place is not None:
            name = ", ".join(str(value) for value in group if value is not None)
            series.setdefault(name, {})[place] = estimate
    return series
