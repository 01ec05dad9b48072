"""Failures as switches report them, one port at a time, and what services have once they are over."""

import json
import os
import socket
import sys
import time
from dataclasses import replace

import pytest

from emulation.system import network_namespace, run, wait_until
from optimizer.files import network_to_data
from optimizer.model import Node
from tests.helpers import network_of
from tests.lab.traffic import admit, measure, path_of, probe

DUCT = (("a", "b"), ("a", "c"))


def assert_guaranteed(lab, *flows):
    with lab.flood(flows[0]["src"], flows[0]["dst"], 25) as flood:
        assert [result.lost for result in measure(lab, *flows)] == [0] * len(flows)
    assert flood.result.lost > 0


def assert_guaranteed_over(lab, link, flow):
    """Once the flow arrives at all, a flood on one link of its way costs it nothing."""
    with probe(lab, flow, 0.2) as scout:
        wait_until(lambda: scout.result.received, f"a packet of {flow['id']} to arrive")
    with lab.flood(*link, 25) as flood:
        wait_until(lambda: flood.result.overdue, "the flood to fill the link")
        assert measure(lab, {**flow, "mbps": 2})[0].lost == 0


def wait_for_state(lab, name, state):
    wait_until(lambda: lab.api.service(name)["state"] == state, f"{name} to be {state}")


def tcp_socket(lab, node):
    with network_namespace(lab.hosts[node].namespace):
        opened = socket.socket()
    opened.bind((lab.hosts[node].ip, 0))
    opened.settimeout(30)
    return opened


def assert_talking(client, server):
    for sender, receiver in ((client, server), (server, client)):
        sender.sendall(data := os.urandom(5000))
        with receiver.makefile("rb") as stream:
            assert stream.read(len(data)) == data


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


def test_no_newcomer_takes_the_room_that_a_displaced_flow_needs_to_come_back(start_lab):
    lab = start_lab("a-b b-c")
    flow = admit(lab, "old", "a", "c", 8, 5001)
    lab.cut("b", "c")
    lab.settle()
    assert lab.api.add(id="new", src="a", dst="b", mbps=8).status == 409
    lab.api.resize("old", 7).expect(200)  # a lower rate is granted even with no route
    lab.restore("b", "c")
    wait_for_state(lab, "old", "active")
    lab.settle()
    assert_guaranteed(lab, {**flow, "mbps": 7})


def test_a_working_nat_and_its_connection_outlive_a_failure_and_the_way_back(start_lab):
    # With p - z down, p is a dead end, and only a NAT on q could have a backup for every link.
    network = network_of("a-p p-z a-q q-r r-z a-m m-z")
    nodes = tuple(Node(name=node.name, cores=4) if node.name in "pq" else node for node in network.nodes)
    lab = start_lab(replace(network, nodes=nodes))
    chain = lab.api.admit(
        id="office", kind="chain", src="a", dst="z", mbps=3, functions=["NAT"], guarantee="survivable"
    )
    assert path_of(chain) == "apz"
    (nat,) = lab.functions.running()
    with tcp_socket(lab, "z") as listener, tcp_socket(lab, "a") as client:
        listener.listen()
        client.connect(listener.getsockname())
        server, (address, _) = listener.accept()
        with server:
            server.settimeout(30)
            assert address == lab.functions.counters()[0]["address"]
            for change, state in ((lab.cut, "degraded"), (lab.restore, "active")):
                change("p", "z")
                lab.settle()
                assert_talking(client, server)
                assert lab.functions.running() == [nat]
                wait_for_state(lab, "office", state)


