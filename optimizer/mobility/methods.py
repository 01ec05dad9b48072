"""Every method by name, and planning again when news arrives."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from optimizer.confined import Part, confined
from optimizer.mobility.cost import heuristics
from optimizer.mobility.cost import program as cost_program
from optimizer.mobility.cost.prices import total_cost
from optimizer.mobility.cost.search import Search
from optimizer.mobility.delay import priced, rules
from optimizer.mobility.delay import program as delay_program
from optimizer.mobility.delay.homa import homa
from optimizer.mobility.delay.room import Room, total_ms, trips_of
from optimizer.mobility.instance import Instance, Outcome, Schedule, SlotPlan
from optimizer.mobility.problem import Objective
from optimizer.mobility.section import Forecast, Section
from optimizer.model import Network
from optimizer.planning import Budget, NoneFound

Method = Callable[[Instance, Budget, int], Outcome]
_LARGE = 40_000
"""A program with about this many variables is solved in a process that can be ended."""
_OUT_OF_TIME = "no plan was found in the time allowed; raise --time-limit"


def least_cost(instance: Instance, budget: Budget, seed: int) -> Outcome:
    if starts := _attempts(instance, heuristics.user_by_user, heuristics.timeslot_by_timeslot):
        return Outcome(Search(instance, budget, seed).run(starts))
    return _exact_cost(instance, budget, None)


def exact_cost(instance: Instance, budget: Budget, seed: int) -> Outcome:
    starts = _attempts(instance, heuristics.user_by_user, heuristics.timeslot_by_timeslot)
    search = Search(instance, Part(budget, budget.left_s / 3), seed)
    return _exact_cost(instance, budget, search.run(starts, rounds=2) if starts else None)


def static_cost(instance: Instance, budget: Budget, seed: int) -> Outcome:
    """S-JSPARM: each slot at its own optimum, blind to the migrations that follow."""
    start, schedule = next(iter(_attempts(instance, heuristics.timeslot_by_timeslot)), None), {}
    for slot in instance.slots:
        share = Part(budget, budget.left_s / (instance.slots.stop - slot))
        size = len(instance.requests(slot)) * len(instance.heads)
        found = _program(size, cost_program.solve, instance, share, [slot], None, start).schedule or start
        if not found:
            raise NoneFound(_OUT_OF_TIME)
        schedule[slot] = found[slot]
    return Outcome(schedule)


def static_twin(instance: Instance, schedule: Schedule, budget: Budget, seed: int) -> Schedule | None:
    """Each slot planned on its own, to show beside `schedule`: by a short search, or by MD."""
    if instance.problem.objective == "delay":
        return next(iter(_attempts(instance, partial(rules.follow, rule=rules.minimize_delay))), None)
    starts = [schedule, *_attempts(instance, heuristics.timeslot_by_timeslot)]
    return Search(instance, budget, seed, static=True).run(starts, rounds=1)


def least_delay(instance: Instance, budget: Budget, seed: int) -> Outcome:
    starts = _attempts(instance, homa)
    found, bound = priced.least_delay(instance, budget, starts[0] if starts else None)
    if not found and not starts:
        return exact_delay(instance, budget, seed)
    return _best(partial(total_ms, instance), [found, *starts], bound)


def exact_delay(instance: Instance, budget: Budget, seed: int) -> Outcome:
    starts, trips = _attempts(instance, homa), trips_of(instance)
    size = sum(len(trip.slots) for trip in trips) * len(instance.sites) ** 2
    found, bound = _program(size, delay_program.solve, Room(instance), budget, trips)
    return _best(partial(total_ms, instance), [found, *starts], bound)


def method_named(name: str, objective: Objective, section: Section, budget: Budget, seed: int) -> Method:
    if name == "default":
        return least_cost if objective == "cost" else least_delay
    if name == "exact":
        return exact_cost if objective == "cost" else exact_delay
    if name == "static":
        return static_cost
    if name == "figo":
        from optimizer.mobility.figo.agent import agent_for

        return _plain(partial(rules.follow, rule=agent_for(section, budget, seed).choose))
    simple: dict[str, Callable[[Instance], Schedule]] = {
        "ubu": heuristics.user_by_user,
        "tbt": heuristics.timeslot_by_timeslot,
        "baseline": heuristics.baseline,
        "homa": homa,
        "md": partial(rules.follow, rule=rules.minimize_delay),
        "mc": partial(rules.follow, rule=rules.maintain_connection),
        "tbr": partial(rules.follow, rule=rules.threshold_based(section.keys.threshold_ms)),
        "greedy": partial(rules.follow, rule=rules.greedy),
    }
    return _plain(simple[name])


def plan_through(
    network: Network, forecasts: Sequence[Forecast], method: Method, budget: Budget, seed: int
) -> Outcome:
    """Plan all that lies ahead at each forecast, and keep what has happened by the next one."""
    schedule: Schedule = {}
    bound = None
    for number, (first_slot, problem) in enumerate(forecasts):
        schedule = {slot: plan for slot, plan in schedule.items() if slot < first_slot}
        for slot in range(len(schedule), first_slot):  # every earlier trip had ended
            schedule[slot] = _idle(Instance(network, problem, first_slot))
        instance = Instance(network, problem, first_slot, schedule.get(first_slot - 1))
        instance.check_reach()
        found, bound = method(instance, Part(budget, budget.left_s / (len(forecasts) - number)), seed)
        schedule |= found
    return Outcome(schedule, bound if len(forecasts) == 1 else None)


def _idle(instance: Instance) -> SlotPlan:
    return SlotPlan({}, (0,) * len(instance.sites) * len(instance.services))


def _plain(planner: Callable[[Instance], Schedule]) -> Method:
    return lambda instance, budget, seed: Outcome(planner(instance))


def _attempts(instance: Instance, *planners: Callable[[Instance], Schedule]) -> list[Schedule]:
    schedules = []
    for planner in planners:
        with suppress(NoneFound):
            schedules.append(planner(instance))
    return schedules


def _exact_cost(instance: Instance, budget: Budget, start: Schedule | None) -> Outcome:
    before = instance.before.vms if instance.before else None
    size = sum(len(instance.requests(slot)) for slot in instance.slots) * len(instance.heads)
    found, bound = _program(size, cost_program.solve, instance, budget, instance.slots, before, start)
    return _best(partial(total_cost, instance), [found, start or {}], bound)


def _program(size: int, solver: Callable[..., Outcome], problem: Any, budget: Budget, *more: Any) -> Outcome:
    if size < _LARGE and not budget.spent:
        return solver(problem, budget, *more)
    return confined(solver, problem, budget, *more) or Outcome({})


def _best(objective: Callable[[Schedule], float], schedules: list[Schedule], bound: float | None) -> Outcome:
    if not any(schedules):
        raise NoneFound(_OUT_OF_TIME)
    best = min(filter(None, schedules), key=objective)
    return Outcome(best, None if bound is None else min(bound, objective(best)))
