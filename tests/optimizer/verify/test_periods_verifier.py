"""A plan worked out by hand, and one way to break each of its constraints."""

import copy
from dataclasses import replace

import pytest

from optimizer.verify import Violation
from optimizer.verify.periods import check_periods
from steadyflow.planners.periods import verify
from tests.optimizer.periods.cases import demand, network_data, planned


@pytest.fixture(scope="module")
def plan():
    network = network_data("a-b:20:1 b-c:20:1 c-a:20:1 c-d", b=8)
    network["nodes"][1]["resources"] = {"ram": 4}
    return planned(
        network,
        hours=[10, 14],
        functions=[{"id": "f", "cores": 4, "resources": {"ram": 4}, "first": 2, "delay_ms": 1}],
        demands=[demand("x", "a", "f", 2), demand("y", "a", "f", 2)],
        chains=[{"id": "web", "demands": ["x", "y"], "max_delay_ms": 3}],
        rounds=10,
    )


def test_the_energy_is_what_table_3_gives(plan):
    server_wh, routers_wh = 14 * (120 + 380 / 2) + 0.25 * 500, 3 * 150 * 14.25
    assert plan.objective == pytest.approx(server_wh + routers_wh + 14 * 4 * 80)
    with pytest.raises(Violation, match="the plan uses"):
        check_periods(plan.network, plan.details, plan.objective - 1)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("placement f", "a", "no server"),
        ("placement g", "b", "functions placed"),
        ("inputs functions 0 needs cores", [0, 9], "needs 9 cores and has 8"),
        ("inputs functions 0 deviation", 0.1, "needs 4.4 ram"),
        ("inputs functions 0 delay_ms", 1.5, "web takes 3.5 ms"),
        ("inputs demands 0 mbps", [1, 2], "x must have a route"),
        ("inputs utilisation", 0.3, "a -> b carries 4 of 3"),
        ("inputs failure_utilisation", 0.6, "carries 4 of 3 Mbit/s when a - b fails"),
        ("inputs protection", "none", "lacks the paths"),
        ("inputs reactivations", 0, "reactivated"),
        ("inputs routers c capacity_mbps", 7, "router c handles 8 of 7"),
        ("inputs routers", {}, "passes through c, which does not forward"),
        ("inputs servers b wake_h", 1, "the energy is"),
        ("inputs hours", [24], "2 periods, not 1"),
        ("periods 1 cards 0 awake", 5, "cannot have 5 cards"),
        ("periods 1 cards", [], "not awake"),
        ("periods 1 routes x backup", ["a", "b"], "both paths of x cross a - b"),
        ("periods 1 routes x backup", ["a", "c"], "no simple path"),
        ("periods 1 routes x backup", ["a", "c", "a", "c", "b"], "no simple path"),
    ],
)
def test_a_broken_constraint_is_found(plan, place, value, message):
    details = part = copy.deepcopy(plan.details)
    *keys, last = (int(key) if key.isdigit() else key for key in place.split())
    for key in keys:
        part = part[key]
    part[last] = value
    with pytest.raises(Violation, match=message):
        check_periods(plan.network, details, plan.objective)


def test_a_primary_path_must_be_no_slower_than_its_backup(plan):
    details = copy.deepcopy(plan.details)
    details["inputs"]["utilisation"] = 0.8
    details["periods"][1]["routes"]["x"] = {"primary": ["a", "c", "b"], "backup": ["a", "b"]}
    with pytest.raises(Violation, match="slower than its backup"):
        check_periods(plan.network, details, plan.objective)


def test_stages_must_say_what_the_periods_say(plan):
    night, day = plan.timeline
    x, y = day.bookings
    renamed = [
        replace(
            x,
            service=x.service.model_copy(update={"guarantee": "basic"}),
            allocation=replace(x.allocation, recovery={}),
        ),
        y,
    ]
    bare = [replace(y, service=y.service.model_copy(update={"id": "x"})), y]
    for stage, message in [
        (replace(day, asleep=frozenset()), "to sleep"),
        (replace(day, bookings=[x]), "does not book the demands"),
        (replace(day, bookings=renamed), "does not book x as planned"),
        (replace(day, bookings=bare), "does not book the cores"),
    ]:
        with pytest.raises(Violation, match=message):
            verify(replace(plan, timeline=[night, stage]))
