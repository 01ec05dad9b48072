"""Entries that someone else has deleted, changed or added, on switches that stay connected."""

from dataclasses import replace

import pytest

from controller.health import health, trouble_of
from controller.rules import GROUP_IDS, METER_IDS, Flow, Group, Meter, Table, is_ingress, where

SQUARE = "a-b b-c c-d d-a"
MENDED_WITHIN_S = 5
KINDS = {
    "ingress": is_ingress,
    "label": lambda entry: isinstance(entry, Flow) and entry.priority == 500,
    "plain route": lambda entry: isinstance(entry, Flow) and entry.table == Table.FORWARD and entry.match,
    "group": lambda entry: isinstance(entry, Group),
    "meter": lambda entry: isinstance(entry, Meter),
}


@pytest.fixture
def rig(make_rig):
    rig = make_rig(SQUARE)
    rig.add("x", "a", "c", 4, guarantee="survivable")
    rig.add("y", "c", "b", 2)
    return rig


def entries_of(rig, kind, name=None):
    """All (dpid, entry) of a kind, or only those of one service."""
    if name:
        rules = rig.core.installer.installed[name]
        return [rule for rule in (rules.ingress, *rules.tunnels) if KINDS[kind](rule[1])]
    return [(dpid, e) for dpid, table in rig.snapshot().items() for e in table.values() if KINDS[kind](e)]


def delete(rig, dpid, entry):
    rig.switches.erase(dpid, entry.key)


def alter(rig, dpid, entry):
    changes = {Flow: {"actions": (("output", 9),)}, Group: {"buckets": ()}, Meter: {"kbps": 1}}
    rig.switches.tables[dpid][entry.key] = replace(entry, **changes[type(entry)])


def add_stray(rig, dpid, entry):
    if isinstance(entry, Flow):
        stray = replace(entry, match=where(in_port=99))
    else:
        stray = replace(entry, id=(GROUP_IDS if isinstance(entry, Group) else METER_IDS)[1234])
    rig.switches.tables[dpid][stray.key] = stray


def differences(before, after):
    return {
        (dpid, key)
        for dpid in before
        for key in before[dpid].keys() | after[dpid].keys()
        if before[dpid].get(key) != after[dpid].get(key)
    }


def problems(rig):
    return health(rig.core, "model")["problems"]


def trouble(rig, name):
    return trouble_of(rig.core, rig.booking(name))


@pytest.mark.parametrize("tamper", [delete, alter, add_stray])
@pytest.mark.parametrize("kind", KINDS)
def test_an_entry_is_mended_within_five_seconds_and_no_other_is_sent(rig, kind, tamper):
    before, happenings = rig.snapshot(), []
    rig.core.events.listeners.append(happenings.append)
    for dpid, entry in rig.random.sample(entries_of(rig, kind), 2):
        for pause_s in (rig.random.uniform(0, 5), 0):  # the second time, an audit has only just passed
            rig.catch_up(after_s=pause_s)
            rig.switches.sent.clear()
            happenings.clear()
            tamper(rig, dpid, entry)
            damage = differences(before, rig.snapshot())
            assert rig.loop.run_until(lambda: rig.snapshot() == before, MENDED_WITHIN_S)
            rig.catch_up()
            assert {(to, mod.entry.key) for to, mod in rig.switches.sent} == damage
            assert [(h["type"], h["dpid"], h["entries"]) for h in happenings] == [
                ("audit", dpid, len(damage))
            ]
    assert (problems(rig), trouble(rig, "x"), trouble(rig, "y")) == ([], None, None)


def test_switches_that_were_all_wiped_are_filled_again_within_five_seconds(rig):
    before = rig.snapshot()
    for table in rig.switches.tables.values():
        table.clear()
    assert rig.loop.run_until(lambda: rig.snapshot() == before, MENDED_WITHIN_S)


def test_a_stray_flow_goes_before_the_stray_group_and_meter_that_it_uses(rig):
    before = rig.snapshot()
    meter, group = Meter(METER_IDS[1234], 1, 1), Group(GROUP_IDS[1234], "select", ())
    flow = Flow(Table.CLASSIFY, 999, (), (("group", group.id),), meter.id)
    rig.switches.tables[1].update({entry.key: entry for entry in (meter, group, flow)})
    rig.switches.sent.clear()
    assert rig.loop.run_until(lambda: rig.snapshot() == before, MENDED_WITHIN_S)
    assert rig.switches.sent[0] == (1, ("delete", flow))


@pytest.mark.parametrize("tamper", [delete, alter])
@pytest.mark.parametrize("kind", ["ingress", "label", "group", "meter"])
def test_while_a_rule_cannot_be_put_back_its_service_is_degraded_and_health_says_why(make_rig, kind, tamper):
    rig = make_rig("a-b b-c c-d")
    rig.add("x", "a", "c", 4)
    rig.add("other", "c", "a", 4)
    before, (dpid, entry) = rig.snapshot(), entries_of(rig, kind, "x")[0]
    node = rig.names[dpid]
    rig.switches.refuses = lambda to, mod: (to, mod.entry.key) == (dpid, entry.key)
    tamper(rig, dpid, entry)
    assert rig.loop.run_until(lambda: problems(rig), MENDED_WITHIN_S)
    rig.run(0.1)
    assert (trouble(rig, "x"), trouble(rig, "other")) == (f"switch {node} lacks one of its rules", None)
    for _ in range(40):
        assert trouble(rig, "x")
        assert f"switch {node}: it refused" in problems(rig)
        rig.run(0.25)
    rig.switches.refuses = lambda to, mod: False
    rig.catch_up(after_s=MENDED_WITHIN_S)
    assert (rig.snapshot(), problems(rig), trouble(rig, "x")) == (before, [], None)


def test_a_rule_counts_as_missing_until_the_switch_has_confirmed_it_again(rig):
    ((dpid, ingress),) = entries_of(rig, "ingress", "x")
    delete(rig, dpid, ingress)
    rig.switches.slow.add(dpid)
    assert rig.loop.run_until(lambda: problems(rig), MENDED_WITHIN_S)
    assert problems(rig) == [
        "switch a lacks 1 entries, which are being put back",
        "1 of 2 services are degraded",
    ]
    assert (trouble(rig, "x"), trouble(rig, "y")) == ("switch a lacks one of its rules", None)
    rig.catch_up()
    assert (problems(rig), trouble(rig, "x")) == ([], None)


def test_a_switch_that_refuses_a_rule_for_good_is_not_said_to_be_out_of_reach(make_rig):
    rig = make_rig("a-b b-c")
    rig.add("x", "a", "c", 4)
    dpid, entry = rig.core.installer.installed["x"].ingress
    rig.switches.refuses = lambda to, mod: (to, mod.entry.key) == (dpid, entry.key)
    rig.switches.erase(dpid, entry.key)
    rig.run(10)
    assert trouble(rig, "x") == "switch a on its path refuses rules"
