"""Matplotlib figures in one style, drawn without a display."""

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from steadyflow.experiments.engine.results import Estimate

Series = Mapping[str, Mapping[Any, Estimate]]
"""For each line or colour of bar, the estimate at each x."""

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C6D31"]
_MARKERS = "os^DvPX"
_STYLE: Any = {
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "font.size": 10,
    "svg.hashsalt": "steadyflow",
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE):
        yield


def new_figure(columns: int = 1) -> Figure:
    return Figure(figsize=(7.2 if columns == 1 else 4.2 * columns, 3.8), layout="constrained")


def literal(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def draw_lines(axes: Axes, series: Series) -> None:
    """One line for each series over a numeric x, with intervals as whiskers or, for many points, a band."""
    handles = []
    for index, points in enumerate(series.values()):
        xs = sorted(points)
        means = [points[x].mean for x in xs]
        marker = _MARKERS[index % len(_MARKERS)] if len(xs) <= 25 else ""
        (line,) = axes.plot(xs, means, marker=marker, markersize=4, linewidth=1.5)
        halves, colour = np.array([points[x].half_width or math.nan for x in xs]), line.get_color()
        if len(xs) <= 12:
            axes.errorbar(xs, means, halves, fmt="none", ecolor=colour, elinewidth=1, capsize=3, alpha=0.6)
        else:
            alpha = min(0.15, 0.35 / len(series))
            axes.fill_between(xs, means - halves, means + halves, color=colour, alpha=alpha, linewidth=0)
        handles.append(line)
    if all(isinstance(x, int) for points in series.values() for x in points):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(axes, dict(zip(series, handles, strict=True)))


def draw_bars(axes: Axes, series: Series) -> None:
    """A group of bars for each x, with intervals as whiskers."""
    places = list(dict.fromkeys(x for points in series.values() for x in points))
    width = 0.8 / len(series)
    handles = []
    for index, points in enumerate(series.values()):
        shift = (index - (len(series) - 1) / 2) * width
        bars = axes.bar(
            [places.index(x) + shift for x in points],
            [estimate.mean for estimate in points.values()],
            width * 0.92,
            yerr=[estimate.half_width or math.nan for estimate in points.values()],
            error_kw={"capsize": 2, "elinewidth": 1, "ecolor": "#222222"},
        )
        handles.append(bars)
    crowded = len(places) * max(len(str(x)) for x in places) > 64
    slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if crowded else {}
    axes.set_xticks(range(len(places)), [literal(x) for x in places], **slant)
    axes.grid(axis="x", visible=False)
    add_legend(axes, dict(zip(series, handles, strict=True)))


def add_legend(axes: Axes, handles: Mapping[str, Any]) -> None:
    """A legend beside the axes, where it hides no data. A lone unnamed series needs none."""
    if any(handles):
        names = [literal(name) for name in handles]
        axes.legend(list(handles.values()), names, loc="upper left", bbox_to_anchor=(1, 1))


def render(figure: Figure, kind: str) -> bytes:
    """The figure as the content of an `svg` or `png` file."""
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()
