"""The rules on outages in the live controller, on the model of the switches."""

import os
import random

import pytest

from controller.errors import NotFound, Refused, Unavailable
from optimizer.model import Outage
from tests.controller.rig import HOST_PORT
from tests.outages import (
    check_event,
    nat_server,
    random_history,
    random_network,
    random_service,
    with_group,
    with_servers,
)

SEEDS = range(int(os.environ.get("STEADYFLOW_HISTORIES", 4)))
HOLD_DOWN_S = 70
"""Longer than a flapping link is held down."""
BYPASS = "s-v v-t s-x x-v s-p p-q q-t"


def set_links(rig, down):
    for link in sorted(down ^ rig.down):
        rig.set_link(*link, up=link not in down)
    rig.loop.run_until(lambda: rig.core.wiring.down == down, HOLD_DOWN_S)
    rig.catch_up(at_most_s=30)
    assert rig.core.settled


def fill(rig, draw, switches=0.0):
    for number in range(10):
        service = random_service(
            draw, rig.network, f"s{number}", ("survivable", "survivable", "basic"), switches
        )
        try:
            rig.requests.add(service)
        except Refused:
            continue


def arrives(rig, name):
    packet = rig.probe(name)
    return packet.fate == (rig.dpids[rig.booking(name).service.dst], HOST_PORT) and packet.meter is not None


def is_carried_as_booked(rig, name, down):
    """Whether packets take the walk that is reserved for them, and not the plain route."""
    walks = rig.booking(name).allocation.during(down)
    return bool(walks) and arrives(rig, name) and rig.walk(rig.probe(name)) == walks[0].path


def test_a_newcomer_is_refused_what_a_displaced_flow_needs_also_after_a_restart(make_rig):
    rig = make_rig("p-q q-r")
    rig.add("first", "p", "r", 7)
    set_links(rig, {("q", "r")})
    for _ in range(2):
        with pytest.raises(Refused, match="held for services that a failure has displaced"):
            rig.add("late", "p", "q", 4)
        rig.restart()
    rig.add("small", "p", "q", 3)
    set_links(rig, set())
    assert (rig.booking("first").degraded, arrives(rig, "first")) == (None, True)


def test_the_stronger_guarantee_goes_first_and_then_the_older(make_rig):
    rig = make_rig("a-b:20 a-c:7 c-b:7")
    for name, guarantee in (("weak", "basic"), ("older", "migratable"), ("younger", "migratable")):
        rig.add(name, "a", "b", 5, guarantee=guarantee)
    set_links(rig, {("a", "b")})
    assert [name for name, booking in rig.bookings.items() if not booking.degraded] == ["older"]
    rig.requests.change("older", {"mbps": 2})
    assert [name for name, booking in rig.bookings.items() if booking.degraded] == ["weak"]


def test_a_lower_rate_is_granted_with_no_route_and_behind_a_lost_switch(make_rig):
    rig = make_rig("a-b b-c c-d")
    rig.add("cut", "c", "d", 6)
    rig.add("pinned", "a", "c", 6)
    set_links(rig, {("c", "d")})
    rig.core.switch_left(rig.dpids["b"])
    rig.catch_up(after_s=4)
    assert rig.requests.change("cut", {"mbps": 1}).booking.home.tunnels[0].mbps == 1
    assert rig.requests.change("pinned", {"mbps": 2}).booking.allocation.tunnels[0].mbps == 2


def test_a_walk_is_straightened_even_if_there_is_no_room_for_backups(make_rig):
    rig = make_rig("a-b b-c a-d d-e e-c a-f:1 f-c:1")
    rig.add("x", "a", "c", 6, guarantee="survivable")
    set_links(rig, {("b", "c")})
    assert (rig.walk(rig.probe("x")), bool(rig.booking("x").degraded)) == (("a", "d", "e", "c"), True)


def test_a_nat_keeps_running_while_its_chain_has_no_route(make_rig):
    rig = make_rig(with_servers("a-b b-c", "b"))
    rig.add("x", "a", "c", 1, kind="chain", functions=["NAT"])
    running = rig.runner.running()
    set_links(rig, {("b", "c")})
    rig.catch_up(after_s=5)
    assert rig.probe("x").fate == "dropped"
    set_links(rig, set())
    assert (rig.runner.running(), arrives(rig, "x")) == (running, True)
    rig.requests.remove("x")
    assert not rig.runner.running()


