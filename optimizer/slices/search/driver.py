"""The search's schedule: rounds of annealing, short at first, until they stop finding better solutions.

The schedule counts demands routed, never seconds. So a seed fixes the whole course of the search, and the
clock decides only where it is cut off.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from optimizer.planning import Budget
from optimizer.slices.problem import Problem, Slice, Solution
from optimizer.slices.search.compiled import Anneal, Compiler, as_arrays
from optimizer.slices.search.moves import anneal
from optimizer.slices.search.tables import Tables, largest_group
from optimizer.slices.sharing import with_best_cores

PATIENCE = 20
"""The search has converged after this many rounds of full length that each gain less than `GAIN`."""
GAIN = 1e-4
INTERPRET_S = 0.25
"""Small inputs are done by then, and never wait for Numba."""
FIRST_SOLUTION_S = 5.0
"""With less time left than this, a first solution comes before loading Numba."""
SURCHARGES = (1.5, 0.0, 9.0)
"""Servers, once on, hide the networks that would do without them. So a hot round starts by overpricing them,
by these multiples of their cost in turn."""
HOT, WARM, COLD = 0.65, 0.25, 0.01
"""Temperatures, as shares of the cost of waking a link or a server."""


@dataclass(frozen=True)
class Found:
    """`unplaced` lists the demands, by position, that keep the best attempt from being a solution."""

    solution: list[Slice] | None
    unplaced: list[int]


@dataclass(frozen=True)
class Limits:
    """When to stop, short of convergence: at a lower bound, or with some of the budget's seconds left.

    `kept_s` holds once there is a solution, and `kept_unsolved_s` until then. `on_stuck` is told, once, which
    demands the first attempts could not place; it may raise.
    """

    floor: float = 0.0
    kept_s: float = 0.0
    kept_unsolved_s: float = 0.0
    on_stuck: Callable[[list[int]], None] | None = None


def search(
    problem: Problem, budget: Budget, seed: int, limits: Limits | None = None, start: Solution | None = None
) -> Found:
    """The best solution that annealing finds, from nothing or from `start`."""
    with Compiler() as compiler:
        annealing = _Annealing(problem, budget, seed, compiler, limits or Limits())
        if start:
            annealing.tables.best.fill(problem, start)
        annealing.converge()
    if unplaced := annealing.unplaced():
        return Found(None, unplaced)
    return Found(with_best_cores(problem, annealing.tables.best.slices(problem)), [])


class _Annealing:
    def __init__(
        self, problem: Problem, budget: Budget, seed: int, compiler: Compiler, limits: Limits
    ) -> None:
        self.tables = Tables.of(problem, seed)
        self._problem, self._budget, self._compiler, self._limits = problem, budget, compiler, limits
        self._anneal: Anneal = anneal
        self._started = self._reported = time.monotonic()
        self._reroutes = 0
        self._complete = self._stuck = False

    def unplaced(self) -> list[int]:
        return [demand for demand, hops in enumerate(self.tables.best.hops) if not hops]

    @property
    def _best(self) -> float:
        return float(self.tables.best.cost[0])

    def converge(self) -> None:
        """Hot rounds explore from wherever the last one ended. Warm ones refine the best solution."""
        demands, arcs = len(self._problem.demands), len(self._problem.network.arcs)
        longest = max(100, min(demands * min(arcs * demands, 1500), max(300_000, 100 * demands)))
        length, idle = 8 * demands, 0
        for number in count():
            before, length = self._best, min(length, longest)
            hot = number % 2 == 1
            if not self._round(length, hot, SURCHARGES[number // 2 % len(SURCHARGES)] * hot):
                return
            idle = idle + (length == longest) if self._best > before - GAIN * self._best else 0
            if idle == PATIENCE:
                return
            length *= 2

    def _round(self, length: int, hot: bool, surcharge: float) -> bool:
        """Cool down once. Returns whether the search may go on."""
        given = self.tables.given
        scale = max(given.link_cost, given.server_cost, 0.1)
        first, spell = HOT if hot else WARM, min(largest_group(self._problem), length // 8 + 1)
        done = 0
        while done < length:
            self._compile()
            self.tables.sums.surcharge[0] = surcharge * given.server_cost * (done < 0.4 * length)
            temperature = scale * first * (COLD / first) ** ((done / length) ** 1.5)
            began = time.monotonic()
            routed = self._anneal(self.tables, spell, temperature, not hot and done == 0)
            done += routed
            self._reroutes += routed
            if self._must_stop(time.monotonic() - began):
                return False
        return True

    def _compile(self) -> None:
        if self._anneal is anneal:
            due = time.monotonic() - self._started > INTERPRET_S
            due = due and (self._complete or self._budget.left_s > FIRST_SOLUTION_S)
            if compiled := self._compiler.poll(self._budget.left_s - self._limits.kept_s if due else 0.0):
                self._anneal, self.tables = compiled, as_arrays(self.tables)

    def _must_stop(self, spell_s: float) -> bool:
        """With a solution in hand, no spell is begun that would take longer than the time left."""
        budget, limits, demands = self._budget, self._limits, len(self._problem.demands)
        self._complete = self._complete or not self.unplaced()
        tried = self._complete or self._reroutes >= 2 * demands
        if limits.on_stuck and tried and not (self._complete or self._stuck):
            self._stuck = True
            limits.on_stuck(self.unplaced())
        if time.monotonic() > self._reported + 0.2:
            self._reported = time.monotonic()
            if self._complete:
                budget.progress(f"best {self._best:.6g}, bound {limits.floor:.6g}")
            else:
                budget.progress(f"{demands - len(self.unplaced())} of {demands} slices placed")
        if tried and self._reroutes >= (self._problem.max_reroutes or math.inf):
            return True
        if self._complete:
            return self._best <= limits.floor * (1 + 1e-9) or budget.left_s <= limits.kept_s + spell_s
        return budget.left_s <= limits.kept_unsolved_s
