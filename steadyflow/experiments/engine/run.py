"""One unit of work, and how a worker carries it out."""

import hashlib
import json
import math
import pkgutil
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from optimizer.errors import SteadyflowError

Row = dict[str, Any]
"""One observation. Its values are numbers, text, booleans or None."""


@dataclass(frozen=True)
class Run:
    """A call of `function(seed=seed, **parameters)` in another process, perhaps on another machine.

    The function is defined at the top of an importable module and returns a row or several. Parameters are
    JSON data. Each row also gets the seed and the parameters as columns, or `labels` in their place if given.
    A `timed` run measures wall-clock time: it runs after the others, with nothing beside it. When `stamp`
    changes, a stored result no longer counts: it stands for the version of the code.
    """

    function: Callable[..., Mapping[str, Any] | Iterable[Mapping[str, Any]]]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    timed: bool = False
    labels: Mapping[str, Any] | None = None
    stamp: str = ""

    @property
    def call(self) -> str:
        """All that a worker needs, as JSON text."""
        name = f"{self.function.__module__}:{self.function.__qualname__}"
        return json.dumps([name, dict(self.parameters), self.seed])

    @property
    def columns(self) -> Row:
        shown = self.parameters if self.labels is None else self.labels
        return {**_plain(shown), "seed": self.seed}

    @property
    def key(self) -> str:
        """Equal for runs that would do the same, so that a stored result can stand for this run."""
        identity = json.dumps([self.call, self.columns, self.timed, self.stamp])
        return hashlib.sha256(identity.encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Outcome:
    """A run's rows, or one line on why it has none and the traceback if that was unexpected."""

    rows: list[Row] = field(default_factory=list)
    error: str | None = None
    traceback: str = ""
    seconds: float = 0.0


def perform(call: str) -> Outcome:
    """Carry out a `Run.call`. Whatever goes wrong comes back in the outcome."""
    started = time.perf_counter()
    try:
        name, parameters, seed = json.loads(call)
        found = pkgutil.resolve_name(name)(seed=seed, **parameters)
        rows = [_plain(row) for row in ([found] if isinstance(found, Mapping) else found)]
    except SteadyflowError as error:
        return Outcome(error=str(error), seconds=time.perf_counter() - started)
    except (Exception, SystemExit) as error:
        seconds = time.perf_counter() - started
        return Outcome([], f"{type(error).__name__}: {error}", traceback.format_exc(), seconds)
    return Outcome(rows, seconds=time.perf_counter() - started)


def _plain(row: Mapping[str, Any]) -> Row:
    return {str(name): _scalar(value) for name, value in row.items()}


def _scalar(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's scalars and arrays
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else json.dumps(value)
