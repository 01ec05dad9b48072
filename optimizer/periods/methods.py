"""The ways to plan: the default search, the exact program, and the two single-period heuristics."""

import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from optimizer.confined import Part
from optimizer.periods.building import Builder
from optimizer.periods.draft import Draft, Schedule
from optimizer.periods.faults import blame, first_missing, refuse_hopeless
from optimizer.periods.hardware import best_schedule
from optimizer.periods.instance import Instance, members
from optimizer.periods.program import MOST_PATH_COLUMNS, path_columns
from optimizer.periods.search import Search
from optimizer.periods.solving import solve, start_from
from optimizer.planning import Budget, NoneFound

STARTING_ROUNDS = 100
"""Of the search that gives the exact program its first plan."""
RESCUE_COLUMNS = 60_000
"""Up to this size, the program takes over where the search finds no plan."""
POLISH_COLUMNS = 1000
POLISH_NODES = 20
"""A tiny problem also gets a short solve of the program, from the search's result."""


@dataclass(frozen=True)
class Outcome:
    """`notes` say where a method had to depart from what its name promises."""

    draft: Draft
    schedule: Schedule
    bound: float | None = None
    notes: Sequence[str] = ()


def default(instance: Instance, budget: Budget, seed: int = 0, rounds: int | None = None) -> Outcome:
    """Shared protection starts with the very search that dedicated protection makes, and goes on from there.

    A dedicated plan is a shared plan too, so shared cannot come out worse. `rounds` bounds each phase.
    """
    refuse_hopeless(instance)
    search = Search(instance, budget, seed)
    sharing = instance.problem.protection == "shared" and not all(map(all, instance.roomy))

    columns = path_columns(instance, instance.periods)

    def phase(draft: Draft, last: bool) -> list[Draft]:
        draft, empty = search.improve(draft, rounds), Draft(instance, draft.loads[0].shared)
        if draft.missing and columns <= RESCUE_COLUMNS:
            solved = solve(empty, instance.periods, Part(budget, budget.left_s / 2), any_plan=True)
            if solved.infeasible and last:
                raise blame(instance, budget)
            draft = search.improve(solved.drafts[0], rounds) if solved.drafts else draft
        if draft.missing or columns > POLISH_COLUMNS or rounds is not None:
            return [draft]
        solved = solve(empty, instance.periods, budget, start_from(draft), nodes=POLISH_NODES)
        return [draft, *solved.drafts]

    drafts = phase(search.first_draft(), last=not sharing)
    if sharing:
        drafts = [draft.with_sharing() for draft in drafts]
        drafts += phase(min(drafts, key=Draft.energy_wh), last=True)
    return _best(drafts, budget)


def exact(instance: Instance, budget: Budget, seed: int = 0, rounds: int | None = None) -> Outcome:
    """A short search gives the program a plan to start from, and to fall back on."""
    refuse_hopeless(instance)
    if why := _too_large(instance, instance.periods):
        return replace(default(instance, budget, seed, rounds), notes=[f"{why}: this is the default's plan"])
    search, shared = Search(instance, budget, seed), instance.problem.protection == "shared"
    first = search.improve(search.first_draft(shared), STARTING_ROUNDS if rounds is None else rounds)
    start = ({}, {}) if first.missing else start_from(first)
    solved = solve(Draft(instance, shared), instance.periods, budget, start)
    if solved.infeasible and first.missing:
        raise blame(instance, budget)
    return replace(_best([first, *solved.drafts], budget), bound=solved.bound or None)


def single_period(
    instance: Instance, budget: Budget, seed: int = 0, rounds: int | None = None, *, warm: bool = False
) -> Outcome:
    """Solve each period alone, in an even share of the time, and fix its placements (Section 4.9).

    If `warm`, each solve starts from the paths of the period before (Section 4.10).
    """
    refuse_hopeless(instance)
    for period in instance.periods:
        if why := _too_large(instance, [period]):
            raise NoneFound(f"no plan found: {why}; use the default method")
    draft = Draft(instance, instance.problem.protection == "shared")
    builder = Builder(instance, random.Random(seed), Budget(float("inf")))
    notes = []
    for period in instance.periods:
        budget.progress(f"period {period + 1} of {len(instance.periods)}")
        routes = {period: draft.loads[period - 1].routes} if warm and period else {}
        share = Part(budget, budget.left_s / (len(instance.periods) - period))
        solved = solve(draft, [period], share, ({}, routes))
        if solved.drafts:
            draft = min(solved.drafts, key=Draft.least_wh)
            continue
        if solved.infeasible:
            if period == 0:
                raise blame(instance, budget)
            raise NoneFound(
                f"no plan found: the placements fixed before period {period + 1} leave it no solution; "
                "the default method may find one"
            )
        notes.append(f"the solver found nothing for period {period + 1} in time: it is planned greedily")
        builder.place(draft, [n for n in members(instance.running[period]) if n not in draft.server_of])
        builder.route(draft, [period], {period: builder.plain_bias()})
    return replace(_best([draft], budget), notes=notes)


METHODS: dict[str, Callable[[Instance, Budget, int, int | None], Outcome]] = {
    "default": default,
    "exact": exact,
    "single-period": single_period,
    "single-period-warm": partial(single_period, warm=True),
}


def _best(drafts: list[Draft], budget: Budget) -> Outcome:
    outcomes = [Outcome(draft, best_schedule(draft)) for draft in dict.fromkeys(drafts) if not draft.missing]
    if not outcomes:
        when = "before the interrupt" if budget.interrupted else "in time"
        raise NoneFound(f"none found {when}, though a plan may exist: {first_missing(drafts[-1])}")
    return min(outcomes, key=lambda outcome: outcome.draft.energy_wh(outcome.schedule))


def _too_large(instance: Instance, periods: Iterable[int]) -> str | None:
    if (columns := path_columns(instance, periods)) <= MOST_PATH_COLUMNS:
        return None
    return f"the program would have {columns:,} path variables, over the limit of {MOST_PATH_COLUMNS:,}"
