"""A firewall's port or process dies: its chain moves to another server, and nothing blocked gets through."""

import os
import signal
import sys
from contextlib import contextmanager
from functools import partial

import pytest

from emulation.system import network_namespace, run, wait_until
from optimizer.model import Link, Network, Node
from optimizer.model.functions import Catalogue
from tests.lab.traffic import arrivals, udp, udp_socket

BLOCKED, ALLOWED = 23, 24
PATIENCE_S = 45
FIREWALL = """
import os, sys
if os.path.exists(os.path.join(sys.argv[1], os.environ["STEADYFLOW_NODE"])):
    sys.exit("this server is broken")
os.execv(sys.executable, [sys.executable, "-m", "emulation.functions.builtin", "FW", "1", sys.argv[2]])
"""


@pytest.fixture
def broken(tmp_path):
    """The firewall does not start on a node while this folder has a file of that name."""
    (folder := tmp_path / "broken").mkdir()
    return folder


@pytest.fixture
def lab(start_lab, broken):
    """The plain route from a to z passes none of the three servers."""
    command = [sys.executable, "-c", FIREWALL, str(broken), f'[{{"dst_port": {BLOCKED}}}]']
    network = Network(
        tuple(Node(name=name, cores=8 * (name in "bcd")) for name in "abcdz"),
        tuple(Link(a=a, b=b, capacity_mbps=10) for a, b in ("ab", "bc", "cd", "dz", "az")),
        catalogue=Catalogue(functions={"GUARD": {"cores": 8, "mbps": 100, "command": command}}),
    )
    lab = start_lab(network)
    lab.api.admit(id="guard", kind="chain", src="a", dst="z", mbps=4, functions=["GUARD"])
    return lab


@contextmanager
def nothing_blocked_arrives(lab):
    with lab.probe("a", "z", 0.2, udp(BLOCKED)) as probe:
        yield
    assert probe.result.lost == probe.result.sent > 0


def passes(lab):
    with udp_socket(lab, "a") as sender, udp_socket(lab, "z", ALLOWED) as receiver:
        sender.sendto(b"hello", (lab.hosts["z"].ip, ALLOWED))
        return bool(arrivals(receiver))


def server(lab):
    """The node on which the chain's firewall is, or None while the chain is degraded."""
    service = lab.api.service("guard")
    if service["degraded"]:
        return None
    (tunnel,) = service["tunnels"]
    return tunnel["path"][tunnel["functions"][0]["hop"]]


def wait_for_service_on(lab, nodes):
    wait_until(lambda: server(lab) in set(nodes) and passes(lab), f"packets to pass on {nodes}", PATIENCE_S)


def instance_on(lab, node):
    return next(instance for instance in lab.functions.running() if instance["node"] == node)


def set_far_end(instance, state):
    """The switch's port loses or regains carrier with the function's own interface."""
    with network_namespace(f"/proc/{instance['pid']}/ns/net"):
        run("ip", "link", "set", "eth0", state)


def test_a_chain_leaves_a_port_without_carrier_and_returns_after_a_restart_of_the_controller(lab):
    home = server(lab)
    first = instance_on(lab, home)
    with nothing_blocked_arrives(lab):
        set_far_end(first, "down")
        wait_for_service_on(lab, "bcd".replace(home, ""))
        lab.controller.restart()
        lab.settle()
        assert lab.api.health()["problems"] == [f"the port of GUARD on {home} is down"]
        wait_for_service_on(lab, "bcd".replace(home, ""))
        set_far_end(first, "up")
        wait_for_service_on(lab, home)
    wait_until(lambda: lab.functions.running() == [first], "only the first process to be left")


def test_a_chain_finds_the_one_server_on_which_its_function_starts(lab, broken):
    home = server(lab)
    spare = max("bcd".replace(home, ""))
    for node in "bcd":
        (broken / node).touch()
    with nothing_blocked_arrives(lab):
        os.kill(instance_on(lab, home)["pid"], signal.SIGKILL)
        why = "GUARD is dead on b, c, d, and it has no route through another server"
        wait_until(lambda: lab.api.service("guard")["degraded"] == why, "each server's trial", PATIENCE_S)
        assert not passes(lab)
        (broken / spare).unlink()
        wait_for_service_on(lab, spare)
        (broken / home).unlink()
        wait_for_service_on(lab, home)


def test_a_function_whose_cable_or_port_is_deleted_is_plugged_in_again(lab):
    home = server(lab)

    def delete_cable(instance):
        with network_namespace(f"/proc/{instance['pid']}/ns/net"):
            run("ip", "link", "delete", "eth0")

    def delete_port(instance):
        ports = lab.ovs.vsctl("list-ports", lab.switches[home]).split()
        lab.ovs.vsctl("del-port", next(port for port in ports if port.startswith("fn")))

    def is_back_without(instance):
        running = [(each["node"], each["pid"] == instance["pid"]) for each in lab.functions.running()]
        return running == [(home, False)] and server(lab) == home and passes(lab)

    with nothing_blocked_arrives(lab):
        for delete in (delete_cable, delete_port):
            delete(old := instance_on(lab, home))
            wait_until(partial(is_back_without, old), "a new instance to serve at home", PATIENCE_S)
