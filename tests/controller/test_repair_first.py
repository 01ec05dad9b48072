"""What a failure's repair does first, and what it does not wait for. Time is that of the model."""

from dataclasses import replace

import pytest
from greenlet import getcurrent, greenlet

from controller.errors import Overran, StoreError
from controller.health import health, trouble_of
from controller.rules import is_ingress
from controller.tasks import Future, settle
from controller.worker import Answer
from optimizer.admission.condition import NO_ROUTE
from optimizer.model import Allocation, Booking, Node, Placement, Refusal, Tunnel
from optimizer.planning import Stage
from tests.helpers import network_of

TRIANGLE = "a-z a-b b-z"
# Each node of the long way has a link of its own to z, which is how plain traffic goes.
FAN = "a-b b-c c-d d-z a-z b-z c-z"
SOON_S = 1.0
"""Time for a repair that waits for nothing, and far less than a switch's or a policy's time-out."""
LONG_S = 10.0
CHOOSY_POLICY = """
from optimizer.policy import Policy, default_policy

class Choosy(Policy):
    def admit(self, ledger, service, deadline):
        if ledger.down and service.id == "cursed":
            raise KeyError("oops")
        return default_policy("flow").admit(ledger, service, deadline)
"""


def problems(rig):
    return health(rig.core, "model")["problems"]


def trouble(rig, name):
    return trouble_of(rig.core, rig.booking(name))


def reserved_path(rig, name):
    """The way that a service's packets go, if they are metered and it is said to be whole."""
    packet = rig.probe(name)
    return "".join(rig.walk(packet)) if packet.meter and not trouble(rig, name) else None


def add_soon(rig, *arguments):
    task = rig.loop.begin(rig.concurrent.add(rig.request(*arguments)))
    assert rig.loop.run_until(lambda: task.done, SOON_S), "the request has had to wait"
    return task.result()


def stall_workers(rig, stalls, overruns=False):
    """Make a worker take LONG_S over each call that `stalls` picks, and then answer or be killed.

    Work in the background gets a green thread of its own, as in the live controller, so that it can block.
    Returns a list that gathers the calls as the workers come to them.
    """
    calls = []

    def in_background(function):
        future = Future()
        greenlet(settle).switch(future, function)
        return future

    def slowly(worker, answers):
        def answer_slowly(question):
            ready = answers(question)
            for call in question.calls:
                calls.append(call)
                if stalls(call):
                    rig.loop.sleep(LONG_S).when_done(getcurrent().switch)
                    getcurrent().parent.switch()
                    if overruns:
                        worker.close()
                        yield Answer(Overran(Refusal("TIMEOUT", "the policy was stopped")), last=True)
                        return
                yield next(ready)
            yield from ready

        return answer_slowly

    rig.loop.in_background = in_background
    for worker in rig.workers:
        worker.answers = slowly(worker, worker.answers)
    return calls


def is_search(call):
    return call.method in ("reroute", "protect") and call.arguments[1]


def with_server(links, server):
    network = network_of(links)
    return replace(
        network, nodes=tuple(Node(name=n.name, cores=64 * (n.name == server)) for n in network.nodes)
    )


def pin(rig, path, *places):
    """Book x on this very path, whichever way plain traffic goes."""
    chain = {"kind": "chain", "functions": tuple(place.name for place in places)} if places else {}
    service = rig.request("x", path[0], path[-1], 2, **chain)
    booking = Booking(service, service, Allocation((Tunnel(tuple(path), 2, places),)))
    rig.requests.stage("p", Stage("", [booking]))


@pytest.mark.parametrize(("link", "walk"), [("ab", "az"), ("bc", "abz"), ("cd", "abcz")])
def test_at_a_dead_link_a_flow_goes_on_as_plain_traffic_with_the_controller_doing_nothing(
    make_rig, link, walk
):
    rig = make_rig(FAN)
    pin(rig, "abcdz")
    rig.set_link(*link, up=False)
    packet = rig.probe("x")
    assert rig.walk(packet) == tuple(walk)
    assert packet.hops[-2][2] is None, "it has no priority where it has no reservation"


def test_a_flow_turns_back_at_a_dead_link_if_plain_traffic_goes_that_way(make_rig):
    rig = make_rig("a-b b-c c-d d-z a-z")
    pin(rig, "abcdz")
    rig.set_link("b", "c", up=False)
    assert rig.walk(rig.probe("x")) == tuple("abaz")


@pytest.mark.parametrize(("link", "fate"), [("ab", "dropped"), ("bc", "dropped"), ("cd", tuple("abcz"))])
def test_at_a_dead_link_a_chain_goes_on_only_if_it_has_passed_its_functions(make_rig, link, fate):
    rig = make_rig(with_server(FAN, "c"))
    pin(rig, "abcdz", Placement("FW", 2))
    rig.set_link(*link, up=False)
    assert rig.walk(rig.probe("x")) == fate