def test_a_scenario_fails_and_restores_a_switch_by_name_under_a_flow_protected_against_it(tmp_path):
    safe = {"id": "safe", "src": "a", "dst": "z", "mbps": 1, "guarantee": "survivable", "protect": "switches"}
    events = [
        {"add": safe},
        {"at": 0.2, "fail": "m"},
        {"at": 0.2, "add": {"id": "during", "src": "a", "dst": "m", "mbps": 1}},
        {"at": 3.2, "restore": "m"},
        {"at": 3.2, "add": {"id": "after", "src": "a", "dst": "m", "mbps": 1}},
    ]
    network = network_to_data(network_of("a-m m-z m-p a-p p-q q-z"))
    path = tmp_path / "scenario.json"
    path.write_text(json.dumps({"version": 1, "network": network, "events": events, "lab": {"tail_s": 0.3}}))
    source = os.environ.get("STEADYFLOW_TEST_SOURCE")
    release = ["env", f"--chdir={source}", f"PYTHONPATH={source}"] if source else []
    with network_namespace():
        report = json.loads(run(*release, sys.executable, "-m", "steadyflow", "lab", path, "--json"))
    added, failed, _, restored, _ = report["events"]
    assert [(each["event"], each["node"]) for each in (failed, restored)] == [("fail", "m"), ("restore", "m")]
    assert path_of(added) == "amz"
    flow, during, after = report["services"]
    assert (during["reason"], after["state"], flow["state"]) == ("NO_PATH", "active", "active")
    assert after["delivered"] == after["sent"] > 0
    assert flow["lost"] < flow["sent"] / 3  # m was away for most of the run


@pytest.fixture(scope="module")
def shared_duct(start_shared_lab):
    return start_shared_lab(network_of("a-b a-c a-d b-z c-z d-z b-d", fail_together=(frozenset(DUCT),)))


@pytest.fixture
def duct(shared_duct):
    """Two of a's three links fail together."""
    yield shared_duct
    clear(shared_duct)


def clear(lab):
    lab.controller.wait_for(ready=True, settled=True)  # switches hang up during a long freeze
    lab.reset()


def crowd(lab):
    """Admit a flow through the duct, whose backup shares its room with those of two older flows."""
    admit(lab, "first", "d", "b", 7, 5002, guarantee="survivable")
    admit(lab, "second", "d", "a", 7, 5003, guarantee="survivable")
    return admit(lab, "safe", "a", "b", 6, 5001, guarantee="survivable")


def test_a_shared_risk_group_is_outlived_with_the_controller_frozen_between_its_reports(duct):
    for earlier, later in (DUCT, DUCT[::-1]):
        clear(duct)
        flow = crowd(duct)
        duct.cut(*earlier)
        duct.settle()
        with duct.controller.frozen():
            duct.cut(*later)
            assert_guaranteed_over(duct, "ad", flow)


def test_the_repair_after_a_groups_first_report_leaves_room_for_the_second(duct):
    for order in (DUCT, DUCT[::-1]):
        clear(duct)
        flow = crowd(duct)
        for link in order:
            duct.cut(*link)
            duct.settle()
        assert [each["id"] for each in duct.api.services() if not each["tunnels"]] == []
        assert_guaranteed_over(duct, "ad", flow)


def test_no_newcomer_takes_the_room_that_a_flow_needs_to_get_its_backup_back(duct):
    flow = admit(duct, "safe", "c", "z", 8, 5001, guarantee="survivable")
    assert path_of(flow) == "cz"  # so its backup needs c > a, and a link onwards from a
    for node in "bd":
        duct.cut("a", node)
    duct.settle()
    assert duct.api.add(id="new", src="c", dst="a", mbps=8).status == 409
    for node in "bd":
        duct.restore("a", node)
    duct.settle()
    wait_for_state(duct, "safe", "active")
    with duct.controller.frozen():
        duct.cut("c", "z")
        assert_guaranteed_over(duct, "ca", flow)


def test_a_lower_rate_is_granted_while_a_failure_leaves_no_way_for_a_backup(duct):
    flow = admit(duct, "safe", "c", "z", 9, 5001, guarantee="survivable")
    duct.cut("c", "z")
    duct.settle()
    assert duct.api.resize("safe", 3).expect(200)["mbps"] == 3
    assert_guaranteed_over(duct, "ca", flow)
    assert_guaranteed_over(duct, "ca", admit(duct, "new", "c", "a", 6, 5002))  # in the room that was freed
