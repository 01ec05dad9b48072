import copy
import math
from dataclasses import replace

import pytest

from optimizer.verify import Violation
from steadyflow.planners.slices import verify
from tests.optimizer.slices.cases import planned, scenario_of


@pytest.fixture(scope="module")
def plan():
    """d1 takes a-b on the server of a, and d2 takes b-x-c in the data centre. c-a sleeps."""
    return planned(scenario_of("a-b b-x x-c c-a", "a>b:4 b>c:3", {"a": 16}, datacenters=["x"]))


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (("slices", 0, "path"), list("ac"), "does not run from a to b"),
        (("slices", 0, "path"), list("axb"), "which is no link"),
        (("slices", 0, "path"), list("abxb"), "passes a node twice"),
        (("slices", 0, "mbps"), 10.01, "a -> b carries 10.01 of 10"),
        (("slices", 0, "mbps"), -1, "has a rate of -1"),
        (("slices", 0, "id"), "d2", "the same id"),
        (("slices", 0, "services"), [], "has 0 services, not 3"),
        (("slices", 0, "services", 0, "node"), "x", "off its path"),
        (("slices", 0, "services", 0, "node"), "b", "b needs 1 cores and has 0"),
        (("slices", 0, "services", 0, "cores"), 2.1, "out of its range"),
        (("slices", 0, "services", 0, "cores"), math.nan, "out of its range"),
        (("slices", 0, "services", 2, "cores"), 15, "a needs 17 cores and has 16"),
        (("slices", 1, "services", 2, "cores"), 10, "the delay of d2"),
        (("slices", 1, "max_delay_ms"), 19, "the objective is"),
        (("inputs", "power", "link_w"), 170, "the objective is"),
        (("inputs", "propagation"), True, "the delay of d1"),
        (("figures", "power_w"), 1, "power_w is"),
        (("model",), "m1", "neither m1"),
    ],
)
def test_each_broken_constraint_is_found(plan, keys, value, message):
    part = details = copy.deepcopy(plan.details)
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    with pytest.raises(Violation, match=message):
        verify(replace(plan, details=details))


def test_the_objective_and_the_bound_are_checked(plan):
    with pytest.raises(Violation, match="the objective is"):
        verify(replace(plan, objective=plan.objective + 0.01))
    with pytest.raises(Violation, match="the lower bound"):
        verify(replace(plan, bound=plan.objective + 0.01))


def test_the_stage_must_say_what_the_slices_say(plan):
    (stage,) = plan.timeline
    first, second = stage.bookings
    (tunnel,) = first.allocation.tunnels
    starved = replace(tunnel, functions=tuple(replace(place, cores=1.0) for place in tunnel.functions))
    for changes, message in (
        ({"asleep": frozenset()}, "the links that sleep"),
        ({"bookings": [first]}, "not those of the slices"),
        (
            {"bookings": [replace(first, allocation=replace(first.allocation, tunnels=(starved,))), second]},
            "as planned",
        ),
    ):
        with pytest.raises(Violation, match=message):
            verify(replace(plan, timeline=[replace(stage, **changes)]))