def test_a_flow_arrives_whenever_plain_traffic_does_while_no_worker_answers(make_rig):
    rig = make_rig("a-b b-z a-c c-d d-z")
    rig.add("x", "a", "z", 4)
    stall_workers(rig, lambda call: True)
    rig.set_link("b", "z", up=False)
    assert rig.loop.run_until(lambda: rig.walk(rig.send("a", "z")) == tuple("acdz"), SOON_S)
    rig.run(SOON_S)
    assert (rig.walk(rig.probe("x"))[-4:], trouble(rig, "x")) == (tuple("acdz"), "a link on its path is down")


def test_services_that_fit_at_once_are_rerouted_before_any_search(make_rig):
    rig = make_rig("a-z:20 a-b b-z:20 a-c:6 c-b:6")
    rig.add("in the way", "a", "b", 5)
    for name, mbps in (("big", 8), ("small", 1), ("tiny", 0.5)):  # the oldest needs room to be made
        rig.add(name, "a", "z", mbps)
    calls = stall_workers(rig, is_search)
    rig.set_link("a", "z", up=False)
    rig.run(SOON_S)
    asked = [call.arguments for call in calls if call.method == "reroute"]
    assert asked == [("big", False), ("small", False), ("tiny", False), ("big", True)]
    assert [reserved_path(rig, name) for name in ("big", "small", "tiny")] == [None, "abz", "abz"]
    assert (rig.walk(rig.probe("big")), "no route" in trouble(rig, "big")) == (tuple("abz"), True)
    rig.catch_up(after_s=LONG_S)
    assert (reserved_path(rig, "big"), reserved_path(rig, "in the way")) == ("abz", "acb")


def test_a_cut_during_a_requests_long_search_is_repaired_at_once(make_rig):
    rig = make_rig(TRIANGLE)
    rig.add("x", "a", "z", 4)
    stall_workers(rig, lambda call: call.method == "add")
    slow = rig.loop.begin(rig.concurrent.add(rig.request("slow", "a", "z", 4)))
    rig.run(0.01)
    rig.set_link("a", "z", up=False)
    rig.run(SOON_S)
    assert (reserved_path(rig, "x"), slow.done) == ("abz", False)
    assert rig.loop.run_until(lambda: slow.done, 3 * LONG_S)
    assert reserved_path(rig, "slow") == "abz"


def cut_under_three(rig):
    for name in ("older", "cursed", "younger"):
        rig.add(name, "a", "z", 2)
    rig.set_link("a", "z", up=False)
    rig.run(SOON_S)


def assert_only_the_cursed_suffers(rig):
    assert [reserved_path(rig, name) for name in ("older", "cursed", "younger")] == ["abz", None, "abz"]
    assert rig.walk(rig.probe("cursed")) == tuple("abz")
    assert "1 of 3 services are degraded" in problems(rig)
    add_soon(rig, "newcomer", "a", "z", 1)
    rig.loop.wait(rig.concurrent.remove("newcomer"))


def test_a_policy_that_raises_for_one_service_delays_no_other_and_is_named(make_rig, tmp_path):
    (tmp_path / "choosy.py").write_text(CHOOSY_POLICY)
    rig = make_rig(TRIANGLE, policy=str(tmp_path / "choosy.py"))
    cut_under_three(rig)
    assert_only_the_cursed_suffers(rig)
    why = "could not be repaired: the policy failed: KeyError: 'oops'"
    assert (trouble(rig, "cursed"), f"cursed {why}" in problems(rig)) == (f"it {why}", True)
    rig.set_link("a", "z", up=True)
    rig.catch_up(after_s=LONG_S)
    assert ([reserved_path(rig, name) for name in rig.bookings], problems(rig)) == (["az"] * 3, [])


def test_a_policy_that_hangs_for_one_service_delays_no_other_and_is_named(make_rig):
    rig = make_rig(TRIANGLE)
    stall_workers(rig, lambda call: call.method == "reroute" and "cursed" in call.arguments, overruns=True)
    cut_under_three(rig)
    assert_only_the_cursed_suffers(rig)
    assert trouble(rig, "cursed") == "it has lost its path"
    rig.run(LONG_S)
    assert_only_the_cursed_suffers(rig)
    why = "could not be repaired: the policy was stopped"
    assert (trouble(rig, "cursed"), f"cursed {why}" in problems(rig)) == (f"it {why}", True)


