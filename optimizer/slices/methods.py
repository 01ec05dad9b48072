"""Each method by name, from a problem to a solution or to the reason why there is none."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from optimizer.confined import Part
from optimizer.errors import InputError
from optimizer.planning import Budget, Infeasible, NoneFound
from optimizer.slices import program
from optimizer.slices.bound import lower_bound
from optimizer.slices.faults import named, refuse_deeper_faults, refuse_plain_faults
from optimizer.slices.heuristic import heuristic, reference
from optimizer.slices.names import CONFIGURATIONS
from optimizer.slices.problem import Problem, Solution
from optimizer.slices.search import compiled
from optimizer.slices.search.driver import Found, Limits, search

TINY_COLUMNS = 600
"""Up to this size the default method searches briefly, and then tries the program for up to `PROOF_S`."""
TINY_REROUTES = 200
PROOF_S = 5.0
DECIDABLE_COLUMNS = 20_000
"""Up to this size, a search that cannot place every demand leaves half its time to the program."""
START_SHARE = 0.25
"""The part of its time that the exact method spends searching for a first solution."""
MOST_CELLS = 15_000_000
"""Demands times nodes, above which the search's tables would not fit in 2 GB."""


@dataclass(frozen=True)
class Outcome:
    solution: Solution
    bound: float | None = None
    notes: list[str] = field(default_factory=list)


def solve(problem: Problem, method: str, budget: Budget, seed: int = 0) -> Outcome:
    """Raises Infeasible if there is proved to be no plan, and NoneFound if there may be one."""
    refuse_plain_faults(problem)
    if method in ("default", "exact"):
        return _optimise(problem, budget, seed, exact=method == "exact")
    if method == "reference":
        attempts = [reference(problem, budget)]
    else:
        names = CONFIGURATIONS if method == "heuristic" else [method]
        attempts = [heuristic(problem, budget, *CONFIGURATIONS[name]) for name in names]
    if any(attempt.solution for attempt in attempts):
        return Outcome(_best(problem, (attempt.solution for attempt in attempts)))
    if not (unplaced := attempts[0].unplaced):
        raise NoneFound("no plan was found in time, though one may exist")
    refuse_deeper_faults(problem, unplaced, budget)
    raise NoneFound(f"{method} found no room for demand {named(problem, unplaced)}; the default method may")


def _optimise(problem: Problem, budget: Budget, seed: int, exact: bool) -> Outcome:
    if len(problem.demands) * len(problem.network.nodes) > MOST_CELLS:
        raise InputError(f"{len(problem.demands):,} demands are too many to plan on a network of this size")
    bound, size, notes = lower_bound(problem), program.size_of(problem), []
    tiny = size <= TINY_COLUMNS
    limits = Limits(
        floor=bound,
        kept_s=(1 - START_SHARE) * budget.left_s if exact and size <= program.MOST_COLUMNS else 0.0,
        kept_unsolved_s=budget.left_s / 2 if size <= DECIDABLE_COLUMNS else 0.0,
        on_stuck=lambda unplaced: refuse_deeper_faults(problem, unplaced, budget),
    )
    found = search(replace(problem, max_reroutes=TINY_REROUTES) if tiny else problem, budget, seed, limits)
    solution = found.solution or _any_solution(problem, found, budget)

    def proved() -> bool:
        return problem.score(solution).objective <= bound + 1e-6 * max(1.0, bound)

    if (exact or tiny) and not proved():
        part = budget if exact else Part(budget, min(PROOF_S, budget.left_s / 2))
        solved = program.within_limits(program.solve, problem, part, solution)
        solution = _best(problem, [solution, solved.solution])
        if bound <= solved.bound < math.inf:
            bound = solved.bound
        elif exact:
            notes.append(
                "the program gave no useful bound in the time and memory allowed: a simpler one is shown"
            )
    if (exact or tiny or not found.solution) and not proved() and not budget.spent:
        solution = _best(problem, [solution, search(problem, budget, seed, Limits(bound), solution).solution])
    if not (exact or proved() or compiled.is_cached()) and budget.left_s < 1:
        notes.append(f"the search ran uncompiled, far more slowly; run `python -m {compiled.__name__}` once")
    return Outcome(solution, min(bound, problem.score(solution).objective), notes)


def _best(problem: Problem, solutions: Iterable[Solution | None]) -> Solution:
    return min(filter(None, solutions), key=lambda solution: round(problem.score(solution).objective, 6))


def _any_solution(problem: Problem, failed: Found, budget: Budget) -> Solution:
    """The search has left demands out. Prove that some must be, or let the program find a way."""
    solved = program.within_limits(program.fewest_left_out, problem, budget)
    if solved.solution:
        return solved.solution
    if solved.bound > 1e-3:
        fewest = min(solved.left_out or failed.unplaced, failed.unplaced, key=len)
        left_out = named(problem, fewest)
        raise Infeasible(f"links and cores cannot hold all demands together; the rest fit without {left_out}")
    placed = f"{len(problem.demands) - len(failed.unplaced)} of {len(problem.demands)} slices"
    raise NoneFound(f"no plan was found in time, though one may exist; the best attempt placed {placed}")
