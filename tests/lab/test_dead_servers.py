"""A function's port or process dies: its chain moves to another server, and nothing blocked gets through.

A function whose switch only loses its controller is not dead.
"""

import os
import signal
import sys
import time
from contextlib import contextmanager
from functools import partial

import pytest

from emulation.system import free_port, network_namespace, run, wait_until
from optimizer.model import Link, Network, Node
from optimizer.model.functions import Catalogue
from tests.lab.traffic import admit, arrivals, udp, udp_socket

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


def three_servers(**more):
    """The plain route from a to z passes none of b, c and d, which have the cores."""
    return Network(
        tuple(Node(name=name, cores=8 * (name in "bcd")) for name in "abcdz"),
        tuple(Link(a=a, b=b, capacity_mbps=10) for a, b in ("ab", "bc", "cd", "dz", "az")),
        **more,
    )


@pytest.fixture
def lab(start_lab, broken):
    command = [sys.executable, "-c", FIREWALL, str(broken), f'[{{"dst_port": {BLOCKED}}}]']
    catalogue = Catalogue(functions={"GUARD": {"cores": 8, "mbps": 100, "command": command}})
    lab = start_lab(three_servers(catalogue=catalogue))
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


def delete_port(lab, instance):
    ports = lab.ovs.vsctl("list-ports", lab.switches[instance["node"]]).split()
    lab.ovs.vsctl("del-port", next(port for port in ports if port.startswith("fn")))


@contextmanager
def out_of_reach(lab, node):
    """The switch keeps its tables and its links, but calls a port on which no controller listens."""

    def call(port):
        lab.ovs.vsctl("set", "controller", lab.switches[node], f'target="tcp:127.0.0.1:{port}"')

    call(free_port(6700))
    yield
    call(lab.controller.openflow_port)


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

    def is_back_without(instance):
        running = [(each["node"], each["pid"] == instance["pid"]) for each in lab.functions.running()]
        return running == [(home, False)] and server(lab) == home and passes(lab)

    with nothing_blocked_arrives(lab):
        for delete in (delete_cable, partial(delete_port, lab)):
            delete(old := instance_on(lab, home))
            wait_until(partial(is_back_without, old), "a new instance to serve at home", PATIENCE_S)


def test_a_chain_whose_port_was_deleted_while_no_controller_ran_is_not_called_active(lab):
    """Once the controller is ready, the chain is degraded, elsewhere, or on a new instance."""
    home = server(lab)
    with nothing_blocked_arrives(lab):
        lab.controller.kill()
        delete_port(lab, old := instance_on(lab, home))
        lab.controller.start()
        lab.controller.wait_for(ready=True)
        assert server(lab) != home or instance_on(lab, home)["pid"] != old["pid"]
        wait_for_service_on(lab, "bcd")


def test_a_nat_stays_on_a_switch_that_has_lost_only_its_controller(start_lab):
    lab = start_lab(three_servers(), settings={"lost_after_s": 0.5})
    guarantees = {5001: "migratable", 5002: "best-effort"}
    for port, guarantee in guarantees.items():
        chain = {"kind": "chain", "functions": ["NAT"], "guarantee": guarantee}
        admit(lab, guarantee, "a", "z", 1, port, **chain)
    (nat,) = lab.functions.running()

    def public_address(port):
        with udp_socket(lab, "a", port) as sender, udp_socket(lab, "z", port) as receiver:
            receiver.settimeout(PATIENCE_S)
            sender.sendto(b"hello", (lab.hosts["z"].ip, port))
            return receiver.recvfrom(100)[1]

    def troubles():
        return [service["degraded"] or "" for service in lab.api.services()]

    before = list(map(public_address, guarantees))
    assert lab.hosts["a"].ip not in dict(before)
    with out_of_reach(lab, nat["node"]):
        wait_until(lambda: "is lost" in lab.controller.log(), "the switch to be given up", PATIENCE_S)
        time.sleep(2)  # in which a repair would move the chains
        assert list(map(public_address, guarantees)) == before
        assert all("out of reach" in trouble for trouble in troubles())
    wait_until(lambda: not any(troubles()), "the chains to be whole again", PATIENCE_S)
    assert (list(map(public_address, guarantees)), lab.functions.running()) == (before, [nat])
