"""The cost model of an action-interrupting network: a new demand stops the action under way."""

import math
from dataclasses import dataclass

import numpy as np

from optimizer.flexibility.costs import Activity, Costs, Degradation, Rates, costs_of
from optimizer.flexibility.distributions import Array
from optimizer.flexibility.system import System


@dataclass(frozen=True)
class Condition:
    """A necessary condition for profit, as the paper states it: `left < right`. A side may be undefined."""

    left: float | None
    right: float | None
    holds: bool


class Model:
    """The long-run behaviour of a system, by renewal and reward: a mean per demand over the mean duration.

    `alpha` (eq. 15) is the share of time left over after the action, and `beta` (eq. 16) the share of demands
    that outlast it. Both are taken over the actions that succeed, which matters for records only.

    >>> from optimizer.flexibility.distributions import parse_distribution as parse
    >>> from optimizer.flexibility.system import independent_system
    >>> model = Model(independent_system(parse("lomax:10,2.25"), parse("uniform:0,28"), 0.7))
    >>> round(model.alpha, 4), round(model.beta, 4)
    (0.4054, 0.2319)
    """

    def __init__(self, system: System) -> None:
        self.system = system
        actions, durations = system.actions, system.durations
        acting = durations.capped_mean(actions.total_s) / durations.mean
        deciding = durations.capped_mean(actions.proaction_s) / durations.mean
        decided = durations.at_least(actions.proaction_s)

        self.max_flexibility = _probability(round(actions.mean(actions.met), 12))
        success = actions.met / self.max_flexibility if self.max_flexibility else np.ones(1)
        self.alpha = _probability(actions.mean(success * (1 - acting)))
        self.beta = _probability(actions.mean(success * durations.at_least(actions.total_s)))
        self.beta_proaction = _probability(actions.mean(decided))  # eq. 26
        self.activity = Activity(
            proactions_per_s=1 / durations.mean,
            # E[min(proaction, duration)], in place of eq. 27
            proaction_share=actions.mean(deciding),
            # A reaction starts if the demand outlasts the proaction, and lasts until either of them ends.
            reactions_per_s=actions.mean(actions.reacts * decided) / durations.mean,
            reaction_share=actions.mean(actions.reacts * (acting - deciding)),
            migration_per_s=actions.mean(actions.reacts * decided * actions.migration) / durations.mean,
        )

    @property
    def ready_share(self) -> float:
        """The share of time in which the state fits the present demand."""
        return self.alpha * self.max_flexibility

    @property
    def catch_up(self) -> float:
        """The probability that a demand is met before the next one comes (eq. 18)."""
        return self.beta * self.max_flexibility

    @property
    def mean_state_delay(self) -> float:
        return (1 - self.ready_share) / self.catch_up if self.catch_up else math.inf

    def state_delay(self, count: int) -> Array:
        """The share of time in which the state is 0, 1, ..., count - 1 demands behind (eq. 14)."""
        later = (1 - self.ready_share) * self.catch_up * (1 - self.catch_up) ** np.arange(count - 1)
        return np.r_[self.ready_share, later]

    def readiness_cost(self, degradation: Degradation) -> float:
        """Eq. 19."""
        delayed = degradation.while_delayed(self.catch_up)
        return self.ready_share * degradation.costs[0] + (1 - self.ready_share) * delayed

    def costs(self, rates: Rates, activity: Activity | None = None) -> Costs:
        """The three costs, from the model's own activity unless another is given."""
        readiness = self.readiness_cost(rates.degradation(self.system.holdings))
        return costs_of(readiness, activity or self.activity, rates)

    def readiness_test(self, rates: Rates) -> Condition:
        """Eq. 21, with Lemma III.2: readiness alone must earn money."""
        degradation = rates.degradation(self.system.holdings)
        fresh = degradation.costs[0]
        holds = fresh < 0 and self.readiness_cost(degradation) < 0
        if fresh >= 0 or self.catch_up == 0 or self.ready_share == 1:
            return Condition(None, None, holds)
        discounted = degradation.while_delayed(self.catch_up) / self.catch_up
        return Condition(self.alpha / ((self.ready_share - 1) * self.beta), discounted / fresh, holds)

    def proaction_test(self, rates: Rates, activity: Activity | None = None) -> Condition:
        """Eq. 28: a second of deciding must cost less than the limit at which it eats those earnings."""
        activity = activity or self.activity
        costs = self.costs(rates, activity)
        earnings = -costs.readiness - rates.proaction.fixed * activity.proactions_per_s
        limit = earnings / activity.proaction_share if activity.proaction_share > 0 else None
        return Condition(rates.proaction.per_second, limit, costs.readiness + costs.proaction < 0)

    def printed_activity(self) -> Activity:
        """The activity that eqs. 25 and 32 imply, for comparison only.

        Both rest on eq. 27, which puts plain means where conditional ones belong, so a share can pass 1.
        Eq. 32 is read with the plus sign that its proof needs between βZ and (1 - β)T.
        """
        actions, duration_s = self.system.actions, self.system.durations.mean
        proaction_s, action_s = actions.mean(actions.proaction_s), actions.mean(actions.total_s)
        reactions_per_s = self.max_flexibility * self.beta_proaction / duration_s
        return Activity(
            proactions_per_s=1 / duration_s,
            proaction_share=self.beta_proaction * proaction_s / duration_s + 1 - self.beta_proaction,
            reactions_per_s=reactions_per_s,
            reaction_share=reactions_per_s
            * (self.beta * action_s + (1 - self.beta) * duration_s - proaction_s),
            migration_per_s=self.activity.migration_per_s,
        )


def flexibility(system: System, rates: Rates, seconds: float = math.inf, cost: float = math.inf) -> float:
    """Φ(z, c): the share of demands that can be met within both a time and a cost (section II-C)."""
    actions = system.actions
    within = (actions.total_s <= seconds) & (rates.action_costs(actions) <= cost)
    return _probability(actions.mean(actions.met * within))


def flexibility_curve(system: System, amounts: Array, points: int = 200) -> tuple[Array, Array]:
    """Φ against one limit, where `amounts` holds each action's time or cost: limits, and Φ at each."""
    order = np.argsort(amounts)
    rising, weight = amounts[order], system.actions.weight[order]
    reached = np.cumsum(weight * system.actions.met[order])
    shares = np.linspace(0.001, 0.999, points) if len(rising) > points else np.cumsum(weight) - weight / 2
    limits = np.unique(rising[np.minimum(np.searchsorted(np.cumsum(weight), shares), len(rising) - 1)])
    return limits, reached[np.searchsorted(rising, limits, side="right") - 1]


def _probability(value: float) -> float:
    return min(1.0, max(0.0, value))
