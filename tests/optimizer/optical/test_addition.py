"""The dynamic program against eqs. 3.5 to 3.10 as they are written, solved by enumeration."""

import random
from itertools import product

import pytest

from optimizer.optical.addition import choose_rates

GOALS = {
    "min-lp": lambda count, gbps: count,
    "max-dr": lambda count, gbps: -gbps,
    "max-dr-min-lp": lambda count, gbps: (-gbps, count),
    "min-lp-max-dr": lambda count, gbps: (count, -gbps),
}


@pytest.mark.parametrize("objective", GOALS)
def test_the_choice_is_optimal_and_ties_take_the_least_spectrum(objective):
    rng, goal, solved = random.Random(0), GOALS[objective], 0
    for _ in range(60):
        spectrum = {rate: rng.randint(3, 20) for rate in rng.sample(range(100, 650, 50), 3)}
        needed, slack = rng.uniform(1, 800), rng.choice([40, 150, 300])

        def score(rates, spectrum=spectrum):
            return goal(len(rates), sum(rates)), sum(map(spectrum.get, rates))

        every = [
            [rate for rate, times in zip(spectrum, counts, strict=True) for _ in range(times)]
            for counts in product(*(range(1400 // rate + 1) for rate in spectrum))
        ]
        chosen = choose_rates(spectrum, needed, slack, objective)
        if feasible := [rates for rates in every if needed <= sum(rates) <= needed + slack]:
            assert needed <= sum(chosen) <= needed + slack
            assert score(chosen) == min(map(score, feasible))
            solved += 1
        else:
            assert sum(chosen) == min(sum(rates) for rates in every if sum(rates) >= needed)
    assert 30 < solved < 60
