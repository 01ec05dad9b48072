"""Each way of spoiling a mobility plan is caught."""

import copy
import json
from functools import cache

import pytest

from optimizer.errors import InputError
from optimizer.files import Document
from optimizer.planfile import plan_to_data
from steadyflow.planners import verified_plan
from tests.optimizer.mobility.cases import planned, scenario_of, visiting

ROUTE = ("slots", 1, "routes", 0)
BOTH = [
    (("objective",), 1, "gives its objective as 1"),
    (("figures", "routing_ms"), 1, "gives its routing_ms"),
    (("slots", 1, "routes"), [], "slot 2: 's' of 'u' has 0 routes"),
    (("slots",), [], "0 slots"),
    ((*ROUTE, "access"), "near-d", "out of its range"),
    ((*ROUTE, "access"), "nowhere", "does not exist"),
    ((*ROUTE, "path"), ["b"], "no simple path"),
    ((*ROUTE, "path"), ["a"], "no simple path from b"),
    ((*ROUTE, "path"), ["b", "d", "a"], "which is no link"),
    (("inputs", "stations", 1, "congested"), [1], "congested"),
    (("inputs", "stations", 1, "fails_at"), 1, "has failed"),
    (("inputs", "station_radio", "mbps"), 9, "on the link from 'u'"),
    (("inputs", "services", 0, "max_delay_ms"), 12, "above its bound"),
    (("network", "links", 0, "capacity_mbps"), 9, "in the core, where 9 fit"),
    (("timeline", 1, "bookings"), [], "not the plan's routes"),
    (("timeline",), [], "0 stages"),
]
COST = [
    (("slots", 0, "vms"), [], "on the s VMs at a"),
    (("slots", 0, "vms", 0, "count"), 1.5, "cannot have"),
    (("slots", 0, "vms", 0, "node"), "b", "cannot have"),
    (("inputs", "datacenters", 0, "cores"), 7, "8 cores at a"),
    (("inputs", "migration_weight"), 0.02, "objective"),
    (("inputs", "pricing"), "per-bandwidth", "objective"),
]
DELAY = [
    (("inputs", "datacenters", 0, "mbps"), 9, "Mbit/s at a"),
    (("inputs", "reconfiguration_ms"), 1, "objective"),
]


@cache
def saved(objective):
    keys = {"migration_weight": 0.01, "reconfiguration_factor": 0.1, "satellite": False}
    scenario = scenario_of(
        objective=objective, tracks=visiting(u="abc"), services=[{"name": "s", "mbps": 10}], **keys
    )
    return json.loads(json.dumps(plan_to_data(planned(scenario, "ubu" if objective == "cost" else "homa"))))


@pytest.mark.parametrize(
    ("objective", "keys", "value", "message"),
    [("cost", *case) for case in BOTH + COST] + [("delay", *case) for case in BOTH + DELAY],
)
def test_a_spoilt_plan_is_refused(objective, keys, value, message):
    part = data = copy.deepcopy(saved(objective))
    assert verified_plan(Document.from_data(data)).objective == data["objective"]
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    with pytest.raises(InputError, match=message):
        verified_plan(Document.from_data(data))
