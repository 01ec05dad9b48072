"""All that `steadyflow flexibility` says of one system, as JSON data."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from optimizer.flexibility.costs import Activity, Costs, Rates
from optimizer.flexibility.model import Model, flexibility, flexibility_curve
from optimizer.flexibility.simulation import DEFAULT_DEMANDS, Observed, simulate
from optimizer.flexibility.system import System

DELAYS_SHOWN = 31
_CURVE_POINTS = 5


@dataclass(frozen=True)
class Questions:
    """What to work out beyond the basics. `limits` are pairs of seconds and cost at which Φ is wanted."""

    rates: Rates | None = None
    limits: Sequence[tuple[float, float]] = ()
    printed: bool = False
    simulate: bool = False
    demands: int = DEFAULT_DEMANDS
    seed: int = 0


def assess(system: System, questions: Questions) -> dict[str, Any]:
    """A figure that is infinite or undefined is None."""
    model, rates, actions = Model(system), questions.rates, system.actions
    limits = questions.limits or [
        (seconds, math.inf) for seconds in flexibility_curve(system, actions.total_s, _CURVE_POINTS)[0]
    ]
    found: dict[str, Any] = {
        "alpha": model.alpha,
        "beta": model.beta,
        "beta_proaction": model.beta_proaction,
        "max_flexibility": model.max_flexibility,
        "mean_duration_s": system.durations.mean,
        "mean_action_s": actions.mean(actions.total_s),
        **_behaviour(model, model.state_delay(DELAYS_SHOWN).tolist()),
        **_priced(model, rates, model.activity),
        "flexibility": [
            {"seconds": seconds, "cost": cost, "share": flexibility(system, rates or Rates(), seconds, cost)}
            for seconds, cost in limits
        ],
    }
    if questions.printed:
        printed = model.printed_activity()
        found["printed"] = {**_shares(printed), **_priced(model, rates, printed)}
    if questions.simulate:
        interrupting, persistent = (
            simulate(system, persists, questions.demands, questions.seed) for persists in (False, True)
        )
        found["simulation"] = {
            "demands": questions.demands,
            "seed": questions.seed,
            "largest_gap": largest_gap(model, interrupting, rates),
            "interrupting": _observed(interrupting, system, rates),
            "persistent": _observed(persistent, system, rates),
        }
    return _finite(found)


def largest_gap(model: Model, observed: Observed, rates: Rates | None = None) -> float:
    """The largest relative difference between a figure of the model and that of the simulation.

    Readiness nets revenue against expense and can come to nothing, so it is held against its mean size.
    """
    pairs = [
        (model.ready_share, observed.ready_share),
        (model.catch_up, observed.catch_up),
        *zip(asdict(model.activity).values(), asdict(observed.activity).values(), strict=True),
    ]
    if model.catch_up:
        pairs.append((model.mean_state_delay, observed.mean_state_delay))
    gaps = [abs(ours - seen) / max(ours, seen) for ours, seen in pairs if max(ours, seen) > 1e-12]
    if rates:
        holdings = model.system.holdings
        by_delay = rates.degradation(holdings).at(np.arange(len(observed.state_delay), dtype=float))
        if size := float(np.sum(observed.state_delay * np.abs(by_delay))):
            gaps.append(abs(model.costs(rates).readiness - observed.costs(rates, holdings).readiness) / size)
    return max(gaps)


def _behaviour(source: Model | Observed, state_delay: list[float]) -> dict[str, Any]:
    return {
        "ready_share": source.ready_share,
        "met_in_time": source.catch_up,
        "mean_state_delay": source.mean_state_delay,
        **_shares(source.activity),
        "state_delay": state_delay,
    }


def _shares(activity: Activity) -> dict[str, float]:
    return {"proaction_share": activity.proaction_share, "reaction_share": activity.reaction_share}


def _priced(model: Model, rates: Rates | None, activity: Activity) -> dict[str, Any]:
    if rates is None:
        return {}
    tests = {"readiness": model.readiness_test(rates), "proaction": model.proaction_test(rates, activity)}
    return {
        **_costs(model.costs(rates, activity)),
        "tests": {name: asdict(condition) for name, condition in tests.items()},
    }


def _costs(costs: Costs) -> dict[str, Any]:
    return {"costs": {**asdict(costs), "total": costs.total}, "profitable": costs.total < 0}


def _observed(observed: Observed, system: System, rates: Rates | None) -> dict[str, Any]:
    shown = np.r_[observed.state_delay, np.zeros(DELAYS_SHOWN)][:DELAYS_SHOWN].tolist()
    return {
        **_behaviour(observed, shown),
        **(_costs(observed.costs(rates, system.holdings)) if rates else {}),
    }


def _finite(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_finite(value) for value in data]
    if isinstance(data, float):
        return float(data) if math.isfinite(data) else None
    return data
