"""`steadyflow lab` and `steadyflow demo` as users run them, and what they leave behind."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from emulation.api import Api
from emulation.ovs import OpenVSwitch
from emulation.system import network_namespace, run, shares_our_network, succeeds, wait_until
from emulation.workspace import ROOT, VARIABLE, Workspace, interfaces, one_at_a_time

STEADYFLOW = [sys.executable, "-m", "steadyflow"]
TRIANGLE = {
    "nodes": [{"name": name} for name in "abc"],
    "links": [{"a": a, "b": b, "capacity_mbps": 10} for a, b in ("ab", "bc", "ac")],
}
VIDEO = {"id": "video", "src": "a", "dst": "c", "mbps": 4, "guarantee": "survivable"}


@pytest.fixture(autouse=True)
def empty_network():
    with network_namespace():
        yield


@pytest.fixture
def scenario(tmp_path):
    def write(network=TRIANGLE, **more):
        path = tmp_path / "scenario.json"
        path.write_text(json.dumps({"version": 1, "network": network, **more}))
        return path

    return write


@pytest.fixture
def hold(scenario, tmp_path):
    """Starts `lab --hold`, and gives the process and its information."""
    started = []

    def start(env=None, **more):
        info = tmp_path / f"info{len(started)}.json"
        command = [*STEADYFLOW, "lab", scenario(**more), "--hold", "--info", info]
        started.append(process := subprocess.Popen(command, env=env, start_new_session=True))
        wait_until(lambda: info.exists() or process.poll() is not None, "the lab", 120)
        return process, json.loads(info.read_text())

    yield start
    for process in started:
        process.terminate()
        process.wait(60)


def traces():
    """The interfaces in this network namespace, and the other processes in it."""
    pids = (int(entry.name) for entry in Path("/proc").iterdir() if entry.name.isdigit())
    return set(interfaces()), {pid for pid in pids if pid != os.getpid() and shares_our_network(pid)}


def is_running(pid):
    return Path(f"/proc/{pid}/ns/net").exists()


def folder_of(info):
    variables = Path(f"/proc/{info['controller_pid']}/environ").read_text().split("\0")
    return ROOT / dict(variable.partition("=")[::2] for variable in variables)[VARIABLE]


def pings(info, src, dst):
    hosts = info["hosts"]
    return succeeds("nsenter", "-t", hosts[src]["pid"], "-n", "ping", "-c1", "-W3", hosts[dst]["ip"])


def test_a_scenario_is_played_reported_and_cleared_away(scenario):
    events = [
        {"add": VIDEO},
        {"add": {"id": "huge", "src": "a", "dst": "c", "mbps": 11}},
        {"add": {"id": "brief", "src": "b", "dst": "c", "mbps": 1}},
        {"at": 0.5, "resize": {"id": "brief", "mbps": 2}},
        {"at": 1, "fail": ["a", "c"]},
        {"at": 1.5, "restore": ["c", "a"]},
        {"at": 2, "remove": "brief"},
        {"at": 2, "remove": "huge"},
    ]
    before = traces()
    path = scenario(events=events, lab={"tail_s": 0.5})
    report = json.loads(run(*STEADYFLOW, "lab", path, "--json"))
    assert traces() == before
    video, huge, brief = report["services"]
    assert (report["scale"], len(report["events"])) == (1, len(events))
    assert [each["state"] for each in (video, huge, brief)] == ["active", "refused", "removed"]
    assert (huge["reason"], huge["sent"]) == ("NO_CAPACITY", 0)
    assert video["sent"] == video["lost"] + video["delivered"]
    assert video["lost"] < video["sent"] / 10
    assert video["longest_gap_ms"] > 0
    assert brief["lost"] == 0
    assert 1.2 < brief["delivered_mbps"] < 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_held_lab_serves_outside_programs_and_a_signal_leaves_nothing(hold, number):
    before = traces()
    with socket.create_server(("127.0.0.1", 8080)), socket.create_server(("127.0.0.1", 6653)):
        process, info = hold(events=[{"add": VIDEO}])
    folder = folder_of(info)
    assert Api(info["api"]).service("video")["state"] == "active"
    assert {name for link in info["links"] for name in link["interfaces"]} < set(interfaces())
    assert pings(info, "a", "b")
    os.killpg(process.pid, number)
    assert process.wait(60) == 0
    assert traces() == before
    assert not folder.exists()
    assert not any(is_running(host["pid"]) for host in info["hosts"].values())


def test_ctrl_c_while_the_lab_is_being_built_leaves_nothing(scenario):
    before = traces()
    command = [*STEADYFLOW, "lab", scenario("sndlib/polska"), "--hold"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    wait_until(lambda: "s1-eth1" in interfaces() or process.poll() is not None, "the first interface", 120)
    os.killpg(process.pid, signal.SIGINT)
    assert "interrupted" in process.communicate(timeout=60)[1]
    assert traces() == before


def test_the_next_start_clears_away_a_killed_lab(hold):
    before = traces()
    killed, old = hold()
    folder = folder_of(old)
    killed.kill()
    killed.wait()
    assert traces() != before
    process, new = hold()
    assert (new["links"], new["api"]) == (old["links"], old["api"])
    assert not is_running(old["controller_pid"])
    assert not folder.exists()
    assert pings(new, "a", "c")
    process.terminate()
    process.wait(60)
    assert traces() == before


def test_a_running_open_vswitch_is_used_and_left_as_it_was(hold):
    with one_at_a_time():
        system = Workspace()
    try:
        ovs = OpenVSwitch(system, "user")
        ovs.vsctl("add-br", "s1", "--", "set", "Bridge", "s1", "datapath_type=netdev")
        before = traces(), ovs.vsctl("show"), ovs.vsctl("list", "QoS")
        process, info = hold({**os.environ, "OVS_RUNDIR": str(ovs.rundir)})
        assert ovs.vsctl("list-br").split() == ["s1", "s1b", "s2b", "s3b"]
        assert pings(info, "a", "c")
        process.terminate()
        process.wait(60)
        assert (traces(), ovs.vsctl("show"), ovs.vsctl("list", "QoS")) == before
    finally:
        system.close()


def test_mininets_prompt(scenario, tmp_path):
    before = traces()
    typed = "pingall\nsh ovs-vsctl list-br\nswitch s2 stop\nsh ip -brief link show s2-eth2\nexit\n"
    command = [*STEADYFLOW, "lab", scenario(), "--cli"]
    env = {**os.environ, "HOME": str(tmp_path)}  # for the prompt's history
    done = subprocess.run(
        command, input=typed, env=env, capture_output=True, text=True, timeout=120, check=True
    )
    assert "0% dropped (6/6 received)" in done.stderr
    assert "s1\ns2\ns3\n" in done.stdout
    assert " DOWN " in done.stdout
    assert traces() == before


def test_the_dashboard_demo_has_traffic_and_room_for_what_it_suggests():
    before = traces()
    with subprocess.Popen([*STEADYFLOW, "demo", "--dashboard"], stdout=subprocess.PIPE, text=True) as process:
        try:
            api = Api(next(line for line in process.stdout if line.startswith("Open ")).split()[1])
            assert [each["state"] for each in api.services()] == ["active"] * 3
            wait_until(lambda: all(each["measured_mbps"] for each in api.services()), "the probes")
            assert api.admit(id="new", src="Washington", dst="Atlanta", mbps=7)["moved"]
            chain = {"id": "web", "kind": "chain", "src": "Seattle", "dst": "Lincoln", "mbps": 1}
            api.request("POST", "/v1/services?dry_run=true", {**chain, "functions": ["FW"]}).expect(200)
        finally:
            process.terminate()
    assert process.returncode == 0
    assert traces() == before


def test_geant2012_runs_scaled(scenario):
    flow = {"id": "far", "src": "PT", "dst": "EE", "mbps": 4000}
    network = {"source": "topozoo/Geant2012", "capacity_mbps": 10_000}
    path = scenario(network, events=[{"add": flow}], lab={"tail_s": 1})
    report = json.loads(run(*STEADYFLOW, "lab", path, "--json", timeout_s=240))
    (far,) = report["services"]
    assert f"scaled by {report['scale']:g}" in report["notes"][0]
    assert far["lost"] == 0
    assert far["delivered_mbps"] == pytest.approx(4000 * report["scale"], rel=0.2)


def test_the_demo():
    done = subprocess.run(
        [*STEADYFLOW, "demo", "--json"], capture_output=True, text=True, timeout=240, check=True
    )
    result = json.loads(done.stdout)
    assert result["mode"] == "lab"
    careful, plain = result["make_room"]["default"], result["make_room"]["shortest-path"]
    assert careful["events"][-1]["moved"]
    assert [(each["state"], each["lost"]) for each in careful["services"]] == [("active", 0)] * 3
    assert sum(each["lost"] for each in plain["services"]) > 200
    assert all(each["delivered"] > each["sent"] / 2 for each in result["failover"]["services"])
    assert "no guaranteed packet was lost" in done.stderr
    assert "ms with protection" in done.stderr
