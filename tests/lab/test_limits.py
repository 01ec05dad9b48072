"""Floods of packet-ins, listeners and connections meet stated limits, and the controller goes on working."""

import json
import socket
import subprocess
import time
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from emulation.system import network_namespace, wait_until
from tests.lab.traffic import admit, measure, probe

PACKET_INS_PER_S, MAX_LISTENERS, MAX_CONNECTIONS = 500, 100, 500
OURS, FOREIGN = 0x88B5, 0x88B6
"""Ethertypes for experiments. A test gives the second to another app."""


@pytest.fixture(scope="module")
def shared(start_shared_lab):
    return start_shared_lab("a-b b-c c-a")


@pytest.fixture
def lab(shared):
    yield shared
    shared.reset()


def open_port(lab, node, ethertype=0):
    """A raw socket on a host's interface, which receives frames of this ethertype."""
    with network_namespace(lab.hosts[node].namespace):
        port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        port.bind((lab.hosts[node].interface, ethertype))
    return port


def broadcast(source_mac, ethertype, number=0):
    header = b"\xff" * 6 + bytes.fromhex(source_mac.replace(":", "")) + ethertype.to_bytes(2, "big")
    return header + number.to_bytes(46, "big")


def for_nobody(source_mac, number=0):
    """A frame that no switch has a route for, and so hands to the controller."""
    return bytes.fromhex("02ffffffffff") + broadcast(source_mac, OURS, number)[6:]


def known_macs(lab):
    return {host["mac"] for node in lab.api.get("/v1/network")["nodes"] for host in node["hosts"]}


@contextmanager
def monitor(lab, node, log):
    """Write all packet-ins of a switch to the file `log`, through an OpenFlow connection of its own."""
    command = ["ovs-ofctl", "-O", "OpenFlow13", "monitor", lab.switches[node], "65534"]
    with open(log, "w") as output:
        process = subprocess.Popen(command, env=lab.ovs.env, stdout=output, stderr=output)
    try:
        with open_port(lab, node) as port:

            def listening():
                port.send(for_nobody(lab.hosts[node].mac))
                return "PACKET_IN" in log.read_text()

            wait_until(listening, "the monitor to see a packet-in")
        yield
    finally:
        process.kill()
        process.wait()


def test_the_switch_limits_a_flood_of_packet_ins_and_guarantees_and_requests_go_on(lab, tmp_path):
    log, flow = tmp_path / "packet-ins", admit(lab, "video", "a", "b", 2, 5001)
    with monitor(lab, "a", log), open_port(lab, "a") as port, probe(lab, flow, 1.8) as video:
        started = time.monotonic()
        for number in range(10_000):
            port.send(for_nobody(lab.hosts["a"].mac, number))
            if number % 10 == 0:
                time.sleep(0.002)
            if number == 5000:
                admit(lab, "during", "a", "c", 1, 5002)
        time.sleep(0.3)
        seconds = time.monotonic() - started
    burst_s = 2
    assert PACKET_INS_PER_S / 2 < log.read_text().count("PACKET_IN") <= PACKET_INS_PER_S * (seconds + burst_s)
    assert video.result.lost == 0
    lab.controller.wait_for(10, ready=True, switches=3, links=3)


def test_packet_ins_of_another_apps_rule_teach_no_host_and_are_not_relayed(lab):
    foreign_mac, new_mac = "02:00:00:00:aa:01", "02:00:00:00:aa:02"
    rule = f"cookie=0x7,table=0,priority=9000,dl_type={FOREIGN:#x},actions=controller"
    lab.ovs.ofctl("add-flow", lab.switches["a"], rule)
    with open_port(lab, "a") as near, open_port(lab, "b", FOREIGN) as far:

        def learnt_from_our_rule():
            near.send(broadcast(foreign_mac, FOREIGN))
            near.send(broadcast(new_mac, OURS))
            return new_mac in known_macs(lab)

        wait_until(learnt_from_our_rule, "the controller to learn a new host")
        lab.settle()
        assert foreign_mac not in known_macs(lab)
        far.settimeout(0.3)
        with pytest.raises(TimeoutError):
            far.recv(2048)


def connect(lab, stack):
    """An HTTP connection that stays open until `stack` is closed, unless the controller ends it."""
    connection = stack.enter_context(closing(HTTPConnection(urlsplit(lab.api.url).netloc, timeout=10)))
    connection.connect()
    return connection


def listen(lab, stack):
    """Ask for the event stream and read none of it. Returns the status, and the reason of a refusal."""
    connection = connect(lab, stack)
    connection.request("GET", "/v1/events")
    response = stack.enter_context(connection.getresponse())
    return response.status, None if response.status == 200 else json.load(response)["reason"]


def test_of_1100_idle_listeners_100_are_served_and_the_api_goes_on_answering(lab):
    with ExitStack() as listeners:
        answers = Counter(listen(lab, listeners) for _ in range(1100))
        assert answers == {(200, None): MAX_LISTENERS, (503, "TOO_MANY_LISTENERS"): 1100 - MAX_LISTENERS}
        assert measure(lab, admit(lab, "video", "a", "b", 2, 5001))[0].lost == 0

    def accepts_a_listener():
        lab.api.resize("video", 3).expect(200)  # an event shows the controller which listeners have gone
        lab.api.resize("video", 2).expect(200)
        with ExitStack() as listener:
            return listen(lab, listener) == (200, None)

    wait_until(accepts_a_listener, "the listeners' places to be free again")


def test_a_connection_past_the_limit_is_refused_with_a_reason_and_repairs_go_on(lab):
    flow = admit(lab, "video", "a", "b", 2, 5001)
    with ExitStack() as connections:
        for _ in range(MAX_CONNECTIONS):
            connect(lab, connections)
        reply = lab.api.request("GET", "/v1/services", timeout_s=10)
        assert (reply.status, reply.body.get("reason")) == (503, "TOO_MANY_CONNECTIONS")
        lab.cut("a", "b")
        wait_until(lambda: measure(lab, flow)[0].lost == 0, "the flow's packets to arrive again")
    wait_until(lambda: lab.api.request("GET", "/v1/services").status == 200, "the API to answer again")
