"""Flows, groups and meters that someone deletes or alters are put back, and other apps' are left alone."""

import re
import time

import pytest

from emulation.system import wait_until
from tests.lab.traffic import admit, measure

WITHIN_S = 5
INGRESS = "table=2,udp,tp_dst=5001"
FOREIGN = {
    "meter": "meter=7,kbps,band=type=drop,rate=1000",
    "group": "group_id=7,type=all,bucket=output:1",
    "flow": "cookie=0x7,table=0,priority=9000,udp,tp_dst=9999,actions=meter:7,group:7",
}
FOREIGN_AMONG_OURS = "table=2,priority=9000,udp,tp_dst=9998,actions=drop"


@pytest.fixture(scope="module")
def lab(start_shared_lab):
    """A lab in which a survivable flow starts at a, whose switch also has another app's entries."""
    lab = start_shared_lab("a-b b-c c-a")
    lab.flow = admit(lab, "video", "a", "b", 4, 5001, guarantee="survivable")
    lab.settle()
    for kind, entry in FOREIGN.items():
        ofctl(lab, f"add-{kind}", entry)
    ofctl(lab, "add-flow", FOREIGN_AMONG_OURS)
    lab.intact = tables_of_a(lab)
    return lab


@pytest.fixture(autouse=True)
def intact_tables(lab):
    """A restart mends what a failed test has left, so that the next can pass."""
    if tables_of_a(lab) != lab.intact:
        lab.controller.restart()
        lab.wait_ready()


def ofctl(lab, command, *words):
    return lab.ovs.ofctl(command, lab.switches["a"], *words)


def tables_of_a(lab):
    return [line for kind in ("flows", "groups", "meters") for line in lab.dump("a", kind)]


def of_ingress_rule(lab, pattern):
    return re.search(pattern, ofctl(lab, "dump-flows", INGRESS))[1]


def age_s(lab, match):
    return float(re.search(r"duration=([\d.]+)s", ofctl(lab, "dump-flows", match))[1])


def assert_mended(lab):
    wait_until(lambda: tables_of_a(lab) == lab.intact, "the tables to be mended", WITHIN_S)
    lab.controller.wait_for(ready=True, settled=True)
    assert lab.api.service("video")["state"] == "active"
    assert measure(lab, lab.flow)[0].lost == 0


@pytest.mark.parametrize(
    ("command", "argument"),
    [
        ("del-flows", INGRESS),
        ("del-flows", "cookie={cookie}/-1"),
        ("mod-flows", INGRESS + ",actions=drop"),
        ("del-groups", "group_id={group}"),
        ("mod-group", "group_id={group},type=ff,bucket=watch_port:1,output:1"),
        ("del-meter", "meter={meter}"),
        ("mod-meter", "meter={meter},kbps,band=type=drop,rate=1"),
    ],
)
def test_a_deleted_or_altered_entry_is_put_back_and_foreign_ones_are_not_touched(lab, command, argument):
    ids = {kind: of_ingress_rule(lab, rf"{kind}[=:](\w+)") for kind in ("cookie", "group", "meter")}
    started = time.monotonic()
    with lab.controller.frozen():  # or it might mend the damage before the test has seen it
        ofctl(lab, command, argument.format(**ids))
        assert tables_of_a(lab) != lab.intact
    assert_mended(lab)
    for foreign in ("udp,tp_dst=9999", "udp,tp_dst=9998"):
        assert time.monotonic() - started <= age_s(lab, foreign)


def test_a_switch_whose_flows_are_all_deleted_gets_them_back(lab):
    ofctl(lab, "del-flows")
    for flow in (FOREIGN["flow"], FOREIGN_AMONG_OURS):
        ofctl(lab, "add-flow", flow)
    assert_mended(lab)


def test_an_audit_of_intact_tables_rewrites_nothing(lab):
    started = time.monotonic()
    time.sleep(WITHIN_S)
    elapsed_s = time.monotonic() - started
    ages_s = re.findall(r"duration=([\d.]+)s", ofctl(lab, "dump-flows"))
    assert min(map(float, ages_s)) >= elapsed_s - 0.01
    assert tables_of_a(lab) == lab.intact
