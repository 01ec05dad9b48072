"""Solving the program, and adding the rows that it turns out to lack."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from optimizer.confined import confined
from optimizer.periods.draft import Draft
from optimizer.periods.loads import Route
from optimizer.periods.program import Formulation, Values, path_columns
from optimizer.planning import Budget

SMALL_COLUMNS = 2000
"""A program with more path variables is solved in a process that can be ended."""
_BOUND_EVERY_S = 2.0
Start = tuple[Mapping[int, str], Mapping[int, Mapping[int, Route]]]
"""Placements and, by period, routes for the solver to begin with."""


def start_from(draft: Draft) -> Start:
    return draft.server_of, {loads.period: loads.routes for loads in draft.loads}


@dataclass
class Solved:
    """The best valid drafts that were found, and a proved limit on the program's objective."""

    drafts: list[Draft] = field(default_factory=list)
    bound: float = 0.0
    infeasible: bool = False


def solve(
    base: Draft,
    periods: Sequence[int],
    budget: Budget,
    start: Start = ({}, {}),
    any_plan: bool = False,
    nodes: int | None = None,
) -> Solved:
    """Complete these periods of a draft: at the least energy, unless `any_plan` will do."""
    if path_columns(base.instance, periods) <= SMALL_COLUMNS:
        return _solve(base, budget, periods, start, any_plan, nodes)
    return confined(_solve, base, budget, periods, start, any_plan, nodes) or Solved()


def _solve(
    base: Draft,
    budget: Budget,
    periods: Sequence[int],
    start: Start,
    any_plan: bool,
    nodes: int | None,
    so_far: Callable[[Solved], None] | None = None,
) -> Solved:
    formulation, solved = Formulation(base, periods, budget, nodes), Solved()
    if not formulation.whole:
        return solved
    program, told_at = formulation.program, 0.0

    def take(values: Values) -> tuple[Draft, bool]:
        draft, valid = formulation.read(values)
        if valid:  # the latest has the best objective, unless rows were missing
            solved.drafts = [min([draft, *solved.drafts], key=Draft.least_wh), draft]
            if so_far:
                so_far(solved)
        return draft, valid

    def take_bound(bound: float) -> None:
        nonlocal told_at
        solved.bound = max(solved.bound, bound if math.isfinite(bound) else 0.0)
        if so_far and budget.elapsed_s > told_at + _BOUND_EVERY_S:
            told_at = budget.elapsed_s
            so_far(solved)

    if any_plan:
        program.set_costs(range(program.columns), 0.0)
    first, hurried = formulation.start(*start), bool(formulation.unwritten)
    while left_s := budget.left_s:
        if so_far:
            program.on_solution(take)
        # While rows may be missing, half the time is kept for solving again with them.
        solution = program.solve(time.monotonic() + left_s / (2 if hurried else 1), budget, first, take_bound)
        if solution.status == "infeasible":
            solved.infeasible = True
            break
        take_bound(solution.bound)
        tightened = False
        if solution.found:
            draft, valid = take(solution.values)
            tightened = not (valid and any_plan) and formulation.tighten(solution.values, draft)
        if solved.drafts:
            first = formulation.start(*start_from(solved.drafts[0]))
        if not tightened and (solution.status == "optimal" or not hurried):
            break
        hurried = tightened and bool(formulation.unwritten)
    return solved
