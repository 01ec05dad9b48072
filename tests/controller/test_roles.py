"""Several controllers on mock switches that keep OpenFlow's rules for roles."""

import random

import pytest

from controller import roles
from controller.errors import SwitchError
from controller.roles import HEARTBEAT_S, WATCH_S, Granted, Role, Roles
from controller.tasks import Future
from tests.controller.rig import Clock, ModelLoop

OURS, ANOTHER = b"ours", b"other"
DPIDS = {1, 2, 3}
AT_ONCE_S = 0.1
"""Time for a few questions and answers, and less than any wait."""


class Switch:
    """`unset` is the generation id that it tells before any claim. `masters` has each store in its turn."""

    def __init__(self, dpid, unset=2**64 - 1, has_roles=True):
        self.dpid, self.unset, self.has_roles = dpid, unset, has_roles
        self.generation, self.peers, self.masters = None, [], []

    def answer(self, peer, role, generation):
        if not self.has_roles:
            return Granted(None)
        if role != "same":
            if self.generation is not None and (generation - self.generation) % 2**64 >= 2**63:
                return Granted(None, stale=True)
            if role == "master" and peer.role != "master":
                self.masters.append(peer.controller)
                for other in self.peers:
                    other.role = "slave" if other.role == "master" else other.role
            self.generation, peer.role = generation, role
        return Granted(self.unset if self.generation is None else self.generation)


class Peer:
    def __init__(self, controller, switch):
        self.controller, self.switch, self.dpid = controller, switch, switch.dpid
        self.closed, self.role, self.questions = Future(), "equal", 0
        switch.peers.append(self)

    async def ask_role(self, role, generation=0):
        world = self.controller.world
        await world.loop.sleep(world.random.uniform(0.001, 0.005))
        if self.closed.done:
            raise SwitchError({self.dpid: "it disconnected"})
        self.questions += 1
        return self.switch.answer(self, role, generation)


class Controller:
    """`ruled` are the switches that it believes to be its own, and `won` counts how often it got one."""

    def __init__(self, world, store, role, has_services):
        self.world, self.peers, self.ruled, self.won, self.gave_way = world, [], set(), 0, 0
        self.roles = Roles(world.loop, store, role)
        self.roles.on_mastered, self.roles.on_passive = self._mastered, self._passive
        self.roles.has_services = lambda: has_services

    def connect(self, dpids=DPIDS):
        for dpid in sorted(dpids):
            self.peers.append(peer := Peer(self, self.world.switches[dpid]))
            self.world.loop.spawn(self.roles.attend(peer))

    def disconnect(self):
        while self.peers:
            self.peers.pop().closed.resolve()

    def roles_on_switches(self):
        return {peer.role for peer in self.peers}

    def _mastered(self, peer, mastered):
        (self.ruled.add if mastered else self.ruled.remove)(peer.dpid)
        self.won += mastered

    def _passive(self):
        self.gave_way += 1


class World:
    def __init__(self, seed):
        self.loop, self.random = ModelLoop(Clock()), random.Random(seed)
        self.switches = {1: Switch(1), 2: Switch(2), 3: Switch(3, unset=0)}

    def start(self, store, role=Role.MASTER, dpids=DPIDS, has_services=False):
        controller = Controller(self, store, role, has_services)
        controller.connect(dpids)
        return controller

    def run(self, seconds):
        self.loop.run_until(lambda: False, seconds)

    def masters(self):
        """The controllers that have been master, in order. All switches must agree."""
        (masters,) = {tuple(switch.masters) for switch in self.switches.values()}
        return list(masters)


@pytest.fixture(params=range(3))
def world(request, monkeypatch):
    world = World(seed=request.param)
    monkeypatch.setattr(roles, "random", world.random)
    return world


def test_a_lone_controller_claims_new_switches_at_once_and_keeps_them(world):
    only = world.start(OURS)
    world.run(AT_ONCE_S)
    assert (only.ruled, only.roles_on_switches()) == (DPIDS, {"master"})
    world.run(30)
    assert (only.ruled, only.won) == (DPIDS, len(DPIDS))
    only.disconnect()
    world.run(AT_ONCE_S)
    assert only.ruled == set()


