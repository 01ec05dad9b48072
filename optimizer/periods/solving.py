"""Solving the program, and adding the rows that it turns out to lack."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from optimizer.periods.draft import Draft
from optimizer.periods.loads import Route
from optimizer.periods.program import Formulation
from optimizer.planning import Budget

Start = tuple[Mapping[int, str], Mapping[int, Mapping[int, Route]]]
"""Placements and, by period, routes for the solver to begin with."""


def start_from(draft: Draft) -> Start:
    return draft.server_of, {loads.period: loads.routes for loads in draft.loads}


@dataclass
class Solved:
    """The valid drafts that were found, and a proved limit on the program's objective."""

    drafts: list[Draft] = field(default_factory=list)
    bound: float = 0.0
    infeasible: bool = False


def solve(
    base: Draft,
    periods: Sequence[int],
    budget: Budget,
    seconds: float,
    start: Start = ({}, {}),
    any_plan: bool = False,
    nodes: int | None = None,
) -> Solved:
    """Complete these periods of a draft: at the least energy, unless `any_plan` will do."""
    deadline, solved = time.monotonic() + seconds, Solved()
    formulation = Formulation(base, periods, budget, nodes)
    if not formulation.whole:
        return solved
    program = formulation.program
    if any_plan:
        program.set_costs(range(program.columns), 0.0)
    values, hurried = formulation.start(*start), bool(formulation.unwritten)
    while not budget.spent and (left_s := deadline - time.monotonic()) > 0:
        # While rows may be missing, half the time is kept for solving again with them.
        solution = program.solve(time.monotonic() + left_s / (2 if hurried else 1), budget, values)
        if solution.status == "infeasible":
            solved.infeasible = True
            break
        solved.bound = max(solved.bound, solution.bound if math.isfinite(solution.bound) else 0.0)
        tightened = False
        if solution.found:
            draft, valid = formulation.read(solution)
            if valid:
                solved.drafts.append(draft)
                values = formulation.start(*start_from(min(solved.drafts, key=Draft.least_wh)))
            tightened = not (valid and any_plan) and formulation.tighten(solution, draft)
        if not tightened and (solution.status == "optimal" or not hurried):
            break
        hurried = tightened and bool(formulation.unwritten)
    return solved