def test_a_full_disk_stops_requests_but_no_repair_and_the_store_catches_up(make_rig):
    rig = make_rig("a-z a-b b-z a-c c-d d-z")
    rig.add("bare", "a", "z", 2)
    rig.add("safe", "a", "z", 2, guarantee="survivable")
    rig.fill_disk(True)
    rig.set_link("a", "z", up=False)
    rig.run(SOON_S)
    assert (reserved_path(rig, "bare"), reserved_path(rig, "safe")) == ("abz", "abz")
    assert problems(rig) == [
        "these links are down: a - z",
        "requests are refused, and repairs would not outlast a restart: the disk is full",
    ]
    with pytest.raises(StoreError, match="the disk is full"):
        rig.add("newcomer", "a", "z", 1)
    rig.fill_disk(False)
    rig.catch_up(after_s=2)
    assert problems(rig) == ["these links are down: a - z"]
    assert {booking.service.id: booking for booking, _ in rig.core.store.services()} == rig.bookings


@pytest.mark.parametrize("seed", range(3))
def test_a_switch_without_power_delays_only_the_services_that_end_at_it(make_rig, seed):
    rig = make_rig("a-b b-z a-c c-d d-z", seed=seed)
    for name, src, dst in (("from", "b", "z"), ("to", "a", "b"), ("through", "a", "z"), ("apart", "c", "d")):
        rig.add(name, src, dst, 2)
    rig.set_power("b", on=False)
    rig.run(SOON_S)
    assert (reserved_path(rig, "through"), reserved_path(rig, "apart")) == ("acdz", "cd")
    assert rig.walk(rig.send("z", "a")) == tuple("zdca")
    add_soon(rig, "newcomer", "a", "z", 1)
    assert "these links are down: a - b, b - z" in problems(rig)
    for name in ("from", "to"):
        assert trouble(rig, name) in ("a link on its path is down", NO_ROUTE)
    rig.run(2 * LONG_S)
    assert {trouble(rig, name) for name in ("from", "to")} == {"a switch on its path is out of reach"}
    assert {"switch b cannot be read: no answer", "2 of 5 services are degraded"} <= set(problems(rig))
    rig.set_power("b", on=True)
    rig.catch_up(after_s=LONG_S)
    rig.teach()
    rig.catch_up(after_s=LONG_S)
    assert [reserved_path(rig, name) for name in ("from", "to", "through")] == ["bz", "ab", "abz"]
    assert problems(rig) == []


def test_a_service_that_goes_home_while_its_policy_hangs_stays_whole(make_rig):
    rig = make_rig(TRIANGLE)
    rig.add("x", "a", "z", 2)
    stall_workers(rig, lambda call: call.method == "reroute", overruns=True)
    rig.set_link("a", "z", up=False)
    rig.run(SOON_S)
    rig.set_link("a", "z", up=True)
    rig.run(2 * LONG_S)
    assert (reserved_path(rig, "x"), problems(rig), rig.core.settled) == ("az", [], True)


def test_health_counts_the_services_whose_repair_waits_for_a_dead_switch(make_rig):
    rig = make_rig(TRIANGLE)
    rig.add("from", "b", "z", 2)
    rig.add("to", "a", "b", 2)
    rig.set_power("b", on=False)
    rig.run(SOON_S)
    assert "2 of 2 services are degraded" in problems(rig)


@pytest.mark.parametrize("guarantee", ["migratable", "survivable"])
def test_a_repair_that_fits_at_once_switches_a_service_over_once_and_then_tidies_up(make_rig, guarantee):
    rig = make_rig("a-z a-b b-z a-c c-z")
    rig.add("x", "a", "z", 2, guarantee=guarantee)
    rig.switches.sent.clear()
    rig.set_link("a", "z", up=False)
    rig.catch_up()
    assert [mod.verb for _, mod in rig.switches.sent if is_ingress(mod.entry)] == ["modify"]
    assert reserved_path(rig, "x") in ("abz", "acz")
    assert rig.snapshot() == {dpid: tables.wanted for dpid, tables in rig.core.updater.tables.items()}


def test_a_flow_that_cannot_be_rerouted_gives_up_its_priority_on_the_links_before_the_cut(make_rig):
    rig = make_rig("a-b b-z b-c:1 c-z")
    rig.add("x", "a", "z", 2)
    rig.set_link("b", "z", up=False)
    rig.catch_up()
    packet = rig.probe("x")
    assert (rig.walk(packet), packet.meter, {tag for *_, tag in packet.hops}) == (tuple("abcz"), None, {None})


def test_a_refused_repair_is_forgotten_once_the_service_no_longer_needs_it(make_rig):
    rig = make_rig(TRIANGLE, hold_down_s=0.1)
    rig.add("x", "a", "z", 2)
    rig.set_link("a", "z", up=False)
    rig.catch_up()
    rig.switches.refuses = lambda dpid, mod: dpid == rig.dpids["z"] and mod.verb == "add"
    rig.set_link("a", "z", up=True)
    assert rig.loop.run_until(lambda: rig.core.repairer.obstacles, 2 * SOON_S)  # its way home
    rig.switches.refuses = lambda dpid, mod: False
    rig.set_link("a", "z", up=False)
    rig.run(LONG_S)
    assert (reserved_path(rig, "x"), problems(rig)) == ("abz", ["these links are down: a - z"])
