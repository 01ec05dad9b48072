"""Two controllers on the same switches: a standby that takes over, and one that was started by mistake."""

import time

import pytest

from emulation.system import wait_until
from tests.lab.traffic import admit, measure, path_of, probe

SQUARE = "a-b b-c c-d d-a a-c"
PAST_TAKEOVER_S = 4.5
"""Longer than a controller with a new store waits before it takes over a dead one's switches."""


@pytest.fixture
def lab(start_lab):
    """A lab with a survivable and an unprotected flow on the link a - c."""
    lab = start_lab(SQUARE)
    lab.flows = [admit(lab, "safe", "a", "c", 2, 5001, guarantee="survivable")]
    lab.flows.append(admit(lab, "bare", "a", "c", 2, 5002))
    assert [path_of(flow) for flow in lab.flows] == ["ac", "ac"]
    lab.settle()
    return lab


def wait_connected(lab, controller):
    def connected():
        assert controller.running, controller.log()
        return controller.connected_switches() == len(lab.switches)

    wait_until(connected, "every switch to connect to the second controller")


def promises(lab):
    return [(each["id"], each["state"], each["tunnels"], each["backups"]) for each in lab.api.services()]


def take_over(lab, standby):
    """Kill the lab's controller, and go on with the standby."""
    lab.controller.kill()
    lab.use_controller(standby)
    standby.wait_for(15, role="master", ready=True, settled=True)


def test_a_standby_on_the_same_api_port_takes_over_with_no_loss_and_then_repairs(lab):
    standby = lab.add_controller(standby=True, api_port=lab.controller.settings["api_port"])
    wait_connected(lab, standby)
    lab.flows.append(admit(lab, "late", "b", "d", 1, 5003))  # stored after the standby started
    lab.settle()
    before = promises(lab), lab.tables()

    with lab.flood("a", "c", 25) as flood:
        probes = [probe(lab, flow, 0.9 * flow["mbps"]) for flow in lab.flows]
        time.sleep(0.3)
        take_over(lab, standby)
        time.sleep(1)
        lab.traffic.stop_all()
    assert [(each.result.lost, each.result.sent > 100) for each in probes] == [(0, True)] * 3
    assert flood.result.lost > 0
    assert (promises(lab), lab.tables()) == before

    lab.cut("a", "c")
    lab.settle()
    assert {each["state"] for each in lab.api.services()} == {"active"}
    assert path_of(lab.api.service("bare")) != "ac"
    lab.flows.append(admit(lab, "new", "d", "b", 1, 5004))
    assert [result.lost for result in measure(lab, *lab.flows)] == [0] * 4


def test_a_standby_with_its_own_api_port_only_reports_health_and_the_two_can_change_places(lab):
    first, before = lab.controller, (promises(lab), lab.tables())
    probes = [probe(lab, flow, 1.8) for flow in lab.flows]
    standby = lab.add_controller(standby=True)
    wait_connected(lab, standby)
    standby.wait_for(15, role="standby")
    assert standby.api.request("GET", "/v1/services").status == 503
    assert standby.api.add(id="early", src="b", dst="d", mbps=1).status == 503
    assert first.api.health()["role"] == "master"

    take_over(lab, standby)
    first.settings["standby"] = True
    first.start()
    wait_connected(lab, first)
    first.wait_for(15, role="standby")
    take_over(lab, first)
    assert [each.stop().lost for each in probes] == [0, 0]
    assert (promises(lab), lab.tables()) == before


def test_a_second_controller_with_another_store_harms_nothing_and_says_so_also_after_a_restart(lab, tmp_path):
    before = promises(lab), lab.tables()
    probes = [probe(lab, flow, 1.8) for flow in lab.flows]
    mistaken = lab.add_controller(start=False, store=str(tmp_path / "other.db"))
    for _ in range(2):
        mistaken.kill()
        mistaken.start()
        wait_connected(lab, mistaken)
        time.sleep(PAST_TAKEOVER_S)
        assert (promises(lab), lab.tables()) == before
        assert mistaken.wait_for(15, role="passive")["problems"]
        assert mistaken.api.add(id="stray", src="b", dst="d", mbps=1).status == 503
    assert [each.stop().lost for each in probes] == [0, 0]
    lab.controller.wait_for(15, role="master", ready=True)
    assert measure(lab, admit(lab, "new", "b", "d", 1, 5003))[0].lost == 0


def test_a_second_controller_on_the_same_store_exits_and_says_why(lab):
    before = promises(lab), lab.tables()
    mistaken = lab.add_controller(start=False)
    for start in (1, 2):
        mistaken.start()
        wait_until(lambda: not mistaken.running, "the second controller to exit")
        assert mistaken.exit_status == 1
        assert mistaken.log().count("another controller is using this store") == start
    assert (promises(lab), lab.tables()) == before
    assert measure(lab, admit(lab, "new", "b", "d", 1, 5003))[0].lost == 0


def test_a_controller_with_a_new_store_takes_over_the_switches_of_a_dead_one(lab, tmp_path):
    lab.controller.kill()
    lab.use_controller(lab.add_controller(store=str(tmp_path / "new.db")))
    lab.wait_ready()
    assert not any("tp_dst=5001" in line for line in lab.dump("a"))
    assert measure(lab, admit(lab, "new", "a", "c", 9, 5003))[0].received > 0
    assert lab.api.health()["role"] == "master"
