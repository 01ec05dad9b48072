"""A change costs what it touches, and waits only for what it needs. Time is that of the model."""

from collections import Counter
from itertools import cycle, islice, product

import pytest

from controller.compiler.tunnels import TunnelCompiler
from tests.controller.rig import HOST_PORT
from tests.controller.watch import Watch
from tests.helpers import network_of

PAIRS = ["ac", "ca", "bd", "ab"]
DRAIN_S = 10
# A service of 5 starts on a - b, and must leave it to grow to 8. Then only a - b has room for another 5.
NARROW_AND_WIDE = "a-b:6 a-c:10 c-b:10"


def count_calls(monkeypatch, counts, owner, *names):
    def counting(name, function):
        def call(*arguments):
            counts[name] += 1
            return function(*arguments)

        return call

    for name in names:
        monkeypatch.setattr(owner, name, counting(name, getattr(owner, name)))


def begin_add(rig, *arguments, **more):
    return rig.loop.begin(rig.concurrent.add(rig.request(*arguments, **more)))


def finish(rig, tasks, within_s):
    assert rig.loop.run_until(lambda: all(task.done for task in tasks), within_s)
    return [task.result() for task in tasks]


def work_among(make_rig, monkeypatch, services):
    """What each kind of change compiles, stores and sends. The others are too small to alter its paths."""
    rig, counts = make_rig(network_of("a-b b-c c-d:2000 d-a:2000", capacity_mbps=1000)), Counter()
    terms = islice(cycle(product(PAIRS, ["migratable", "survivable"])), services)
    others = [
        begin_add(rig, f"s{number}", *ends, 0.001, guarantee=guarantee)
        for number, (ends, guarantee) in enumerate(terms)
    ]
    finish(rig, others, 60)
    rig.catch_up()

    def new_host():
        rig.core.topology.add_host("02:00:00:00:01:00", (rig.dpids["c"], HOST_PORT), "10.0.1.0")
        rig.core.notice()
        rig.catch_up()

    changes = {
        "add": lambda: rig.add("x", "a", "c", 4, guarantee="survivable"),
        "add between new ends": lambda: rig.add("y", "d", "a", 4),
        "resize": lambda: rig.requests.change("x", {"mbps": 6}),
        "new host": new_host,
        "delete": lambda: rig.requests.remove("x"),
    }
    work = {}
    with monkeypatch.context() as patch:
        count_calls(patch, counts, rig.core.store, "put_service", "put_fact", "commit")
        count_calls(patch, counts, TunnelCompiler, "compile")
        for name, change in changes.items():
            counts.clear()
            rig.switches.sent.clear()
            change()
            sent = Counter(f"{mod.verb} {mod.entry.key[0]}" for _, mod in rig.switches.sent)
            work[name] = (dict(counts), dict(sent))
    return work


def test_a_change_compiles_stores_and_sends_the_same_among_few_and_many_services(make_rig, monkeypatch):
    few, many = (work_among(make_rig, monkeypatch, services) for services in (8, 304))
    assert many == few
    one_service = {"compile": 1, "put_service": 1, "commit": 1}
    assert many["add"] == (one_service, {"add meter": 1, "add flow": 1})
    assert many["resize"] == (one_service, {"add meter": 1, "modify flow": 1, "delete meter": 1})
    assert many["delete"] == ({"put_service": 1, "commit": 1}, {"delete flow": 1, "delete meter": 1})
    assert many["new host"][0] == {"put_fact": 1, "commit": 1}
    assert set(many["new host"][1]) == {"add flow"}


def test_requests_that_wait_share_one_commit_and_none_is_answered_before_it(make_rig, monkeypatch):
    rig, counts = make_rig("a-b b-c"), Counter()
    for name in ("grows", "goes"):
        rig.add(name, "a", "c", 1)
    count_calls(monkeypatch, counts, rig.core.store, "commit")

    async def slow_disk(commit):
        await rig.loop.sleep(1)
        commit()

    rig.loop.on_disk = lambda commit: rig.loop.begin(slow_disk(commit))
    first = begin_add(rig, "first", "a", "c", 1)
    rig.run(0.1)
    waiting = [rig.loop.begin(rig.concurrent.change("grows", {"mbps": 2}))]
    waiting += [rig.loop.begin(rig.concurrent.remove("goes"))]
    for number in range(20):
        waiting.append(begin_add(rig, f"s{number}", "a", "c", 0.1))
        rig.run(0.01)
    finish(rig, [first], 1)
    rig.run(0.5)
    assert (counts["commit"], any(task.done for task in waiting)) == (1, False)
    finish(rig, waiting, 1)
    assert counts["commit"] == 2
    assert {booking.service.id: booking for booking, _ in rig.core.store.services()} == rig.bookings


def draining(make_rig, seed):
    """A rig in which x has just left a - b, where its 5 Mbit/s may still be on their way."""
    rig = make_rig(NARROW_AND_WIDE, seed=seed, drain_ms=DRAIN_S * 1000)
    rig.add("x", "a", "b", 5)
    assert rig.walk(rig.probe("x")) == ("a", "b")
    rig.switches.queue_s = DRAIN_S
    watch = Watch(rig)
    watch.follow()
    finish(rig, [rig.loop.begin(rig.concurrent.change("x", {"mbps": 8}))], 1)
    assert rig.walk(rig.probe("x")) == ("a", "c", "b")
    return rig, watch


@pytest.mark.parametrize("seed", range(3))
def test_a_drain_holds_up_the_newcomer_that_needs_its_capacity_but_not_those_behind_it(make_rig, seed):
    rig, watch = draining(make_rig, seed)
    watch.others["needy"] = needy = rig.request("needy", "a", "b", 5)
    waiting = rig.loop.begin(rig.concurrent.add(needy))
    rig.run(0.1)
    finish(rig, [begin_add(rig, "back", "b", "a", 5), begin_add(rig, "beside", "a", "c", 2)], 1)
    finish(rig, [rig.loop.begin(rig.concurrent.remove("back"))], 1)
    rig.run(DRAIN_S - 1)
    assert (waiting.done, rig.send("a", "b", needy.match).meter) == (False, None)
    finish(rig, [waiting], 2)
    assert (rig.walk(rig.probe("needy")), rig.probe("needy").meter.kbps) == (("a", "b"), 5000)


def test_a_newcomer_that_fits_beside_the_draining_traffic_shares_the_link_at_once(make_rig):
    rig, _ = draining(make_rig, seed=0)
    finish(rig, [begin_add(rig, "modest", "a", "b", 1)], 1)
    assert rig.walk(rig.probe("modest")) == ("a", "b")


@pytest.mark.parametrize("change", ["shrink", "remove"])
def test_a_change_that_leaves_no_path_frees_its_capacity_and_its_meter_without_a_full_drain(make_rig, change):
    rig = make_rig("a-b b-c", drain_ms=DRAIN_S * 1000)
    rig.add("x", "a", "c", 8)
    old_meter = rig.probe("x").meter
    request = rig.concurrent.change("x", {"mbps": 2}) if change == "shrink" else rig.concurrent.remove("x")
    finish(rig, [rig.loop.begin(request)], 1)
    finish(rig, [begin_add(rig, "newcomer", "a", "c", 7)], 1)
    assert rig.loop.run_until(lambda: rig.core.settled, 1)
    assert old_meter not in rig.switches.tables[rig.dpids["a"]].values()
