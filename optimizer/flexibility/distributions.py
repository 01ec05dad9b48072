"""Distributions of times in seconds: named ones, and measured samples."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from optimizer.errors import InputError, unknown
from optimizer.files import read_text

Array = NDArray[np.float64]
MIN_SAMPLES = 10
MAX_SECONDS = 1e12
FINE_CELLS = 100_000


class Distribution:
    """A distribution of times that has a mean. Expectations over it are sums over its `atoms`."""

    mean: float

    def quantile(self, shares: Array) -> Array:
        raise NotImplementedError

    def at_least(self, seconds: Array) -> Array:
        """P(time >= seconds)."""
        raise NotImplementedError

    def atoms(self, cells: int = FINE_CELLS) -> tuple[Array, Array]:
        """At most `cells` rising times with their probabilities.

        This is the midpoint rule over probability, with cells that narrow towards both tails. Its error is
        about 1 / cells² for a smooth function and at most 1 / cells for a step.
        """
        edges = (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2
        return self.quantile((edges[:-1] + edges[1:]) / 2), np.diff(edges)

    def capped_mean(self, caps: Array) -> Array:
        """E[min(time, cap)] for each cap: the integral of 1 - F from 0 to the cap."""
        times, mean_below, share_above = self._cumulative
        count = np.searchsorted(times, caps)
        return np.minimum(mean_below[count] + caps * share_above[count], self.mean)

    @cached_property
    def _cumulative(self) -> tuple[Array, Array, Array]:
        times, weights = self.atoms()
        return times, np.r_[0, np.cumsum(times * weights)], np.r_[np.cumsum(weights[::-1])[::-1], 0]


class Continuous(Distribution):
    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen
        self.mean = float(frozen.mean())

    def quantile(self, shares: Array) -> Array:
        return self._frozen.ppf(shares)

    def at_least(self, seconds: Array) -> Array:
        return self._frozen.sf(seconds)


class Samples(Distribution):
    """Each of the given times with equal probability."""

    def __init__(self, seconds: ArrayLike) -> None:
        self._times = np.sort(np.asarray(seconds, dtype=float))
        self.mean = float(self._times.mean())

    def quantile(self, shares: Array) -> Array:
        return self._times[np.minimum((shares * len(self._times)).astype(int), len(self._times) - 1)]

    def at_least(self, seconds: Array) -> Array:
        return 1 - np.searchsorted(self._times, seconds) / len(self._times)

    def atoms(self, cells: int = FINE_CELLS) -> tuple[Array, Array]:
        times, counts = np.unique(self._times, return_counts=True)
        exact = cells >= FINE_CELLS or len(times) <= cells
        return (times, counts / len(self._times)) if exact else super().atoms(cells)


@dataclass(frozen=True)
class _Family:
    parameters: str
    build: Callable[..., Distribution]
    may_be_zero: bool = False


def uniform(low: float, high: float) -> Distribution:
    if high < low:
        raise ValueError("HIGH is below LOW")
    return Continuous(stats.uniform(low, high - low)) if high > low else Samples([low])


def _with_power_tail(family: Any) -> Callable[[float, float], Distribution]:
    def build(scale: float, shape: float) -> Distribution:
        if shape <= 1:
            raise ValueError("this distribution has no mean, which the model needs: SHAPE must be above 1")
        return Continuous(family(shape, scale=scale))

    return build


_FAMILIES = {
    "constant": _Family("SECONDS", lambda seconds: Samples([seconds]), may_be_zero=True),
    "uniform": _Family("LOW,HIGH", uniform, may_be_zero=True),
    "exponential": _Family("MEAN", lambda mean: Continuous(stats.expon(scale=mean))),
    "lomax": _Family("SCALE,SHAPE", _with_power_tail(stats.lomax)),
    "pareto": _Family("MINIMUM,SHAPE", _with_power_tail(stats.pareto)),
    "weibull": _Family("SCALE,SHAPE", lambda scale, shape: Continuous(stats.weibull_min(shape, scale=scale))),
    "gamma": _Family("SCALE,SHAPE", lambda scale, shape: Continuous(stats.gamma(shape, scale=scale))),
    "lognormal": _Family(
        "MEDIAN,SIGMA", lambda median, sigma: Continuous(stats.lognorm(sigma, scale=median))
    ),
}


def parse_distribution(text: str) -> Distribution:
    """A distribution from `NAME:NUMBERS`, or from a file of samples as `samples:FILE` or plain `FILE`.

    >>> parse_distribution("lomax:10,2.25").mean
    8.0
    """
    name, colon, rest = text.partition(":")
    if name == "samples" and rest:
        return read_samples(Path(rest))
    family = _FAMILIES.get(name.strip().lower())
    if family is None:
        if os.path.isfile(text) or (not colon and re.search(r"\.[A-Za-z]|/", text)):
            return read_samples(Path(text))
        raise InputError(unknown("distribution", name, [*_FAMILIES, "samples"]))
    try:
        return _named(family, name, rest)
    except ValueError as error:
        raise InputError(f"{text[:80]}: {error}") from None


def _named(family: _Family, name: str, numbers: str) -> Distribution:
    try:
        values = [float(item) for item in numbers.split(",")]
    except ValueError:
        values = []
    if len(values) != family.parameters.count(",") + 1:
        raise ValueError(f"write it as {name}:{family.parameters}")
    for parameter, value in zip(family.parameters.split(","), values, strict=True):
        if not (1e-12 <= value <= MAX_SECONDS or (value == 0 and family.may_be_zero)):
            least = "0" if family.may_be_zero else "1e-12"
            raise ValueError(f"{parameter} must lie between {least} and {MAX_SECONDS:g}")
    with np.errstate(all="ignore"):
        distribution = family.build(*values)
    if not distribution.mean <= MAX_SECONDS * 1e6:
        raise ValueError("its mean is too large to compute with")
    return distribution


def read_samples(path: Path) -> Samples:
    """Times in seconds, one a line. A heading, blank lines and `#` comments are passed over."""
    lines = read_text(path).content.splitlines()
    texts = ((number, line.partition("#")[0].strip()) for number, line in enumerate(lines, start=1))
    times = []
    for index, (number, text) in enumerate(item for item in texts if item[1]):
        try:
            seconds = float(text)
        except ValueError:
            if index == 0 and not text[0].isdigit():
                continue
            seconds = math.nan
        if not 0 <= seconds <= MAX_SECONDS:
            raise InputError(f"{path}, line {number}: {text[:40]!r} is not one time in seconds, 0 or more")
        times.append(seconds)
    if len(times) < MIN_SAMPLES:
        raise InputError(
            f"{path}: too few samples: it has {len(times)}, and at least {MIN_SAMPLES} are needed"
        )
    return Samples(times)
