"""Seeded histories of requests, failures and crashes, with the guarantees checked after every message."""

from contextlib import suppress

import pytest

from controller.errors import Refused
from tests.controller.rig import HOST_PORT, Watch
from tests.controller.switches import Crash

MESH = "a-b b-c:14 c-d d-e:8 e-a a-c:6 b-d:12 b-e"


def request(rig, watch, name):
    random, booked = rig.random, sorted(rig.core.ledger.bookings)
    choice = random.random()
    if booked and (choice < 0.2 or len(booked) > 6):
        leaving = random.choice(booked)
        watch.follow(set(watch.services) - {leaving})
        watch.recent.pop(leaving, None)
        rig.requests.remove(leaving)
    elif booked and choice < 0.4:
        rig.requests.change(random.choice(booked), {"mbps": random.randint(1, 9)})
    else:
        guarantee = random.choice(["migratable", "survivable", "survivable", "best-effort"])
        ends, protocol = random.sample(sorted(rig.dpids), 2), random.choice(["tcp", "udp"])
        rig.add(name, *ends, random.randint(1, 9), protocol, guarantee=guarantee, split=random.random() < 0.4)


def fail(rig, watch, switches_alone):
    link = rig.random.choice([link.key for link in rig.network.links if link.key not in rig.down])
    safe = [
        name
        for name, booking in rig.core.ledger.bookings.items()
        if link not in booking.allocation.links
        or (switches_alone and booking.service.must_outlive(frozenset([link])))
    ]
    rig.set_link(*link, up=False)
    watch.forget()
    watch.follow(safe)
    watch.check()
    rig.catch_up()


def restore(rig):
    rig.set_link(*rig.random.choice(sorted(rig.down)), up=True)
    rig.catch_up(after_s=40)


@pytest.mark.parametrize(
    ("policy", "seed"), [*(("default", seed) for seed in range(6)), ("mcfp", 0), ("scfp", 0)]
)
def test_guarantees_hold_after_every_message(make_rig, policy, seed):
    rig = make_rig(MESH, seed=seed, policy=policy)
    empty, watch = rig.snapshot(), Watch(rig)
    for number in range(40):
        watch.follow()
        choice = rig.random.random()
        rig.switches.crash_after = rig.random.randrange(20) if rig.random.random() < 0.25 else None
        try:
            if choice < 0.12 and len(rig.down) < 2:
                fail(rig, watch, switches_alone=policy == "default")
            elif choice < 0.3 and rig.down:
                restore(rig)
            else:
                with suppress(Refused):
                    request(rig, watch, f"s{number}")
        except Crash:
            rig.restart()
        rig.switches.crash_after = None
        assert rig.core.settled
        for name, booking in rig.core.ledger.bookings.items():
            if booking.allocation.tunnels:
                packet = rig.probe(name)
                assert packet.fate == (rig.dpids[booking.service.dst], HOST_PORT)
                assert rig.walk(packet) == booking.allocation.tunnels[0].path
    watch.follow()
    while rig.down:
        restore(rig)
    watch.follow([])
    for name in list(rig.core.ledger.bookings):
        rig.requests.remove(name)
    assert rig.snapshot() == empty
    assert watch.checks > 200
