"""The controller finds a network by itself, and plain traffic works on it."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from emulation.control import Controller
from emulation.ovs import OpenVSwitch
from emulation.system import network_namespace
from emulation.workspace import Workspace, one_at_a_time
from optimizer.model import Link, Network, Node
from tests.lab.traffic import admit, measure, probe

SATURATED_S = 30


@pytest.fixture(scope="module", autouse=True)
def saturated(start_shared_lab):
    """A link with no priority even for LLDP, flooded both ways while the other tests run."""
    lab = start_shared_lab("a-b:1 b-c:1", priority=False, settings={"network": None})
    return lab, [lab.flood("a", "b", 3), lab.flood("b", "a", 3)], time.monotonic()


def test_ping_and_tcp_cross_a_users_own_network_with_loops(tmp_path):
    with network_namespace(), ExitStack() as stack:
        with one_at_a_time():
            workspace = Workspace()
        stack.callback(workspace.close)
        ovs = OpenVSwitch(workspace)
        controller = Controller(tmp_path, {}, workspace.env)
        controller.start()
        script = Path(__file__).with_name("plain_mininet.py")
        command = [sys.executable, script, str(controller.openflow_port), ovs.datapath]
        user = subprocess.Popen(
            command, env=ovs.env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        assert user.stdout.readline() == "up\n"
        controller.wait_for(ready=True, switches=4, links=5)
        print(file=user.stdin, flush=True)
        seen = json.loads(user.stdout.readline())
        assert controller.api.health()["hosts"] == 4
    assert seen["ping_loss"] == 0
    assert seen["packets"] < 2000  # a storm makes that many in a fraction of a second
    assert seen["tcp"]["sum_received"]["bytes"] > 500_000


def test_a_ring_with_cold_arp_caches_and_awkward_names(start_lab):
    names = ["Salt-Lake-City", "a1", "b1", "São Paulo; $(x)"]
    links = [
        Link(a=a, b=b, capacity_mbps=10) for a, b in zip(names, [*names[1:3], names[0], "a1"], strict=True)
    ]
    lab = start_lab(Network(tuple(Node(name=name) for name in names), tuple(links)), static_arp=False)
    for name in names[1:]:
        assert lab.run(names[0], "ip", "neighbour", "show", lab.hosts[name].ip) == ""
        lab.run(names[0], "ping", "-c1", "-W5", lab.hosts[name].ip)
    time.sleep(0.5)
    assert sum(lab.sent_bytes(*arc) for arc in lab.network.arcs) < 30_000
    assert (
        len({lab.ovs.vsctl("get", "Bridge", switch, "datapath_id") for switch in lab.switches.values()}) == 4
    )
    assert measure(lab, admit(lab, "a/b c", names[3], names[0], 2, 5001))[0].lost == 0


def test_no_tunnel_of_an_uneven_split_exceeds_its_reservation_as_a_path_is_added(start_lab):
    """Weights of 5, 100 and 100. Each path's first link is wide, so only its meter holds the tunnel back."""
    lab = start_lab("a-b:30 b-z:5 a-c:30 c-z:5 a-d:30 d-e:30 e-z:0.25")
    service = admit(lab, "many", "a", "z", 10, 5001, split=True)
    assert len(service["tunnels"]) == 2
    with probe(lab, service, 6, connections=509) as within:
        tunnels = lab.api.resize("many", 10.25).expect(200)["tunnels"]
        time.sleep(0.5)
    assert sorted(tunnel["mbps"] for tunnel in tunnels) == pytest.approx([0.25, 5, 5])
    assert within.result.lost == 0

    before = [lab.sent_bytes(*tunnel["path"][:2]) for tunnel in tunnels]
    with probe(lab, service, 25, connections=509) as above:
        time.sleep(2)
    for tunnel, start in zip(tunnels, before, strict=True):
        megabits = (lab.sent_bytes(*tunnel["path"][:2]) - start) * 8 / 1e6
        reserved = tunnel["mbps"] * above.result.seconds
        assert 0.5 * reserved < megabits < 1.3 * reserved  # the meter's burst comes on top


def test_a_link_saturated_for_half_a_minute_stays_in_the_topology(saturated):
    lab, floods, since = saturated
    while time.monotonic() < since + SATURATED_S:
        assert lab.api.health()["links"] == 2
        time.sleep(0.5)
    assert all(flood.stop().lost > flood.result.sent / 2 for flood in floods)
    assert [link["up"] for link in lab.api.get("/v1/network")["links"]] == [True, True]
    assert floods[0].result.delivered_mbps > 0.9
