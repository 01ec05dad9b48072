"""The search's schedule: rounds of annealing, short at first, until they stop finding better solutions.

The schedule counts demands routed, never seconds. So a seed fixes the whole course of the search, and the
clock decides only where it is cut off.
"""

import math
import time
from dataclasses import dataclass
from itertools import count

from optimizer.planning import Budget
from optimizer.slices.problem import Problem, Slice
from optimizer.slices.search.compiled import Anneal, Compiler, as_arrays
from optimizer.slices.search.moves import anneal
from optimizer.slices.search.tables import Tables, largest_group
from optimizer.slices.sharing import with_best_cores

PATIENCE = 20
"""The search has converged after this many rounds of full length that each gain less than `GAIN`."""
GAIN = 1e-4
INTERPRET_S = 0.25
"""Small inputs are done by then, and never wait for Numba."""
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


def search(problem: Problem, budget: Budget, seed: int, floor: float = 0.0, share: float = 1.0) -> Found:
    """Search until converged, down at the bound `floor`, or out of work or time.

    Once there is a solution, only `share` of the time is used.
    """
    with Compiler() as compiler:
        annealing = _Annealing(problem, budget, seed, compiler, floor, (1 - share) * budget.left_s)
        annealing.converge()
    best = annealing.tables.best
    unplaced = [demand for demand, hops in enumerate(best.hops) if not hops]
    return Found(None if unplaced else with_best_cores(problem, best.slices(problem)), unplaced)


class _Annealing:
    def __init__(
        self, problem: Problem, budget: Budget, seed: int, compiler: Compiler, floor: float, kept_s: float
    ) -> None:
        self.tables = Tables.of(problem, seed)
        self._problem, self._budget, self._compiler = problem, budget, compiler
        self._floor, self._kept_s = floor, kept_s
        self._anneal: Anneal = anneal
        self._started = self._reported = time.monotonic()
        self._reroutes = 0
        self._complete = False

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
            if not self._round(
                length, hot, SURCHARGES[number // 2 % len(SURCHARGES)] * hot, not hot and number > 0
            ):
                return
            idle = idle + (length == longest) if self._best > before - GAIN * self._best else 0
            if idle == PATIENCE:
                return
            length *= 2

    def _round(self, length: int, hot: bool, surcharge: float, restart: bool) -> bool:
        """Cool down once. Returns whether the search may go on."""
        given = self.tables.given
        scale = max(given.link_cost, given.server_cost, 0.1)
        first, spell = HOT if hot else WARM, min(largest_group(self._problem), length // 8 + 1)
        done = 0
        while done < length:
            self._compile()
            self.tables.sums.surcharge[0] = surcharge * given.server_cost * (done < 0.4 * length)
            temperature = scale * first * (COLD / first) ** ((done / length) ** 1.5)
            routed = self._anneal(self.tables, spell, temperature, restart and done == 0)
            done += routed
            self._reroutes += routed
            if self._must_stop():
                return False
        return True

    def _compile(self) -> None:
        if self._anneal is anneal:
            due = time.monotonic() - self._started > INTERPRET_S
            if compiled := self._compiler.poll(self._budget.left_s - self._kept_s if due else 0.0):
                self._anneal, self.tables = compiled, as_arrays(self.tables)

    def _must_stop(self) -> bool:
        budget, hops = self._budget, self.tables.best.hops
        self._complete = self._complete or all(hops)
        if time.monotonic() > self._reported + 0.2:
            self._reported = time.monotonic()
            placed = f"{sum(map(bool, hops))} of {len(hops)} slices placed"
            budget.progress(f"best {self._best:.6g}, bound {self._floor:.6g}" if self._complete else placed)
        if self._complete and (self._best <= self._floor * (1 + 1e-9) or budget.left_s <= self._kept_s):
            return True
        return budget.spent or self._reroutes >= (self._problem.max_reroutes or math.inf)