def test_a_nat_that_had_to_move_does_not_move_back(make_rig):
    rig = make_rig(with_servers("a-b b-d a-c c-d", "bc"))
    first = nat_server(rig.add("x", "a", "d", 1, kind="chain", functions=["NAT"]).booking)
    set_links(rig, set(rig.network.switch_failures[first]))
    running = rig.runner.running()
    set_links(rig, set())
    assert (rig.runner.running(), rig.booking("x").home) == (running, None)
    assert nat_server(rig.booking("x")) not in (first, None)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_outage_takes_nothing_for_good(make_rig, seed):
    draw = random.Random(seed)
    network = random_network(draw, groups=seed % 2, servers=3 * (seed % 3 == 0))
    rig, outage = make_rig(network, seed=seed), Outage()
    for event in random_history(draw, network, 30, switches=0.5 * (seed % 4 == 1)):
        before, refused, outage = dict(rig.bookings), False, outage.after(event, network)
        try:
            if event.add:
                rig.requests.add(event.add)
            elif event.remove:
                rig.requests.remove(event.remove)
            elif event.resize:
                rig.requests.change(event.resize.id, {"mbps": event.resize.mbps})
            elif event.consolidate:
                rig.requests.consolidate()
        except (Refused, NotFound, Unavailable):
            refused = True
        set_links(rig, down := outage.down(network))
        check_event(network, event, refused, before, rig.bookings, down)
    assert all(arrives(rig, name) for name, booking in rig.bookings.items() if booking.service.guaranteed)


def check_reports(rig, draw, failure, protected, spacing_s):
    """Ports go down one by one. The moment that the last one has, the switches carry the services alone."""
    *earlier, last = draw.sample(sorted(failure), len(failure))
    for link in earlier:
        rig.set_link(*link, up=False)
        rig.run(spacing_s)
    rig.set_link(*last, up=False)
    assert all(arrives(rig, name) for name in protected)
    set_links(rig, failure)
    assert all(is_carried_as_booked(rig, name, failure) for name in protected)


@pytest.mark.parametrize("spacing_s", [0.004, 0.03, 0.3, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_group_is_survived_at_any_spacing_of_its_reports(make_rig, seed, spacing_s):
    draw = random.Random(seed)
    rig = make_rig(random_network(draw, groups=1), seed=seed)
    fill(rig, draw)
    rig.loop.delay_s = lambda: draw.choice([0, 0.002, 0.01])
    protected = [name for name, booking in rig.bookings.items() if booking.service.guarantee == "survivable"]
    check_reports(rig, draw, rig.network.fail_together[0], protected, spacing_s)


def test_the_rest_of_a_group_is_survived_after_a_restart(make_rig):
    rig = make_rig(with_group("a-b a-c c-b a-d d-e e-b", "a-b c-b"))
    rig.add("x", "a", "b", 8, guarantee="survivable")
    set_links(rig, {("b", "c")})
    rig.restart()
    rig.set_link("a", "b", up=False)
    assert rig.walk(rig.probe("x")) == ("a", "d", "e", "b")


@pytest.mark.parametrize("spacing_s", [0, 0.01, 1])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_switch_is_survived_at_any_spacing_of_its_neighbours_reports(make_rig, seed, spacing_s):
    draw = random.Random(seed)
    rig = make_rig(random_network(draw), seed=seed)
    fill(rig, draw, switches=0.7)
    rig.loop.delay_s = lambda: draw.choice([0, 0.002, 0.01])
    services = [booking.service for booking in rig.bookings.values() if booking.service.protect == "switches"]
    transit = [node for s in services for node in rig.booking(s.id).allocation.tunnels[0].path[1:-1]]
    node = draw.choice(transit or sorted(rig.dpids))
    protected = [service.id for service in services if node not in (service.src, service.dst)]
    check_reports(rig, draw, rig.network.switch_failures[node], protected, spacing_s)


def test_a_switch_that_loses_power_is_passed_by_with_no_controller(make_rig):
    rig = make_rig(BYPASS)
    rig.add("x", "s", "t", 4, guarantee="survivable")
    rig.requests.change("x", {"protect": "switches"})
    home = rig.booking("x").allocation
    rig.set_power("v", on=False)
    assert rig.walk(rig.probe("x")) == ("s", "p", "q", "t")
    rig.catch_up(after_s=10)
    assert is_carried_as_booked(rig, "x", rig.network.switch_failures["v"])
    rig.set_power("v", on=True)
    rig.catch_up(after_s=10)
    rig.teach()
    assert (rig.booking("x").allocation, rig.booking("x").degraded) == (home, None)
    assert rig.requests.change("x", {"guarantee": "basic"}).booking.request.protect == "links"
