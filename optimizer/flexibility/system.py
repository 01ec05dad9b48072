"""What the model knows of a network: how long demands last, and how it acts on each change."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optimizer.errors import InputError
from optimizer.flexibility.distributions import FINE_CELLS, Array, Distribution, Samples

_PAIR_CELLS = 1200
"""Cells for each of two independent distributions whose sum is needed."""


@dataclass(frozen=True)
class Actions:
    """Ways in which an adaptation can go, each with its probability `weight`.

    `met` is the chance that it satisfies the demand if left to finish, and `reacts` the chance that it goes
    on from deciding (proaction) to changing the network (reaction).
    """

    weight: Array
    proaction_s: Array
    reaction_s: Array
    met: Array
    reacts: Array
    migration: Array

    @property
    def total_s(self) -> Array:
        return self.proaction_s + self.reaction_s

    def mean(self, values: Array) -> float:
        return float(np.sum(self.weight * values))


@dataclass(frozen=True)
class Holdings:
    """What a network carries and uses, on average over time."""

    carried_mbps: float = 0.0
    reserved_mbps: float = 0.0
    power_w: float = 0.0


@dataclass(frozen=True)
class System:
    """`draw` turns three rows of uniform numbers into single adaptations, whose chances are 0 or 1."""

    durations: Distribution
    actions: Actions
    draw: Callable[[Array], Actions]
    holdings: Holdings = Holdings()

    def __post_init__(self) -> None:
        if self.durations.mean <= 0:
            raise InputError("demands must last some time, but their mean duration is 0")


def independent_system(
    durations: Distribution,
    proaction: Distribution,
    max_flexibility: float,
    reaction: Distribution | None = None,
) -> System:
    """The paper's network: times and success are independent, and only a success changes the state."""
    if not 0 <= max_flexibility <= 1:
        raise InputError(f"the maximum flexibility is a probability from 0 to 1, not {max_flexibility:g}")
    installing = reaction or Samples([0.0])

    def draw(chances: Array) -> Actions:
        count, met = chances.shape[1], (chances[2] < max_flexibility).astype(float)
        times = proaction.quantile(chances[0]), installing.quantile(chances[1])
        return Actions(np.full(count, 1 / count), *times, met, met, np.zeros(count))

    both_vary = all(len(part.atoms(2)[0]) > 1 for part in (proaction, installing))
    cells = _PAIR_CELLS if both_vary else FINE_CELLS
    (deciding_s, deciding_weight), (installing_s, installing_weight) = (
        part.atoms(cells) for part in (proaction, installing)
    )
    weight = np.outer(deciding_weight, installing_weight).ravel()
    times = np.repeat(deciding_s, len(installing_s)), np.tile(installing_s, len(deciding_s))
    met = np.broadcast_to(float(max_flexibility), weight.shape)
    return System(durations, Actions(weight, *times, met, met, np.broadcast_to(0.0, weight.shape)), draw)
