import math

import numpy as np
import pytest
from scipy import integrate, stats

from optimizer.errors import InputError
from optimizer.flexibility.costs import Degradation, PhaseRates, Rates
from optimizer.flexibility.distributions import parse_distribution as parse
from optimizer.flexibility.model import Model, flexibility, flexibility_curve
from optimizer.flexibility.system import independent_system


def model_of(durations, proaction, success=1.0, reaction=None):
    return Model(
        independent_system(parse(durations), parse(proaction), success, reaction and parse(reaction))
    )


@pytest.fixture(scope="module")
def paper():
    return model_of("lomax:10,2.25", "uniform:0,28", 0.7)


def test_the_papers_example(paper):
    assert (paper.alpha, paper.beta) == pytest.approx((0.4054, 0.2319), abs=5e-5)
    assert paper.activity.proaction_share == pytest.approx(0.595, abs=5e-4)
    assert paper.printed_activity().proaction_share == pytest.approx(1.174, abs=5e-4)


@pytest.mark.parametrize(
    ("durations", "lasting", "actions", "acting"),
    [
        ("lomax:10,1.1", stats.lomax(1.1, scale=10), "exponential:3", stats.expon(scale=3)),
        ("weibull:5,0.6", stats.weibull_min(0.6, scale=5), "gamma:2,3", stats.gamma(3, scale=2)),
        ("lognormal:4,1", stats.lognorm(1, scale=4), "pareto:1,1.5", stats.pareto(1.5)),
    ],
)
def test_alpha_and_beta_are_the_integrals_of_eqs_15_and_16(durations, lasting, actions, acting):
    def integral(function):
        return integrate.quad(function, 0, 1)[0] + integrate.quad(function, 1, math.inf)[0]

    model = model_of(durations, actions)
    assert 1 - model.alpha == pytest.approx(
        integral(lambda t: acting.sf(t) * lasting.sf(t)) / lasting.mean(), rel=1e-5
    )
    assert model.beta == pytest.approx(integral(lambda t: acting.cdf(t) * lasting.pdf(t)), rel=1e-5)


@pytest.mark.parametrize(("lasting", "acting"), [(1e-3, 1), (8, 2), (1e6, 1e-3)])
def test_exponential_times_have_a_closed_form_at_any_scale(lasting, acting):
    model = model_of(f"exponential:{lasting}", f"exponential:{acting}")
    assert (model.alpha, model.beta) == pytest.approx([lasting / (lasting + acting)] * 2, rel=1e-3)


def test_costs_of_fixed_times_by_hand():
    # Of each 10 s, 2 go on deciding. Half of the demands can be met, and take 3 more to install.
    model = model_of("constant:10", "constant:2", 0.5, "constant:3")
    costs = model.costs(Rates(Degradation((-8, 4)), PhaseRates(5, 10), PhaseRates(20, 2)))
    assert (costs.readiness, costs.proaction, costs.reaction) == pytest.approx((1, 2.5, 1.3))
    assert costs.total == pytest.approx(4.8)


def test_an_action_that_ends_with_its_demand_counts():
    model = model_of("constant:5", "constant:5")
    assert (model.alpha, model.beta) == (0, 1)


@pytest.mark.parametrize(
    "degradation", [Degradation((-3,)), Degradation((-9, 1, 2)), Degradation((-9, 1), 4)]
)
def test_readiness_is_the_sum_of_eq_9(paper, degradation):
    shares = paper.state_delay(400)
    assert shares.sum() == pytest.approx(1)
    assert paper.mean_state_delay == pytest.approx(shares @ np.arange(400))
    assert paper.readiness_cost(degradation) == pytest.approx(shares @ degradation.at(np.arange(400.0)))


@pytest.mark.parametrize(("delayed", "holds"), [(0, True), (11.8, True), (12, False)])
def test_eq_21_holds_exactly_where_readiness_earns(paper, delayed, holds):
    rates = Rates(Degradation((-30, delayed)))
    test = paper.readiness_test(rates)
    assert test.holds == (test.left < test.right) == (paper.costs(rates).readiness < 0) == holds


def test_no_profit_unless_a_fitting_state_earns(paper):
    assert not paper.readiness_test(Rates(Degradation((1, 2)))).holds


def test_eq_28_gives_the_rate_at_which_profit_ends(paper):
    def rates(per_second):
        return Rates(Degradation((-30, 2)), PhaseRates(4, per_second))

    limit = paper.proaction_test(rates(0)).right
    assert paper.costs(rates(limit)).total == pytest.approx(0, abs=1e-9)
    assert paper.proaction_test(rates(limit * 0.99)).holds
    assert not paper.proaction_test(rates(limit * 1.01)).holds


def test_a_network_that_never_meets_a_demand_ends_at_the_worst_cost():
    model = model_of("constant:1", "constant:2")
    assert model.mean_state_delay == math.inf
    assert model.readiness_cost(Degradation((-5, 1, 7))) == 7
    assert model.readiness_cost(Degradation((-5, 1), slope=6)) == math.inf


def test_flexibility_is_bounded_by_the_tighter_of_time_and_cost(paper):
    rates = Rates(proaction=PhaseRates(1, 2))
    assert flexibility(paper.system, rates) == pytest.approx(0.7)
    assert flexibility(paper.system, rates, 14, 1000) == pytest.approx(0.35, abs=1e-4)
    assert flexibility(paper.system, rates, 14, 15) == pytest.approx(0.175, abs=1e-4)
    assert flexibility(paper.system, rates, 14, 0.5) == 0
    seconds, shares = flexibility_curve(paper.system, paper.system.actions.total_s)
    assert shares == pytest.approx(0.7 * seconds / 28, abs=1e-4)


@pytest.mark.parametrize("success", [-0.1, 1.1, math.nan])
def test_success_must_be_a_probability(success):
    with pytest.raises(InputError, match="from 0 to 1"):
        model_of("constant:1", "constant:1", success)
