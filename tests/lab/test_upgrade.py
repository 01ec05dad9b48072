"""An upgrade under traffic, from the real code of an earlier release."""

import signal
import time

import pytest

from emulation.control import export_release
from emulation.system import LabError
from optimizer.model import Link, Network, Node
from optimizer.model.functions import Catalogue
from tests.lab.traffic import admit, measure, probe, udp

RELEASE = "09d91b0"
BLOCKED_IP = "10.200.0.1"
SQUARE = Network(
    (Node(name="a"), Node(name="b", cores=4), Node(name="c"), Node(name="d")),
    tuple(Link(a=a, b=b, capacity_mbps=10) for a, b in ("ab", "bc", "cd", "da", "ac")),
    catalogue=Catalogue(functions={"GUARD": {"cores": 1, "mbps": 100, "block": [{"src_ip": BLOCKED_IP}]}}),
)
PAST_AN_AUDIT_S = 4


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    try:
        return export_release(RELEASE, tmp_path_factory.mktemp("release"))
    except LabError as error:
        pytest.skip(f"release {RELEASE} is only in a full Git clone: {error}")


def promises(lab):
    keys = ("id", "mbps", "granted", "state", "tunnels", "backups")
    return [{key: service[key] for key in keys} for service in lab.api.services()]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_an_upgrade_keeps_every_service_and_loses_no_packet(start_lab, release, stop):
    lab = start_lab(SQUARE, controller=False)
    lab.controller.source = release
    lab.controller.start()
    lab.wait_ready()
    assert "role" not in lab.api.health()  # so it is the release that runs
    flows = [
        admit(lab, "bare", "a", "c", 1, 5001),
        admit(lab, "safe", "a", "c", 1, 5002, guarantee="survivable"),
        admit(lab, "chain", "a", "d", 1, 5003, kind="chain", functions=["GUARD"]),
    ]
    split = admit(lab, "split", "d", "b", 11, 5004, split=True)
    assert len(split["tunnels"]) > 1
    before, old_meters = promises(lab), {node: lab.dump(node, "meters") for node in lab.switches}

    probes = [probe(lab, flow, 0.9) for flow in flows]
    probes.append(probe(lab, split, 3, connections=509))
    probes.append(lab.probe("c", "b", 0.5))  # unreserved, on a link that the flood leaves alone
    blocked = lab.probe("a", "d", 0.05, {**udp(5003), "src_ip": BLOCKED_IP})
    flood = lab.flood("a", "c", 20)
    time.sleep(0.3)
    lab.controller.kill(stop)
    lab.controller.source = None
    lab.controller.start()
    lab.controller.wait_for(ready=True, settled=True)
    time.sleep(PAST_AN_AUDIT_S)
    lab.traffic.stop_all()
    assert [(each.result.lost, each.result.sent > 100) for each in probes] == [(0, True)] * len(probes)
    assert (blocked.result.received, flood.result.lost > 0) == (0, True)
    assert promises(lab) == before

    # The new controller owns what it has inherited: it can resize, repair and remove it.
    lab.api.resize("bare", 2).expect(200)
    lab.api.remove("split").expect(200, 204)
    lab.cut("a", "c")
    lab.settle()
    assert [result.lost for result in measure(lab, *flows)] == [0] * len(flows)
    lab.reset()
    for node, meters in old_meters.items():
        assert set(meters).isdisjoint(lab.dump(node, "meters"))
        assert not [line for line in lab.dump(node) if "tp_dst=500" in line or "dl_vlan=" in line]
    assert lab.api.health()["role"] == "master"
