"""The one set-up for sparse linear and mixed-integer programs: HiGHS, silent, on one thread.

>>> program = Program(maximize=True)
>>> x, y = program.add_column(cost=3, upper=4), program.add_column(cost=2)
>>> row = program.add_row({x: 1, y: 1}, upper=6)
>>> solution = program.solve()
>>> solution.objective, float(solution.values[y]), float(solution.duals[row])
(16.0, 2.0, 2.0)
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from optimizer.errors import SteadyflowError
from optimizer.planning import Budget

Status = Literal["optimal", "infeasible", "unbounded", "stopped"]
Indices = Sequence[int] | NDArray[np.integer[Any]]
_STATUS: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    **dict.fromkeys(
        ("kTimeLimit", "kInterrupt", "kIterationLimit", "kSolutionLimit", "kObjectiveTarget"), "stopped"
    ),
}


class SolverError(SteadyflowError):
    """HiGHS rejected a program, or could not decide it."""


@dataclass(frozen=True)
class Solution:
    """The end of one solve.

    `found` says whether `values` and `objective` are those of a feasible point: the optimum, or the incumbent
    of a search that was `stopped`. `bound` is the best proved limit on the objective, infinite where there is
    none. A dual is the objective's change for one more unit of its row's bound; only an LP optimum has one.
    """

    status: Status
    found: bool
    objective: float
    bound: float
    raw: highspy.HighsSolution = field(repr=False)

    @cached_property
    def values(self) -> NDArray[np.float64]:
        return np.array(self.raw.col_value)

    @cached_property
    def duals(self) -> NDArray[np.float64]:
        return np.array(self.raw.row_dual)

    @cached_property
    def reduced_costs(self) -> NDArray[np.float64]:
        return np.array(self.raw.col_dual)


class Program:
    """Columns and rows are numbered from 0 as they are added. A solve after a change starts warm.

    `options` are HiGHS's own, such as `presolve="off"` (quicker on small LPs) or `mip_rel_gap=0.0`.
    """

    def __init__(self, maximize: bool = False, **options: bool | int | float | str) -> None:
        self.columns = self.rows = 0
        self._highs: Any = highspy.Highs()  # its type stubs lack half the methods
        self._maximize = maximize
        self._integers: set[int] = set()
        # Single columns and rows wait here, because HiGHS takes them far more quickly in bulk.
        self._new_columns: list[tuple[float, float, float, dict[int, float]]] = []
        self._new_rows: list[tuple[float, float, dict[int, float]]] = []
        for name, value in {"output_flag": False, "threads": 1, **options}.items():
            _check(self._highs.setOptionValue(name, value), f"the option {name}")
        if maximize:
            self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def add_column(
        self,
        cost: float = 0.0,
        lower: float = 0.0,
        upper: float = math.inf,
        integer: bool = False,
        rows: Mapping[int, float] | None = None,
    ) -> int:
        """Add a variable. `rows` gives its coefficients in rows that exist already."""
        column, first_new, entries = self.columns, self.rows - len(self._new_rows), {}
        for row, value in (rows or {}).items():
            if row < first_new:
                entries[row] = value
            else:
                self._new_rows[row - first_new][2][column] = value
        self._new_columns.append((cost, lower, upper, entries))
        self.columns += 1
        if integer:
            self._integers.add(column)
        return column

    def add_columns(
        self, costs: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = math.inf, integer: bool = False
    ) -> NDArray[np.int64]:
        """Add a variable for each cost, and return their numbers in an array of the same shape."""
        self._flush()
        shape, count = np.shape(costs), np.size(costs)
        numbers = [_spread(part, shape) for part in (costs, lower, upper)]
        _check(self._highs.addCols(count, *numbers, 0, *_packed([])[1:]), "new columns")
        self.columns += count
        added = np.arange(self.columns - count, self.columns)
        if integer:
            self._integers.update(added.tolist())
        return added.reshape(shape)

    def add_row(self, terms: Mapping[int, float], lower: float = -math.inf, upper: float = math.inf) -> int:
        """Add lower <= the sum of coefficient * column <= upper, given the coefficients by column."""
        self._new_rows.append((lower, upper, dict(terms)))
        self.rows += 1
        return self.rows - 1

    def add_rows(
        self,
        count: int,
        terms: Sequence[tuple[ArrayLike, ArrayLike, ArrayLike]],
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> NDArray[np.int64]:
        """Add `count` rows at once, and return their numbers.

        Each of `terms` is (rows, columns, coefficients), which broadcast together. Its rows count from 0
        among the new ones. No pair of a row and a column may come twice.
        """
        self._flush()
        parts = [np.broadcast_arrays(*term) for term in terms] or [(np.zeros(0),) * 3]
        rows, columns, values = (np.concatenate([part[axis].ravel() for part in parts]) for axis in range(3))
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(count))
        bounds = _spread(lower, count), _spread(upper, count)
        _check(self._highs.addRows(count, *bounds, len(order), starts, columns[order], values[order]), "rows")
        self.rows += count
        return np.arange(self.rows - count, self.rows)

    def set_costs(self, columns: Indices, costs: ArrayLike) -> None:
        self._change(self._highs.changeColsCost, columns, costs)

    def set_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        self._change(self._highs.changeColsBounds, columns, lower, upper)

    def set_row_bounds(self, rows: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        self._change(self._highs.changeRowsBounds, rows, lower, upper)

    def set_integer(self, columns: Indices) -> None:
        self._integers.update(map(int, columns))

    def hold_optimum(self, solution: Solution) -> None:
        """Confine an LP to the optima of its last solve, and clear its costs for a second objective.

        What has a dual price stays where it is. Unlike a bound on the first objective, it needs no slack.
        """
        columns, rows = (
            np.flatnonzero(abs(price) > 1e-7) for price in (solution.reduced_costs, solution.duals)
        )
        activity = np.array(solution.raw.row_value)[rows]
        self.set_bounds(columns, solution.values[columns], solution.values[columns])
        self.set_row_bounds(rows, activity, activity)
        self.set_costs(range(self.columns), 0.0)

    def solve(
        self,
        deadline: float = math.inf,
        budget: Budget | None = None,
        start: Mapping[int, float] | None = None,
        on_bound: Callable[[float], None] | None = None,
    ) -> Solution:
        """Solve until the `time.monotonic()` value `deadline`, or until `budget` is spent or interrupted.

        `start` gives a MIP some or all values of a known solution. Each better one is reported to `budget`,
        and each new finite bound to `on_bound`. Raises SolverError if HiGHS can reach no verdict.
        """
        self._flush()
        highs = self._highs
        if integers := sorted(self._integers):
            highs.changeColsIntegrality(len(integers), np.array(integers), np.ones(len(integers), np.uint8))
        if start:
            _check(highs.setSolution(len(start), np.array(list(start)), np.array([*start.values()])), "start")
        status = self._run(deadline, budget, on_bound)
        if status is None:  # a stale basis, or presolve's "unbounded or infeasible"
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            status = self._run(deadline, budget, on_bound)
        if status is None:
            raise SolverError(f"HiGHS ended with: {highs.modelStatusToString(highs.getModelStatus())}")
        info, worst = highs.getInfo(), -math.inf if self._maximize else math.inf
        found = status == "optimal" or (status == "stopped" and info.primal_solution_status == 2)
        objective = info.objective_function_value if found else worst
        bound = objective if status in ("optimal", "infeasible") else -worst
        if integers and status in ("optimal", "stopped") and info.mip_node_count >= 0:
            bound = info.mip_dual_bound
        return Solution(status, found, objective, bound, highs.getSolution())

    def _run(
        self, deadline: float, budget: Budget | None, on_bound: Callable[[float], None] | None
    ) -> Status | None:
        highs = self._highs
        if not self.columns:
            rows = highs.getLp()
            met = all(low <= 0 <= high for low, high in zip(rows.row_lower_, rows.row_upper_, strict=True))
            return "optimal" if met else "infeasible"
        left_s = max(0.0, min(deadline - time.monotonic(), budget.left_s if budget else math.inf))
        # An LP's clock runs on over all solves of one program, while a MIP's starts afresh.
        highs.setOptionValue("time_limit", left_s + (0.0 if self._integers else highs.getRunTime()))
        if budget:
            for poll in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
                poll.subscribe(lambda event: event.interrupt(budget.spent))
            highs.cbMipImprovingSolution.subscribe(lambda event: budget.progress(_progress(event.data_out)))
        if on_bound:
            highs.cbMipInterrupt.subscribe(_bound_watcher(on_bound))
        try:
            highs.run()
        finally:
            if budget or on_bound:
                highs.clearCallbacks()
        return _STATUS.get(highs.getModelStatus().name)

    def _change(self, setter: Any, indices: Indices, *numbers: ArrayLike) -> None:
        self._flush()
        spread = (_spread(part, np.shape(indices)) for part in numbers)
        _check(setter(np.size(indices), np.ravel(indices), *spread), "a change")

    def _flush(self) -> None:
        for waiting, add in ((self._new_columns, self._highs.addCols), (self._new_rows, self._highs.addRows)):
            if waiting:
                *numbers, entries = zip(*waiting, strict=True)
                _check(add(len(waiting), *map(np.array, numbers), *_packed(entries)), "a column or a row")
                waiting.clear()


def _packed(vectors: Sequence[Mapping[int, float]]) -> tuple[int, NDArray[Any], NDArray[Any], NDArray[Any]]:
    *starts, size = accumulate(map(len, vectors), initial=0)
    indices = np.array([index for vector in vectors for index in vector], dtype=np.int32)
    values = np.array([value for vector in vectors for value in vector.values()], dtype=float)
    return size, np.array(starts, dtype=np.int32), indices, values


def _spread(numbers: ArrayLike, shape: int | tuple[int, ...]) -> NDArray[np.float64]:
    return np.full(shape, numbers, dtype=float).ravel()


def _bound_watcher(on_bound: Callable[[float], None]) -> Callable[[Any], None]:
    latest = math.nan

    def watch(event: Any) -> None:
        nonlocal latest
        if math.isfinite(bound := event.data_out.mip_dual_bound) and bound != latest:
            latest = bound
            on_bound(bound)

    return watch


def _progress(search: Any) -> str:
    return f"best {search.objective_function_value:.6g}, bound {search.mip_dual_bound:.6g}"


def _check(status: highspy.HighsStatus, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS rejected {what}")