@pytest.mark.parametrize("standby_first", [False, True])
def test_a_standby_stays_slave_until_it_has_the_store_and_then_takes_over_at_once(world, standby_first):
    master, standby = world.start(OURS, dpids=()), world.start(OURS, Role.STANDBY, dpids=())
    for controller in (standby, master) if standby_first else (master, standby):
        controller.connect()
        world.run(10)
    assert (master.ruled, standby.won, standby.roles_on_switches()) == (DPIDS, 0, {"slave"})
    master.disconnect()
    world.run(10)
    assert (standby.won, world.masters()) == (0, [master])
    standby.roles.take_over()
    world.run(AT_ONCE_S)
    assert (standby.ruled, world.masters()) == (DPIDS, [master, standby])


def test_a_standby_whose_request_a_heartbeat_has_outdated_asks_again(world):
    master = world.start(OURS)
    world.run(1)
    standby, switch = world.start(OURS, Role.STANDBY), world.switches[1]
    assert world.loop.run_until(lambda: standby.peers[0].questions == 1, 1)
    switch.generation += 1
    world.run(AT_ONCE_S)
    assert (standby.roles_on_switches(), master.ruled) == ({"slave"}, DPIDS)


@pytest.mark.parametrize(("first", "second"), [(OURS, ANOTHER), (ANOTHER, OURS)])
@pytest.mark.parametrize("has_services", [False, True])
def test_a_second_controller_started_by_mistake_goes_passive_for_good(
    world, caplog, first, second, has_services
):
    right = world.start(first)
    world.run(world.random.uniform(1, 2))
    mistaken = world.start(second, has_services=has_services)
    world.run(WATCH_S)
    assert (mistaken.roles.role, mistaken.gave_way) == (Role.PASSIVE, 1)
    assert mistaken.roles_on_switches() == {"slave"}
    assert caplog.text.count("This one touches nothing, and should be stopped") == 1
    assert (right.roles.role, right.ruled, right.won) == (Role.MASTER, DPIDS, len(DPIDS))

    right.disconnect()
    mistaken.disconnect()
    mistaken.connect()
    world.run(10 * WATCH_S)
    restarted = world.start(first)
    world.run(AT_ONCE_S)
    assert (mistaken.won, restarted.ruled, world.masters()) == (0, DPIDS, [right, restarted])


def test_a_new_store_takes_over_a_dead_controllers_switches_once_it_has_watched_them(world):
    dead = world.start(OURS, has_services=True)
    world.run(5)
    dead.disconnect()
    new = world.start(ANOTHER)
    world.run(WATCH_S - AT_ONCE_S)
    assert world.masters() == [dead]
    world.run(HEARTBEAT_S)
    assert (new.roles.role, new.ruled, world.masters()) == (Role.MASTER, DPIDS, [dead, new])


@pytest.mark.parametrize(("busy_store", "idle_store"), [(OURS, ANOTHER), (ANOTHER, OURS)])
def test_of_two_controllers_with_some_switches_each_the_one_with_services_gets_all(
    world, busy_store, idle_store
):
    busy, idle = world.start(busy_store, dpids={1}, has_services=True), world.start(idle_store, dpids={2, 3})
    world.run(2)
    busy.connect({2, 3})
    assert world.loop.run_until(lambda: busy.roles.contested == {2, 3}, WATCH_S)
    idle.connect({1})
    world.run(3 * WATCH_S)
    assert (idle.roles.role, idle.ruled) == (Role.PASSIVE, set())
    assert (busy.ruled, busy.roles.contested, world.switches[1].masters) == (DPIDS, set(), [busy])


def test_of_two_controllers_that_start_together_just_one_remains(world):
    both = [world.start(OURS), world.start(ANOTHER)]
    world.run(5 * WATCH_S)
    assert {c.roles.role: c.ruled for c in both} == {Role.MASTER: DPIDS, Role.PASSIVE: set()}


def test_a_switch_without_roles_is_ruled_by_the_master_alone_and_asked_no_more(world):
    world.switches[1].has_roles = False
    master, standby = world.start(OURS), world.start(OURS, Role.STANDBY)
    world.run(AT_ONCE_S)
    assert master.ruled == DPIDS
    world.run(10)
    assert (master.ruled, standby.won) == (DPIDS, 0)
    assert [peer.questions for peer in world.switches[1].peers] == [1, 1]
    master.disconnect()
    standby.roles.take_over()
    world.run(AT_ONCE_S)
    assert standby.ruled == DPIDS
