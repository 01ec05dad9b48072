"""Crashes, restarts and a store in trouble, in the model of the tables."""

import sqlite3
from dataclasses import replace
from itertools import count

import pytest

from controller.errors import Refused, StoreError, Unavailable
from controller.rules import Meter, is_ingress
from controller.store import Store, StoreLock
from tests.controller.switches import Crash
from tests.controller.watch import Watch
from tests.helpers import network_of

CROWDED = "a-b:10 a-c:6 c-b:6 a-d:5 d-b:5"


@pytest.mark.parametrize("discovered", [False, True])
def test_a_restart_sends_nothing(make_rig, discovered):
    rig = make_rig("a-b b-c c-d d-a b-d")
    if discovered:
        rig.settings = rig.settings.model_copy(
            update={"network": None, "store": rig.settings.store.with_name("new")}
        )
        rig.restart()
        rig.teach()
    rig.add("x", "a", "c", 4, guarantee="survivable")
    rig.add("y", "b", "d", 14, split=True)
    bookings, sent = dict(rig.bookings), rig.switches.messages
    rig.restart()
    assert (rig.bookings, rig.switches.messages) == (bookings, sent)


def test_a_crash_after_any_message_loses_no_packet_and_leaks_no_rule(make_rig):
    for messages in count():
        rig = make_rig(CROWDED, seed=messages)
        empty = rig.snapshot()
        rig.add("small", "a", "b", 5, guarantee="survivable")
        watch = Watch(rig)
        watch.follow()
        big = rig.request("big", "a", "b", 8)
        rig.switches.crash_after = messages
        try:
            rig.requests.add(big)
            break
        except Crash:
            rig.restart()
        rig.requests.add(big)  # as a client does that got no answer
        assert list(rig.bookings) == ["small", "big"]
        watch.follow()
        watch.check()
        watch.follow([])
        rig.requests.remove("big")
        rig.requests.remove("small")
        assert rig.snapshot() == empty
    assert messages > 6


def test_after_a_restart_nothing_is_touched_until_the_switches_are_back(make_rig):
    rig = make_rig(CROWDED)
    rig.add("small", "a", "b", 5)
    rig.switches.crash_after = 1
    with pytest.raises(Crash):
        rig.add("big", "a", "b", 8)
    Watch(rig).follow()
    rig.restart(connect=False)
    sent = rig.switches.messages
    for node in "bcd":
        rig.connect(node)
        rig.run(2)
    assert rig.switches.messages == sent
    with pytest.raises(Unavailable, match="waiting for its switches"):
        rig.add("other", "b", "c", 1)
    rig.connect("a")
    rig.catch_up()
    assert not rig.core.wiring.lost
    assert rig.walk(rig.probe("small")) == rig.booking("small").allocation.tunnels[0].path


def test_a_reconnect_mends_what_was_tampered_with(make_rig):
    rig = make_rig(CROWDED)
    rig.add("x", "a", "b", 5)
    before, sent, table = rig.snapshot(), rig.switches.messages, rig.switches.tables[1]
    meter = next(entry for entry in table.values() if isinstance(entry, Meter))
    table[meter.key] = replace(meter, kbps=1)
    table["meter", 12345] = replace(meter, id=12345)
    del table[next(key for key, entry in table.items() if is_ingress(entry))]
    rig.connect("a")
    rig.catch_up()
    assert (rig.snapshot(), rig.switches.messages) == (before, sent + 3)


def test_a_retried_request_books_once_and_a_different_one_is_refused(make_rig):
    rig = make_rig(CROWDED)
    request = rig.request("x", "a", "b", 5)
    first, again = rig.requests.add(request), rig.requests.add(request)
    assert (again.booking, again.steps, rig.core.books.ledger.working_mbps.sum()) == (first.booking, 0, 5)
    with pytest.raises(Refused, match="already called x"):
        rig.add("x", "a", "b", 1)


def test_a_full_disk_refuses_the_request_and_touches_no_switch(make_rig):
    rig = make_rig(CROWDED)
    database = rig.core.store._db
    database.execute(f"PRAGMA max_page_count = {database.execute('PRAGMA page_count').fetchone()[0]}")
    with pytest.raises(StoreError, match="disk is full"):  # noqa: PT012
        for number in range(100):
            before, booked = rig.snapshot(), dict(rig.bookings)
            rig.add(f"x{number}", "a", "b", 0.01)
    assert (rig.snapshot(), rig.bookings) == (before, booked)
    rig.restart()
    assert rig.bookings == booked


def _garble(path):
    data = bytearray(path.read_bytes())
    data[4096:4200] = b"\xff" * 104
    path.write_bytes(data)


def _run(statement):
    def run(path):
        database = sqlite3.connect(path, isolation_level=None)
        database.execute(statement)
        database.close()

    return run


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_text("my notes\n" * 100), "not a database"),
        (_garble, "damaged|malformed"),
        (_run("PRAGMA user_version = 99"), "schema version 99"),
        (_run("PRAGMA application_id = 7"), "another program's"),
        (_run("UPDATE services SET booking = '{}'"), "booking is damaged"),
        (_run("UPDATE facts SET value = '{}'"), "store is damaged"),
    ],
)
def test_a_damaged_store_is_named_and_left_as_it_is(make_rig, damage, message):
    rig = make_rig(CROWDED)
    rig.add("x", "a", "b", 5)
    rig.core.close()
    damage(rig.settings.store)
    content = rig.settings.store.read_bytes()
    with pytest.raises(StoreError, match=message):
        rig.start()
    assert rig.settings.store.read_bytes() == content


def test_stored_services_that_no_longer_fit_stop_the_start(make_rig):
    rig = make_rig(CROWDED)
    rig.add("x", "a", "b", 9)
    rig.settings = rig.settings.model_copy(update={"network": network_of(CROWDED.replace(":10", ":8"))})
    with pytest.raises(StoreError, match=r"do not fit this network.*9 of 8"):
        rig.restart()


def test_two_controllers_cannot_share_a_store(make_rig):
    with pytest.raises(StoreError, match="another controller"):
        Store(StoreLock(make_rig(CROWDED).settings.store))


@pytest.mark.parametrize("cut_at", ["before the start", "during the wait"])
def test_a_cut_is_repaired_at_once_although_a_restart_is_waiting_for_a_switch(make_rig, cut_at):
    rig = make_rig("a-z a-b b-z z-late")
    rig.add("x", "a", "z", 2)
    if cut_at == "before the start":
        rig.switches.dead_ports |= {rig.ends["a", "z"], rig.ends["z", "a"]}
    rig.restart(connect=False)
    for node in "abz":
        rig.connect(node)
    rig.run(0.2)
    if cut_at == "during the wait":
        assert not rig.core.switches_back.done
        rig.set_link("a", "z", up=False)
    rig.run(0.5)
    packet = rig.probe("x")
    assert (rig.walk(packet), packet.meter.kbps) == (("a", "b", "z"), 2000)


def test_a_restart_does_not_wait_for_a_switch_that_has_lost_all_its_links(make_rig):
    rig = make_rig("a-z a-b b-z")
    rig.add("x", "a", "z", 2)
    rig.set_power("b", on=False)
    rig.restart(connect=False)
    for node in "az":
        rig.connect(node)
    rig.run(0.2)
    assert rig.core.switches_back.done
