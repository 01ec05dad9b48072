"""What a sweep's worker does: play a policy or make a plan, and return one row of metrics."""

from importlib import import_module
from typing import Any

import numpy as np

from optimizer.admission import Admission
from optimizer.chains.power import power_w
from optimizer.flexibility.records import carried_mbps, is_met, reserved_mbps
from optimizer.planning import Budget
from optimizer.simulation import play
from optimizer.summary import Summary
from steadyflow.experiments import Row
from steadyflow.experiments.sweep.case import Case
from steadyflow.planners import make_plan

_BEST_EFFORT_SAMPLES = 20
_SLOW_TO_LOAD = ("networkx", "scipy.sparse.csgraph")
_FROM_SUMMARY = ("requests", "accepted", "refused", "migration_cost", "power_w")
_TIMES = ("median_decision_ms", "max_decision_ms")


def play_policy(seed: int, case: dict[str, Any], policy: str, time_limit_s: float) -> Row:
    """The path of `steadyflow simulate`, verifier included. `time_limit_s` bounds each decision."""
    scenario = Case(**case).scenario(seed)
    admission, summary = Admission(scenario.network, policy, time_limit_s), Summary()
    ledger, events = admission.ledger, scenario.events
    sampled = set(np.linspace(len(events) - 1, 0, _BEST_EFFORT_SAMPLES).round().tolist())
    granted, held, best_effort_mbps, unmet, cut_short = [], [], [], 0, False
    for index, outcome in enumerate(play(admission, events)):
        event, decision = outcome.event, outcome.decision
        summary.add(outcome)
        if event.add and event.add.guaranteed:
            granted.append(decision.refusal is None)
        unmet += not is_met(event.action, event.service_id, decision, ledger)
        cut_short |= decision.decision_ms >= time_limit_s * 1000
        held.append((carried_mbps(ledger), reserved_mbps(ledger), power_w(ledger)))
        if index in sampled:  # each takes a linear program
            best_effort_mbps.append(sum(Summary().figures(admission)["best_effort_mbps"].values()))
    figures = summary.figures(admission)
    lasted_s = np.diff([event.at for event in events])
    means = np.average(held[:-1], axis=0, weights=lasted_s) if lasted_s.any() else held[-1]
    return {
        "acceptance": np.mean(granted) if granted else None,
        **{name: figures[name] for name in _FROM_SUMMARY},
        "unmet": unmet,
        **dict(zip(("mean_carried_mbps", "mean_reserved_mbps", "mean_power_w"), means, strict=True)),
        "mean_best_effort_mbps": np.mean(best_effort_mbps),
        **{name: figures[name] for name in _TIMES},
        "cut_short": cut_short,
    }


def plan_with(seed: int, case: dict[str, Any], kind: str, method: str, time_limit_s: float) -> Row:
    """The path of `steadyflow plan`, verifier included. Numbers among the plan's details are metrics too."""
    scenario = Case(**case).scenario(seed)
    for library in _SLOW_TO_LOAD:  # or a worker's first plan would spend its time limit on this
        import_module(library)
    budget = Budget(time_limit_s)
    plan = make_plan(kind, scenario, method, budget, seed)
    gap = abs(1 - plan.bound / plan.objective) if plan.bound is not None and plan.objective else None
    figures = plan.details.get("figures")
    details = {**plan.details, **(figures if isinstance(figures, dict) else {})}
    return {
        "objective": plan.objective,
        "bound": plan.bound,
        "gap": gap,
        **{
            name: value
            for name, value in details.items()
            if isinstance(value, int | float) and name != "seed"
        },
        "seconds": budget.elapsed_s,
        "cut_short": budget.spent,
    }
