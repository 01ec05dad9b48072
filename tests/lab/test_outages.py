"""Failures as switches report them, one port at a time, and what services have once they are over."""

import time

import pytest

from emulation.system import wait_until
from tests.helpers import network_of
from tests.lab.traffic import admit, measure, path_of


def assert_guaranteed(lab, *flows):
    with lab.flood(flows[0]["src"], flows[0]["dst"], 25) as flood:
        assert [result.lost for result in measure(lab, *flows)] == [0] * len(flows)
    assert flood.result.lost > 0


def test_a_flow_protected_against_switches_outlives_one_with_the_controller_frozen(start_lab):
    # The quickest way round the link a - b also leads through b.
    lab = start_lab("a-b b-z a-c c-b a-d d-e e-f f-z")
    flow = admit(lab, "safe", "a", "z", 2, 5001, guarantee="survivable", protect="switches")
    assert path_of(flow) == "abz"
    with lab.controller.frozen():
        lab.power_off("b")
        time.sleep(0.3)
        before = lab.sent_bytes("f", "z")
        (result,) = measure(lab, flow)
        assert result.lost == 0
        assert lab.sent_bytes("f", "z") - before >= result.sent * (result.frame_bytes + 4)  # still tagged


@pytest.mark.parametrize("order", [("ab", "ac"), ("ac", "ab")], ids="-".join)
def test_a_shared_risk_group_is_outlived_with_the_controller_frozen_between_its_reports(start_lab, order):
    group = frozenset([("a", "b"), ("a", "c")])
    lab = start_lab(network_of("a-b b-z a-c c-z a-d d-e e-z", fail_together=(group,)))
    flow = admit(lab, "safe", "a", "z", 2, 5001, guarantee="survivable")
    lab.cut(*order[0])
    lab.settle()
    with lab.controller.frozen():
        lab.cut(*order[1])
        time.sleep(0.3)
        assert measure(lab, flow)[0].lost == 0
    lab.settle()
    assert_guaranteed(lab, flow)


def test_no_newcomer_takes_the_room_that_a_displaced_flow_needs_to_come_back(start_lab):
    lab = start_lab("a-b b-c")
    flow = admit(lab, "old", "a", "c", 8, 5001)
    lab.cut("b", "c")
    lab.settle()
    assert lab.api.add(id="new", src="a", dst="b", mbps=8).status == 409
    lab.api.resize("old", 7).expect(200)  # a lower rate is granted even with no route
    lab.restore("b", "c")
    wait_until(lambda: lab.api.service("old")["state"] == "active", "the old flow to come back")
    lab.settle()
    assert_guaranteed(lab, {**flow, "mbps": 7})
