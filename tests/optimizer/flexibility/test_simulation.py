import numpy as np
import pytest

from optimizer.flexibility.assessment import largest_gap
from optimizer.flexibility.costs import Degradation, PhaseRates, Rates
from optimizer.flexibility.distributions import parse_distribution as parse
from optimizer.flexibility.model import Model
from optimizer.flexibility.simulation import replay, simulate
from optimizer.flexibility.system import Actions, independent_system

RATES = Rates(Degradation((-30, -10, -5), slope=2), PhaseRates(1, 2), PhaseRates(3, 4))


@pytest.mark.parametrize(
    ("durations", "proaction", "reaction", "success", "demands"),
    [
        ("lomax:10,2.25", "uniform:0,28", "constant:0", 0.7, 1_000_000),
        ("exponential:8", "uniform:0,4", "exponential:2", 0.9, 300_000),
        ("constant:3", "constant:1", "uniform:1,3", 0.8, 200_000),
    ],
)
def test_simulation_agrees_with_the_model_within_one_percent(
    durations, proaction, reaction, success, demands
):
    system = independent_system(parse(durations), parse(proaction), success, parse(reaction))
    model, observed = Model(system), simulate(system, persistent=False, demands=demands)
    assert largest_gap(model, observed, RATES) < 0.01
    assert observed.state_delay[:6] == pytest.approx(model.state_delay(6), abs=0.003)


def test_the_gap_shows_a_wrong_model():
    right, wrong = (independent_system(parse("exponential:8"), parse(f"constant:{s}"), 1) for s in (2, 2.2))
    assert largest_gap(Model(wrong), simulate(right, persistent=False, demands=20_000)) > 0.05


@pytest.mark.parametrize(
    ("persistent", "seconds_by_delay", "deciding_s"),
    [
        # Demands start at 0, 2, 3 and 4. Only the last is met, at 5.
        (False, [5, 2, 1, 1, 1], 5),
        # The first is met late, at 3.5. The second is passed over; the third is met at 5.5, the last at 6.5.
        (True, [3.5, 3, 1.5, 2], 6.5),
    ],
)
def test_a_timeline_by_hand(persistent, seconds_by_delay, deciding_s):
    ones = np.ones(4)
    actions = Actions(ones / 4, np.array([3.5, 2, 2, 1]), 0 * ones, ones, ones, 0 * ones)
    observed = replay(np.array([2, 1, 1, 6.0]), actions, persistent)
    assert np.trim_zeros(observed.state_delay * 10, "b") == pytest.approx(seconds_by_delay)
    assert observed.activity.proaction_share == pytest.approx(deciding_s / 10)


def test_a_persistent_network_matches_its_markov_chain():
    # With exponential times it is idle, acting on the present demand, or acting on an older one.
    changes, finishes = 1 / 8, 1 / 6
    odds = np.array([finishes / changes, 1, changes / finishes])
    system = independent_system(parse("exponential:8"), parse("exponential:6"), 1)
    observed = simulate(system, persistent=True, demands=300_000)
    assert observed.ready_share == pytest.approx(odds[0] / odds.sum(), rel=0.01)
    assert observed.activity.proaction_share == pytest.approx(odds[1:].sum() / odds.sum(), rel=0.01)
