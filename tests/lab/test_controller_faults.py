"""Crashes of the controller, switches that refuse, and slow policies, under real traffic."""

import time
from pathlib import Path

import pytest

from emulation.system import LabError, run, wait_until

# `big` fits only on a - b, from which `small` must first move to the narrow way round.
CROWDED = "a-b:10 a-c:6 c-b:6 b-e:10"
SMALL = {"id": "small", "src": "a", "dst": "b", "mbps": 5, "match": {"protocol": "udp", "dst_port": 5001}}
BIG = {"id": "big", "src": "a", "dst": "e", "mbps": 8, "match": {"protocol": "udp", "dst_port": 5002}}

# A second Ryu app, which kills the controller just before its n-th batch of messages, counted from when
# the file `n` appears.
ASSASSIN = """
import os, pathlib, signal
from controller.openflow.channel import Channel

order, send = pathlib.Path(__file__).with_name("n"), Channel.send

def send_or_die(self, dpid, waves):
    if order.exists():
        left = int(order.read_text())
        order.write_text(str(left - 1))
        if left == 0:
            order.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
    return send(self, dpid, waves)

Channel.send = send_or_die
"""


@pytest.fixture(scope="module")
def shared(start_shared_lab, tmp_path_factory):
    folder = tmp_path_factory.mktemp("apps")
    (folder / "assassin.py").write_text(ASSASSIN)
    env = {"OS_DEFAULT__APP_LISTS": str(folder / "assassin.py")}  # --app-lists
    lab = start_shared_lab(CROWDED, env=env, settings={"audit_s": 3600})  # what a test plants must stay
    lab.order = folder / "n"
    return lab


@pytest.fixture
def lab(shared):
    yield shared
    shared.order.unlink(missing_ok=True)
    shared.reset()


def test_kill_at_each_stage_of_an_update_loses_no_packet_and_leaks_no_rule(lab):
    empty, kills = lab.tables(), 0
    while True:
        lab.api.admit(**SMALL)
        with lab.probe("a", "b", 4.5, SMALL["match"]) as probe:
            lab.order.write_text(str(kills))
            try:
                lab.api.admit(**BIG)
                lab.settle()
                break
            except LabError:
                kills += 1
            lab.controller.restart()
            lab.api.add(**BIG).expect(200, 201)  # as a client does that got no answer
        assert (probe.result.lost, probe.result.sent > 100) == (0, True), f"killed before batch {kills}"
        assert [service["id"] for service in lab.api.services()] == ["small", "big"]
        lab.reset()
        assert lab.tables() == empty
    assert kills >= 9  # each switch's part of: new paths, switch-over, the newcomer's, and removal


def test_a_restart_touches_no_rule_whereas_one_without_the_store_drops_the_guarantee(lab):
    lab.api.admit(**SMALL, guarantee="survivable")
    lab.api.admit(id="tcp", src="b", dst="a", mbps=10.5, split=True, match={"protocol": "tcp"})
    lab.api.admit(id="any", src="b", dst="c", mbps=0.5)
    lab.settle()

    def age_of_newest_rule_s():
        dumps = [lab.ovs.ofctl("dump-flows", switch) for switch in lab.switches.values()]
        return min(float(part.split("s,")[0]) for dump in dumps for part in dump.split("duration=")[1:])

    before, started = lab.tables(), time.monotonic()
    with lab.flood("a", "b", 25), lab.probe("a", "b", 4.5, SMALL["match"]) as probe:
        lab.controller.restart()
    assert (probe.result.lost, lab.tables()) == (0, before)
    assert time.monotonic() - started <= age_of_newest_rule_s()
    assert "refused" not in lab.controller.log()

    lab.controller.kill()
    lab.controller.settings["store"] += ".new"
    lab.controller.start()
    lab.wait_ready()
    with lab.flood("a", "b", 25), lab.probe("a", "b", 4.5, SMALL["match"]) as probe:
        time.sleep(1)
    assert probe.result.lost > 0


@pytest.mark.parametrize("kind", ["meter", "group"])
def test_what_a_switch_refuses_is_rolled_back(lab, kind):
    """The switch is given an entry under the id that the controller will choose next."""
    request, before = {**SMALL, "guarantee": "survivable"}, lab.tables()
    lab.api.admit(**request)
    new = (line for line in lab.dump("a", f"{kind}s") if line not in before["a"])
    taken = [int(line.split("=")[1].replace(",", " ").split()[0]) for line in new]
    lab.api.remove("small")
    lab.settle()
    entries = {"meter": "meter={},kbps,band=type=drop,rate=1", "group": "group_id={},type=all"}
    lab.ovs.ofctl(f"add-{kind}", lab.switches["a"], entries[kind].format(max(taken) + 1))
    reply = lab.api.add(**request)
    assert (reply.status, reply.body["reason"]) == (503, "SWITCH_ERROR")
    assert f"refused to add {kind}" in reply.body["detail"]
    assert lab.api.services() == []
    wait_until(lambda: lab.tables() == before, "the tables to be as they were")
    lab.settle()
    assert lab.api.admit(**request)["state"] == "active"


def test_other_apps_rules_are_left_alone_and_ours_are_mended_on_reconnect(lab):
    lab.api.admit(**SMALL)
    switch = lab.switches["a"]
    lab.ovs.ofctl("add-flow", switch, "table=0,priority=9000,udp,tp_dst=9999,actions=drop")
    before = lab.tables()
    lab.ovs.ofctl("del-flows", switch, "table=2,udp")
    assert lab.tables() != before
    lab.controller.restart()
    assert lab.tables() == before
    lab.ovs.ofctl("del-flows", switch, "table=0,udp,tp_dst=9999")


SLOW = """
import time
from runpy import run_path

class Slow(run_path({example!r})["LeastLoaded"]):
    def admit(self, ledger, service, deadline):
        while service.id == "slow" and time.monotonic() < deadline:
            pass
        return super().admit(ledger, service, deadline)
"""


def test_a_users_policy_runs_live_and_its_long_computation_disconnects_no_switch(start_lab, tmp_path):
    example = Path(__file__).parents[2] / "examples" / "least_loaded.py"
    (tmp_path / "slow.py").write_text(SLOW.format(example=str(example)))
    lab = start_lab(CROWDED, settings={"policy": str(tmp_path / "slow.py"), "deadline_s": 4})
    for switch in lab.switches.values():  # a switch now gives up on a controller that is silent for 2 s
        lab.ovs.vsctl("set", "controller", switch, "inactivity_probe=1000")

    def connections():
        sockets = run("ss", "-Htn", "state", "established", f"dport = {lab.controller.openflow_port}")
        return sorted(line.split()[2] for line in sockets.splitlines())

    before = connections()
    assert lab.api.admit(**{**SMALL, "id": "slow"})["decision_ms"] >= 4000
    assert (connections(), len(before)) == (before, 4)
    with lab.flood("a", "b", 25), lab.probe("a", "b", 4.5, SMALL["match"]) as probe:
        time.sleep(1)
    assert probe.result.lost == 0
