"""Reading results back: rows, and means with confidence intervals."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from steadyflow.experiments.engine.run import Row


@dataclass(frozen=True)
class Estimate:
    """A mean over `count` runs, and half the width of its 95% Student interval (None for a single run)."""

    mean: float
    half_width: float | None
    count: int

    def __str__(self) -> str:
        """Both to the second digit of the half width, unless that is next to nothing."""
        if not self.half_width or self.half_width < 1e-6 * abs(self.mean):
            return number_text(self.mean)
        decimals = max(0, 1 - math.floor(math.log10(self.half_width)))
        form = f",.{decimals}f" if decimals <= 7 else ".2g"
        return f"{self.mean:{form}} ± {self.half_width:{form}}"


def number_text(value: float) -> str:
    if 0 < abs(value) < 1e-3:
        return f"{value:.2g}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


class _Moments:
    """Welford's running mean and sum of squared deviations."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = 0.0
        self.squares = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        step = value - self.mean
        self.mean += step / self.count
        self.squares += step * (value - self.mean)

    def estimate(self) -> Estimate:
        from scipy.special import stdtrit

        if self.count < 2:
            return Estimate(self.mean, None, self.count)
        error = math.sqrt(self.squares / (self.count - 1) / self.count)
        return Estimate(self.mean, float(stdtrit(self.count - 1, 0.975)) * error, self.count)


class Results:
    """The rows of the runs that succeeded. Each method reads them afresh, one run at a time."""

    def __init__(self, runs: Callable[[], Iterable[list[Row]]]) -> None:
        self._runs = runs

    def __iter__(self) -> Iterator[Row]:
        return (row for rows in self._runs() for row in rows)

    def where(self, /, **wanted: Any) -> "Results":
        """Only the rows that have these values."""

        def matches(row: Row) -> bool:
            return all(row.get(name) == value for name, value in wanted.items())

        return Results(lambda: (list(filter(matches, rows)) for rows in self._runs()))

    def values(self, column: str) -> list[Any]:
        """The column's value in every row that has one."""
        return [row[column] for row in self if row.get(column) is not None]

    def distinct(self, column: str) -> list[Any]:
        """The column's values in order of first appearance."""
        return list(dict.fromkeys(row[column] for row in self if row.get(column) is not None))

    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self for name in row))

    def mean(self, metric: str) -> float:
        """The mean over runs, or NaN where no row has the metric."""
        found = self.estimates(metric)
        return found[()].mean if found else math.nan

    def estimates(self, metric: str, by: Sequence[str] = ()) -> dict[tuple[Any, ...], Estimate]:
        """The metric's estimate for each combination of the columns `by`."""
        return {group: found[metric] for group, found in self.summary([metric], by).items()}

    def summary(
        self, metrics: Sequence[str], by: Sequence[str] = ()
    ) -> dict[tuple[Any, ...], dict[str, Estimate]]:
        """Estimates of several metrics in one pass.

        Rows of one run are not independent, so those that fall in one group count once, as their mean.
        """
        groups: dict[tuple[Any, ...], dict[str, _Moments]] = {}
        for rows in self._runs():
            in_run: dict[tuple[tuple[Any, ...], str], list[float]] = {}
            for row in rows:
                group = tuple(row.get(name) for name in by)
                for metric in metrics:
                    if isinstance(value := row.get(metric), int | float):
                        in_run.setdefault((group, metric), []).append(value)
            for (group, metric), values in in_run.items():
                moments = groups.setdefault(group, {}).setdefault(metric, _Moments())
                moments.add(math.fsum(values) / len(values))
        return {
            group: {metric: moments.estimate() for metric, moments in found.items()}
            for group, found in groups.items()
        }
