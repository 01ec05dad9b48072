"""Prices, and the cost of a network that spends its time in a given way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optimizer.flexibility.distributions import Array
from optimizer.flexibility.system import Actions, Holdings


@dataclass(frozen=True)
class Degradation:
    """The readiness cost per second at state delays 0, 1, 2 and so on. Revenue is negative.

    Beyond the last of `costs` it grows by `slope` with each further delay.
    """

    costs: Sequence[float] = (0.0,)
    slope: float = 0.0

    def at(self, delays: Array) -> Array:
        last = len(self.costs) - 1
        listed = np.asarray(self.costs)[np.minimum(delays, last).astype(int)]
        return listed + self.slope * np.maximum(delays - last, 0)

    def while_delayed(self, catch_up: float) -> float:
        """The mean cost at delays above 0, if each demand is met in time with probability `catch_up`.

        The delay is then geometric, so this is eq. 20 times that probability, with its tail summed exactly.
        """
        count = len(self.costs)
        delays = np.arange(1.0, count + 1)
        listed = float(np.sum(self.at(delays) * catch_up * (1 - catch_up) ** (delays - 1)))
        growth = self.slope * (1 + 1 / catch_up) if catch_up > 0 else self.slope and self.slope * math.inf
        return listed + (1 - catch_up) ** count * (self.costs[-1] + growth)


@dataclass(frozen=True)
class PhaseRates:
    """What a phase costs each time that it starts, and for each second that it lasts."""

    fixed: float = 0.0
    per_second: float = 0.0


@dataclass(frozen=True)
class Rates:
    """Prices in any one unit of money. The last four price what records hold; three of them per second."""

    readiness: Degradation = Degradation()
    proaction: PhaseRates = PhaseRates()
    reaction: PhaseRates = PhaseRates()
    revenue_per_mbps: float = 0.0
    per_reserved_mbps: float = 0.0
    per_watt: float = 0.0
    per_migration: float = 0.0

    def degradation(self, holdings: Holdings) -> Degradation:
        """The readiness costs, with the price of what the network holds added at every delay."""
        standing = (
            self.per_reserved_mbps * holdings.reserved_mbps
            + self.per_watt * holdings.power_w
            - self.revenue_per_mbps * holdings.carried_mbps
        )
        return Degradation([cost + standing for cost in self.readiness.costs], self.readiness.slope)

    def action_costs(self, actions: Actions) -> Array:
        """What each adaptation costs if it is carried through."""
        reacting = self.reaction.fixed + self.reaction.per_second * actions.reaction_s
        reacting = (reacting + self.per_migration * actions.migration) * (actions.reacts > 0)
        return self.proaction.fixed + self.proaction.per_second * actions.proaction_s + reacting


@dataclass(frozen=True)
class Activity:
    """How often each phase starts, and its share of the time."""

    proactions_per_s: float
    proaction_share: float
    reactions_per_s: float
    reaction_share: float
    migration_per_s: float = 0.0


@dataclass(frozen=True)
class Costs:
    """Money per second (eq. 5). A network is profitable where the total is below 0."""

    readiness: float
    proaction: float
    reaction: float

    @property
    def total(self) -> float:
        return self.readiness + self.proaction + self.reaction


def costs_of(readiness: float, activity: Activity, rates: Rates) -> Costs:
    return Costs(
        readiness,
        rates.proaction.fixed * activity.proactions_per_s
        + rates.proaction.per_second * activity.proaction_share,
        rates.reaction.fixed * activity.reactions_per_s
        + rates.reaction.per_second * activity.reaction_share
        + rates.per_migration * activity.migration_per_s,
    )
