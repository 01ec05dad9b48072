"""Seeded histories, with the guarantees checked after every message.

Requests overlap each other, drains, slow searches, failures, refusals, deleted rules, a full disk, crashes
and takeovers. Set STEADYFLOW_HISTORIES to a number for a longer search.
"""

import os
from contextlib import suppress

import pytest

from controller.errors import NotFound, Refused, Unavailable
from optimizer.verify import Verifier
from tests.controller.rig import HOST_PORT
from tests.controller.switches import Crash
from tests.controller.watch import Watch

MESH = "a-b b-c:14 c-d d-e:8 e-a a-c:6 b-d:12 b-e"
SEEDS = sorted({*range(int(os.environ.get("STEADYFLOW_HISTORIES", 12))), 23, 72})


class History:
    """`expected` has the rate of each service that has been answered for, or None where it must be absent."""

    def __init__(self, rig):
        self.rig, self.random, self.watch = rig, rig.random, Watch(rig)
        self.pending, self.expected, self.overlaps = {}, {}, 0
        self.calm = True  # nothing has failed since the controller was last seen settled
        self.number = 0
        self.make_slow()

    def make_slow(self):
        """Most decisions are quick, and some outlast the controller's patience."""
        self.rig.loop.delay_s = lambda: self.random.choice([0, 0, 0.002, 0.01, 0.01, 0.25])
        self.rig.clock.tick_s = 1e-4

    def play(self, turns):
        actions = [self.request] * 14 + [self.cut, self.cut, self.restore, self.restore, self.settle]
        actions += [self.settle, self.erase, self.refuse, self.crash, self.crash, self.fill_disk]
        for _ in range(turns):
            self.random.choice(actions)()
            self.run(self.random.choice([0, 0.002, 0.01, 0.05, 0.3]))

    def run(self, seconds, until=lambda: False):
        try:
            self.rig.loop.run_until(until, seconds)
        except Crash:
            self.take_over()

    def take_over(self):
        """A standby has its switches at once, and a restarted controller waits for them."""
        for name in self.pending:
            self.expected.pop(name, None)
        self.pending = {}
        self.rig.restart(listening_since=self.random.choice([None, self.rig.clock.time - 60]))
        self.make_slow()

    def request(self):
        rig, random = self.rig, self.random
        booked, choice = sorted(rig.bookings.keys() - self.pending.keys()), random.random()
        if booked and (choice < 0.2 or len(booked) > 6):
            name, mbps = random.choice(booked), None
            self.watch.drop([name])
            request = rig.concurrent.remove(name)
        elif booked and choice < 0.45:
            name, mbps = random.choice(booked), random.randint(1, 9)
            request = rig.concurrent.change(name, {"mbps": mbps})
        else:
            self.number += 1
            name, mbps = f"s{self.number}", random.randint(1, 9)
            guarantee = random.choice(["migratable", "survivable", "survivable", "best-effort"])
            ends, protocol = random.sample(sorted(rig.dpids), 2), random.choice(["tcp", "udp"])
            service = rig.request(
                name, *ends, mbps, protocol, guarantee=guarantee, split=random.random() < 0.4
            )
            self.watch.others[name], self.expected[name] = service, None
            request = rig.concurrent.add(service)
        self.overlaps += bool(rig.core.schedule.open or self.pending)
        self.pending[name] = task = rig.loop.begin(request)
        task.when_done(lambda: self.answered(name, mbps, task))

    def answered(self, name, mbps, task):
        del self.pending[name]
        with suppress(Refused, Unavailable, NotFound):
            booking = task.result().booking
            self.expected[name] = mbps
            if booking and booking.service.guaranteed and booking.allocation.tunnels and self.calm:
                self.watch.add(booking.service)

    def cut(self):
        """Services that no update is moving keep their promise, if they avoid the link or have a backup."""
        rig = self.rig
        if len(rig.down) == 2:
            return
        link = self.random.choice([link.key for link in rig.network.links if link.key not in rig.down])
        moving = {name for update in rig.core.schedule.open for step in update.steps for name in step}
        switches_alone = rig.settings.policy == "default" and self.calm
        safe = [
            name
            for name, booking in rig.bookings.items()
            if name in self.watch.services.keys() - moving
            and (
                link not in booking.allocation.links
                or (switches_alone and booking.service.must_outlive(frozenset([link])))
            )
        ]
        self.watch.overload_excused |= not self.calm or len(moving) > 0
        self.watch.follow(safe if self.calm else [])
        self.watch.forget()
        self.calm = False
        rig.set_link(*link, up=False)
        self.watch.check()

    def restore(self):
        if self.rig.down:
            self.rig.set_link(*self.random.choice(sorted(self.rig.down)), up=True)

    def erase(self):
        """Requests go on while the rule is missing, and it is back within five seconds."""
        rig, dpid = self.rig, self.random.choice(sorted(self.rig.names))
        key = self.random.choice(sorted(rig.switches.tables[dpid], key=repr))
        self.watch.tampered.add(dpid)
        rig.switches.erase(dpid, key)
        for _ in range(3):
            self.request()
            self.run(0.1)

        def is_back():
            return key in rig.switches.tables[dpid] or key not in rig.core.updater.tables[dpid].wanted

        self.run(4.7, until=is_back)
        assert is_back()
        self.settle()

    def refuse(self):
        """For a moment, one switch refuses some of what is new."""
        unlucky = self.random.choice(sorted(self.rig.names))
        self.rig.switches.refuses = lambda dpid, mod: dpid == unlucky and self.random.random() < 0.3
        self.request()
        self.request()
        self.run(0.1)
        self.rig.switches.refuses = lambda dpid, mod: False

    def crash(self):
        self.rig.switches.crash_after = self.random.randrange(20)

    def fill_disk(self):
        self.rig.switches.crash_after = None
        self.rig.fill_disk(True)
        self.random.choice([self.request, self.cut])()
        self.run(0.5)
        self.rig.fill_disk(False)
        self.run(5, until=lambda: not self.rig.core.saver.error)

    def settle(self):
        """The switches, the store, the ledger and the answers that clients got all agree."""
        rig = self.rig
        for _ in range(2):  # a crash may come between
            self.run(100, until=lambda: rig.core.settled and not self.pending and not rig.core.updater.faulty)
        if self.watch.tampered:
            self.run(4)
            self.run(100, until=lambda: rig.core.settled)
        assert rig.core.settled
        assert rig.bookings == rig.core.books.ledger.bookings
        assert rig.bookings == {booking.service.id: booking for booking, _ in rig.core.store.services()}
        assert rig.snapshot() == {dpid: tables.wanted for dpid, tables in rig.core.updater.tables.items()}
        Verifier(rig.network).check([rig.bookings], rig.down)
        for name, mbps in self.expected.items():
            assert (name in rig.bookings and rig.booking(name).request.mbps) == (mbps or False), name
        for name, booking in rig.bookings.items():
            if booking.allocation.tunnels:
                packet = rig.probe(name)
                assert packet.fate == (rig.dpids[booking.service.dst], HOST_PORT)
                assert rig.walk(packet) == booking.allocation.tunnels[0].path
        self.calm, self.watch.overload_excused = True, False
        self.watch.tampered.clear()
        self.watch.others = {name: booking.service for name, booking in rig.bookings.items()}
        self.watch.follow()


@pytest.mark.parametrize(
    ("policy", "seed"), [*(("default", seed) for seed in SEEDS), ("mcfp", 0), ("scfp", 0)]
)
def test_guarantees_hold_after_every_message(make_rig, policy, seed):
    rig = make_rig(MESH, seed=seed, policy=policy)
    empty, history = rig.snapshot(), History(rig)
    history.play(turns=70)
    rig.switches.crash_after = None
    while rig.down:
        history.restore()
    history.run(40)
    history.settle()
    assert not [name for name, booking in rig.bookings.items() if booking.degraded]
    history.watch.follow([])
    for name in list(rig.bookings):
        rig.requests.remove(name)
    assert rig.snapshot() == empty
    assert (rig.core.installer.parts.numbers._numbers, rig.core.schedule._held) == ({}, {})
    assert (history.watch.checks > 200, history.overlaps > 5) == (True, True)
