"""A repair waits for no disk, policy, search or dead switch. Gaps are timed in benchmarks/lab_repair.py."""

import errno
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from emulation.system import run, wait_until
from tests.lab.traffic import admit, measure, path_of, probe, udp

# From a to c, the way through b is the shortest of three.
THREE_WAYS = "a-b b-c a-d d-e e-c a-f f-g g-c"
REPAIR_S = 10
NEVER_S = 60
"""A time limit of the controller's that a repair must not wait for."""

# The default policy, but for the service "odd" while a file beside it says otherwise.
POLICY = """
import pathlib, time
from optimizer.flows.default import DefaultPolicy
from optimizer.model import Refusal

def file(name):
    return pathlib.Path(__file__).with_name(name)

class Odd(DefaultPolicy):
    def admit(self, ledger, service, deadline):
        if service.id == "odd":
            if file("raise").exists():
                raise RuntimeError("a bug")
            while file("hang").exists():
                time.sleep(0.05)
            while file("search").exists():
                if time.monotonic() >= deadline:
                    return Refusal("TIMEOUT", "the search found nothing")
                file("searching").touch()
                time.sleep(0.05)
        return super().admit(ledger, service, deadline)
"""


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "odd.py").write_text(POLICY)
    return str(tmp_path / "odd.py")


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk)
    yield disk
    run("umount", "--lazy", disk)


def fill(disk):
    with pytest.raises(OSError, match=f"Errno {errno.ENOSPC}"):
        (disk / "ballast").write_bytes(bytes(8 << 20))


def admit_through_b(lab):
    """An unprotected and a survivable flow from a to c."""
    flows = [
        admit(lab, "bare", "a", "c", 1, 5001),
        admit(lab, "safe", "a", "c", 1, 5002, guarantee="survivable"),
    ]
    assert [path_of(flow) for flow in flows] == ["abc", "abc"]
    return flows


def wait_repaired(lab, flows, timeout_s=REPAIR_S):
    """Wait until the flows have their whole guarantee on paths that avoid b."""

    def is_repaired(service):
        return service["state"] == "active" and "b" not in path_of(service)

    wait_until(
        lambda: all(is_repaired(lab.api.service(flow["id"])) for flow in flows), "the repair", timeout_s
    )


def assert_reserved(lab, flows):
    """The flows lose nothing while a flood fills the plain path, and their packets do travel in tunnels."""
    for flow in flows:
        [ingress] = [line for line in lab.dump("a") if f"tp_dst={flow['match']['dst_port']}" in line]
        assert "meter:" in ingress
    time.sleep(0.1)  # Open vSwitch confirms a rule before its cache has caught up
    with lab.flood("a", "c", 25):
        assert [result.lost for result in measure(lab, *flows)] == [0] * len(flows)


def test_with_a_full_disk_a_cut_is_repaired_and_requests_are_refused_until_there_is_space(
    start_lab, small_disk
):
    lab = start_lab(THREE_WAYS, settings={"store": str(small_disk / "services.db")})
    flows = admit_through_b(lab)
    lab.settle()
    fill(small_disk)
    lab.cut("a", "b")
    wait_repaired(lab, flows)
    assert_reserved(lab, flows)
    request = {"id": "new", "src": "a", "dst": "c", "mbps": 1, "match": udp(5003)}
    reply = lab.api.add(**request)
    assert (reply.status, reply.body["reason"]) == (503, "STORE_ERROR")
    assert lab.api.health()["problems"]

    (small_disk / "ballast").unlink()
    wait_until(lambda: lab.api.add(**request).status == 201, "a request to be stored again")
    lab.settle()
    repaired = [(each["id"], each["tunnels"]) for each in lab.api.services()]
    probes = [probe(lab, flow, 0.9) for flow in flows]
    lab.controller.restart()  # the store has caught up with the repair
    assert [each.stop().lost for each in probes] == [0, 0]
    assert [(each["id"], each["tunnels"]) for each in lab.api.services()] == repaired


@pytest.mark.parametrize("fault", ["raise", "hang"])
def test_a_policy_that_fails_for_one_service_leaves_only_that_one_degraded(
    start_lab, policy, tmp_path, fault
):
    lab = start_lab(THREE_WAYS, settings={"policy": policy, "deadline_s": 1})
    odd = admit(lab, "odd", "a", "c", 1, 5000)  # the oldest, and so the first to be repaired
    flows = admit_through_b(lab)
    (tmp_path / fault).touch()
    lab.cut("a", "b")
    wait_repaired(lab, flows, 2 * REPAIR_S)
    wait_until(lambda: "policy" in (lab.api.service("odd")["degraded"] or ""), "the policy to be blamed")
    assert lab.api.service("odd")["state"] == "degraded"
    assert_reserved(lab, flows)
    assert measure(lab, odd)[0].received > 0  # as best-effort

    (tmp_path / fault).unlink()
    lab.restore("a", "b")
    wait_until(lambda: lab.api.service("odd")["state"] == "active", "the odd service to be whole again")


def test_a_cut_is_repaired_while_a_search_goes_on_and_the_request_is_then_answered(
    start_lab, policy, tmp_path
):
    lab = start_lab(THREE_WAYS, settings={"policy": policy, "deadline_s": NEVER_S})
    flows = admit_through_b(lab)
    (tmp_path / "search").touch()
    with ThreadPoolExecutor(1) as client:
        try:
            request = client.submit(admit, lab, "odd", "a", "c", 1, 5000)
            wait_until((tmp_path / "searching").exists, "the search to start")
            lab.cut("a", "b")
            wait_repaired(lab, flows)
            assert_reserved(lab, flows)
            assert not request.done()
        finally:
            (tmp_path / "search").unlink()
    odd = request.result()
    wait_repaired(lab, [odd])
    assert_reserved(lab, [*flows, odd])


def test_flows_leave_a_switch_that_loses_power_at_once_and_go_back_when_it_returns(start_lab):
    lab = start_lab(THREE_WAYS, settings={"lost_after_s": NEVER_S, "switch_timeout_s": NEVER_S})
    flows = admit_through_b(lab)
    lab.power_off("b")
    assert lab.controller.connected_switches() == len(lab.switches)
    wait_repaired(lab, flows)
    assert_reserved(lab, flows)

    lab.power_on("b")
    lab.controller.wait_for(ready=True, hosts=len(lab.hosts) - 1)
    with lab.probe("a", "b", 0.1):  # its host only listens, and has to be asked for
        lab.controller.wait_for(hosts=len(lab.hosts))
    wait_until(lambda: {path_of(each) for each in lab.api.services()} == {"abc"}, "the flows to go back")
    lab.settle()
    assert_reserved(lab, flows)
