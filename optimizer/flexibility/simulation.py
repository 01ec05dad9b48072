"""An event simulation of demands and actions. It uses none of the model's formulas, and so can check them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optimizer.flexibility.costs import Activity, Costs, Rates, costs_of
from optimizer.flexibility.distributions import Array
from optimizer.flexibility.system import Actions, Holdings, System

DEFAULT_DEMANDS = 1_000_000
_STRIDES = np.sqrt([[2], [3], [7]]) % 1


@dataclass(frozen=True)
class Observed:
    """`state_delay[x]` is the share of time spent x demands behind. `catch_up`: demands met in time."""

    state_delay: Array
    catch_up: float
    activity: Activity

    @property
    def ready_share(self) -> float:
        return float(self.state_delay[0])

    @property
    def mean_state_delay(self) -> float:
        return float(np.sum(self.state_delay * np.arange(len(self.state_delay))))

    def costs(self, rates: Rates, holdings: Holdings) -> Costs:
        by_delay = rates.degradation(holdings).at(np.arange(len(self.state_delay), dtype=float))
        return costs_of(float(np.sum(self.state_delay * by_delay)), self.activity, rates)


def simulate(system: System, persistent: bool, demands: int = DEFAULT_DEMANDS, seed: int = 0) -> Observed:
    """Play random demands against a network that interrupts its actions, or one that persists with them.

    Each demand's four chances are a point of a lattice that covers their range evenly, and the points come in
    random order. With plain draws, a heavy tail's few long demands would decide the result by luck.
    """
    rng = np.random.default_rng(seed)
    order = rng.permutation(demands)
    chances = (_STRIDES * order + rng.random((3, 1))) % 1
    return replay(system.durations.quantile((order + 0.5) / demands), system.draw(chances), persistent)


def replay(durations_s: Array, actions: Actions, persistent: bool) -> Observed:
    """Follow the given demands, each with its action, from a state that fits the demand before the first.

    A persistent network finishes the action that it has begun. Then it turns to the newest demand, passing
    over any that came and went meanwhile.
    """
    changes = np.r_[0, np.cumsum(durations_s)]
    end_s = float(changes[-1])
    needed_s = actions.proaction_s + actions.reacts * actions.reaction_s
    if persistent:
        served, starts = _persistent_starts(changes, needed_s)
        allowed_s = end_s - starts
    else:
        served, starts, allowed_s = np.arange(len(durations_s)), changes[:-1], durations_s

    proaction_s, needed_s = actions.proaction_s[served], needed_s[served]
    deciding_s, acting_s = np.minimum(proaction_s, allowed_s), np.minimum(needed_s, allowed_s)
    reacted = (proaction_s <= allowed_s) * actions.reacts[served]
    succeeded = (needed_s <= allowed_s) & (actions.met[served] > 0)
    in_time = succeeded & (starts - changes[served] + needed_s <= durations_s[served])
    activity = Activity(
        proactions_per_s=len(served) / end_s,
        proaction_share=float(deciding_s.sum()) / end_s,
        reactions_per_s=float(reacted.sum()) / end_s,
        reaction_share=float((acting_s - deciding_s).sum()) / end_s,
        migration_per_s=float((reacted * actions.migration[served]).sum()) / end_s,
    )
    delays = _time_by_delay(changes, (starts + needed_s)[succeeded], served[succeeded])
    return Observed(delays / end_s, float(in_time.sum()) / len(durations_s), activity)


def _persistent_starts(changes: Array, needed_s: Array) -> tuple[NDArray[np.int_], Array]:
    """The demands that a persistent network acts on, and when it starts on each."""
    served, starts = [], []
    free_at = 0.0
    for demand, (begins, ends, seconds) in enumerate(
        zip(changes[:-1].tolist(), changes[1:].tolist(), needed_s.tolist(), strict=True)
    ):
        if free_at <= begins or free_at < ends:
            start = max(begins, free_at)
            served.append(demand)
            starts.append(start)
            free_at = start + seconds
    return np.array(served), np.array(starts)


def _time_by_delay(changes: Array, settled_at: Array, settled_for: NDArray[np.int_]) -> Array:
    """Seconds spent at each state delay, given when the state changed and for which demand."""
    moments = np.sort(np.r_[changes, np.minimum(settled_at, changes[-1])])
    demand = np.searchsorted(changes, moments[:-1], side="right") - 1
    state = np.r_[-1, settled_for][np.searchsorted(settled_at, moments[:-1], side="right")]
    return np.bincount(demand - state, weights=np.diff(moments)).astype(float)
