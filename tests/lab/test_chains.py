"""Chains with real packets: order, filtering, translation, counting, delay, moves and failing instances."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from emulation.system import network_namespace, wait_until
from optimizer.model import Link, Network, Node
from optimizer.model.functions import Catalogue
from steadyflow.examples import example_path

STAMP = """
import os
from emulation.functions.function import Function, serve

class Stamp(Function):
    def forward(self, frame):
        frame[frame.index(b".", 42)] = ord(os.environ["STEADYFLOW_FUNCTION"])
        frame[40:42] = bytes(2)  # no UDP checksum
        return frame

serve(Stamp())
"""
STAMPER = {"cores": 9, "mbps": 100, "command": [sys.executable, "-c", STAMP]}
CATALOGUE = Catalogue(
    functions={
        "X": STAMPER,
        "Y": STAMPER,
        "PRIVATE": {"cores": 1, "mbps": 100, "block": [{"src_ip": "10.200.0.0/16"}]},
        "BROKEN": {"cores": 1, "mbps": 100, "command": [sys.executable, "-c", "exit('no licence')"]},
    }
)
RING = Network(
    (Node(name="a"), Node(name="b", cores=11), Node(name="c", cores=11), Node(name="d")),
    tuple(Link(a=a, b=b, capacity_mbps=20) for a, b in ("ab", "bc", "cd", "da")),
    catalogue=CATALOGUE,
)


@pytest.fixture(scope="module")
def ring(start_shared_lab):
    return start_shared_lab(RING)


@pytest.fixture
def lab(ring):
    yield ring
    ring.reset()
    wait_until(lambda: not ring.functions.running(), "every instance to stop")


def chain(lab, name, functions, src="a", dst="d", mbps=1, **more):
    return lab.api.admit(id=name, kind="chain", src=src, dst=dst, mbps=mbps, functions=functions, **more)


def udp(port):
    return {"protocol": "udp", "dst_port": port}


def open_socket(lab, node, kind=socket.SOCK_DGRAM, port=0, timeout_s=10):
    with network_namespace(lab.hosts[node].namespace):
        opened = socket.socket(socket.AF_INET, kind)
    opened.bind((lab.hosts[node].ip, port))
    opened.settimeout(timeout_s)
    return opened


def delivered(lab, port, payload=b"hello", timeout_s=10):
    """What reaches d of one datagram from a, and from which address; or None."""
    with open_socket(lab, "d", port=port, timeout_s=timeout_s) as far, open_socket(lab, "a") as near:
        near.sendto(payload, far.getsockname())
        try:
            data, (address, _) = far.recvfrom(2048)
        except TimeoutError:
            return None
    return data, address


def counters(lab, function):
    [row] = [r for r in lab.functions.counters() if r["function"] == function and r["state"] == "running"]
    return row


def servers(service):
    [tunnel] = service["tunnels"]
    return [tunnel["path"][place["hop"]] for place in tunnel["functions"]]


def test_packets_pass_functions_in_order_on_walks_that_repeat_functions_switches_and_links(lab):
    orders = {5001: "XY", 5002: "YX", 5003: "XYXY", 5004: "YYX"}
    paths = {
        port: chain(lab, order, list(order), match=udp(port))["tunnels"][0]["path"]
        for port, order in orders.items()
    }
    arcs = list(zip(paths[5003], paths[5003][1:], strict=False))
    assert len(set(arcs)) < len(arcs)  # X and Y do not fit one server
    for port, order in orders.items():
        assert delivered(lab, port, b"....")[0].decode() == order.ljust(4, ".")


def test_a_filter_sees_the_translated_address_only_after_the_nat(lab):
    chain(lab, "before", ["PRIVATE", "NAT"], match=udp(5001))
    chain(lab, "after", ["NAT", "PRIVATE"], match=udp(5002))
    assert delivered(lab, 5002, timeout_s=0.5) is None
    assert delivered(lab, 5001) == (b"hello", counters(lab, "NAT")["address"])
    assert counters(lab, "PRIVATE")["dropped"] == 1


@pytest.mark.parametrize("guarantee", ["migratable", "best-effort"])
def test_the_firewall_blocks_telnet_and_the_monitor_counts_the_rest(lab, guarantee):
    chain(lab, "all", ["FW", "TM"], guarantee=guarantee)
    assert delivered(lab, 23, timeout_s=0.5) is None
    for _ in range(3):
        assert delivered(lab, 80, bytes(1472)) == (bytes(1472), lab.hosts["a"].ip)
    assert counters(lab, "FW")["dropped"] == 1
    [flow] = counters(lab, "TM")["flows"]
    assert (flow["dst_port"], flow["packets"], flow["bytes"]) == (80, 3, 3 * 1514)
    lab.api.remove("all")
    assert delivered(lab, 23) is not None


@pytest.mark.parametrize("functions", [["NAT"], ["NAT", "FW", "TM", "FW", "NAT"]])
def test_tcp_and_ping_work_both_ways_through_the_nat(lab, functions):
    chain(lab, "web", functions, mbps=8)
    public, data = counters(lab, "NAT")["address"], os.urandom(50_000)
    with (
        open_socket(lab, "d", socket.SOCK_STREAM) as listener,
        open_socket(lab, "a", socket.SOCK_STREAM) as client,
    ):
        listener.listen()
        client.connect(listener.getsockname())
        server, (address, _) = listener.accept()
        with server:
            server.settimeout(10)
            for sender, receiver in ((client, server), (server, client)):
                sender.sendall(data)
                with receiver.makefile("rb") as stream:
                    assert stream.read(len(data)) == data
    assert address == public != lab.hosts["a"].ip
    assert "1 received" in lab.run("a", "ping", "-c1", "-W5", "-s3000", lab.hosts["d"].ip)  # in fragments


def test_consolidation_moves_stateless_functions_without_loss_and_stops_a_server(lab):
    chain(lab, "brief", ["IDPS"], dst="b")
    first = chain(lab, "counted", ["TM"], dst="c", mbps=2, match=udp(5001))
    second = chain(lab, "filtered", ["FW"], dst="c", mbps=2, match=udp(5002))
    assert servers(first) != servers(second)
    lab.api.remove("brief")
    with lab.probe("a", "c", 1.5, udp(5001)) as one, lab.probe("a", "c", 1.5, udp(5002)) as two:
        time.sleep(0.3)
        lab.api.request("POST", "/v1/consolidate").expect(200)
        lab.settle()
        wait_until(lambda: len({row["node"] for row in lab.functions.running()}) == 1, "a server to stop")
        time.sleep(0.3)
    assert servers(lab.api.service("counted")) == servers(lab.api.service("filtered"))
    for probe in (one, two):
        assert probe.result.sent > 100
        assert (probe.result.lost, probe.result.duplicates) == (0, 0)


def test_a_survivable_chain_keeps_its_nat_on_a_detour_without_the_controller(lab):
    path = chain(lab, "safe", ["NAT", "TM"], guarantee="survivable")["tunnels"][0]["path"]
    before = delivered(lab, 5001)
    with lab.controller.frozen():
        lab.cut(*path[:2])
        assert wait_until(lambda: delivered(lab, 5001, timeout_s=0.1), "a packet on the detour", 2) == before


def test_a_dead_instance_is_started_again(lab):
    chain(lab, "web", ["TM"])
    [first] = lab.functions.running()
    os.kill(first["pid"], signal.SIGKILL)
    [second] = wait_until(
        lambda: [r for r in lab.functions.running() if r["pid"] != first["pid"]], "a restart"
    )
    assert second["port"] == first["port"]
    assert delivered(lab, 5001) is not None
    assert counters(lab, "TM")["starts"] == 2


def test_an_instance_that_does_not_start_is_rolled_back_and_leaks_nothing(lab):
    ports = lab.ovs.vsctl("--columns=name", "list", "Port")
    reply = lab.api.add(id="web", kind="chain", src="a", dst="d", mbps=20, functions=["X", "BROKEN", "FW"])
    assert reply.status >= 400
    assert "no licence" in reply.body["detail"]
    assert lab.api.services() == []
    wait_until(lambda: lab.ovs.vsctl("--columns=name", "list", "Port") == ports, "the ports to be removed")
    chain(lab, "web", ["X", "Y"], mbps=20)  # it needs both servers and the whole of each link


def test_refusals_have_names_and_the_api_takes_no_command(lab):
    request = {"id": "web", "kind": "chain", "src": "a", "dst": "d", "mbps": 1}
    for reason, more in {
        "UNKNOWN_FUNCTION": {"functions": ["/bin/true"]},
        "DELAY_BOUND": {"functions": ["FW"], "max_delay_ms": 0},
        "NO_CORES": {"functions": ["X", "Y", "FW"]},
    }.items():
        assert lab.api.add(**request, **more).expect(409)["reason"] == reason
    assert lab.api.add(**request, functions=["FW"], command=["/bin/true"]).status == 422
    assert lab.functions.running() == []


def test_the_command_serves_the_functions_of_a_settings_file(start_lab, tmp_path):
    path = tmp_path / "runner.sock"
    network = replace(RING, links=RING.links[:3])
    with network_namespace():
        lab = start_lab(network, settings={"instance_runner": str(path)})
        (settings := tmp_path / "settings.json").write_text(json.dumps(lab.controller.settings))
        words = [sys.executable, "-m", "steadyflow", "functions", settings, "--json"]
        with subprocess.Popen(words, env=lab.ovs.env, stdout=subprocess.PIPE) as runner:
            try:
                wait_until(path.exists, "the runner to listen")
                chain(lab, "web", ["X"])
                assert delivered(lab, 5001, b"..")[0] == b"X."
            finally:
                runner.terminate()
            [row] = json.load(runner.stdout)["instances"]
        assert (row["function"], row["packets"], runner.returncode, path.exists()) == ("X", 1, 0, False)
        lab.stop()


def test_the_report_puts_measured_delay_beside_the_bound():
    words = [sys.executable, "-m", "steadyflow", "lab", example_path("chains"), "--json"]
    with network_namespace():
        report = json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True, timeout=120).stdout)
    web, telnet, urgent = report["services"]
    assert (web["lost"], web["max_delay_ms"]) == (0, 20)
    assert web["delay_ms"] >= 7  # the least of any walk through a server; a busy machine only adds to it
    assert telnet["lost"] == telnet["sent"] > 0
    assert urgent["reason"] == "DELAY_BOUND"
    counted = {row["function"]: row for row in report["instances"]}
    assert counted["TM"]["packets"] == web["sent"]
    assert counted["FW"]["dropped"] == telnet["sent"]
