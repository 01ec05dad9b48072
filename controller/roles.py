"""Which controller rules a switch, settled by OpenFlow roles.

A switch lets only its master change tables, but does not say whether it has one. So the generation id, which
it keeps and tells to all, does two more jobs here. Its low bits name the master's store, and the master
raises its high bits every second. A controller that finds another store's id watches it: if it rises, that
controller lives, and this one gives way.
"""

import logging
import random
from collections.abc import Callable
from enum import Enum
from typing import Literal, NamedTuple, Protocol

from controller.errors import SwitchError
from controller.tasks import Future, Loop, Signal

log = logging.getLogger("steadyflow")

HEARTBEAT_S = 1.0
WATCH_S = 3.0
"""Another store's generation id that stands still for so long belongs to a dead controller."""
LOOK_EVERY_S = 0.25
_RANK_BITS = 24
_HAS_SERVICES = 1 << _RANK_BITS - 1
_ALL_ONES = 2**64 - 1
_NEVER_CLAIMED = (0, _ALL_ONES)


class Role(str, Enum):
    MASTER = "master"
    STANDBY = "standby"
    PASSIVE = "passive"


class Granted(NamedTuple):
    """A switch's answer: its generation id, or None if it has no roles. A `stale` request was refused."""

    generation: int | None
    stale: bool = False


class Peer(Protocol):
    """A switch's connection."""

    dpid: int
    closed: Future[None]

    async def ask_role(self, role: Literal["same", "master", "slave"], generation: int = 0) -> Granted:
        """Raises SwitchError if the switch does not answer."""


class Roles:
    """Claims each switch that connects, unless the controller is a standby or has given way.

    `identity` names the store. `on_mastered(peer, mastered)` hears of each switch that is won or lost, and
    `on_passive` of giving way, which is for good: a controller that was started by mistake must not take
    over, and wipe the tables, when the right one is restarted.
    """

    def __init__(self, loop: Loop, identity: bytes, role: Role) -> None:
        self.role = role
        self.contested: set[int] = set()
        self.on_mastered: Callable[[Peer, bool], None] = lambda peer, mastered: None
        self.on_passive: Callable[[], None] = lambda: None
        self.has_services: Callable[[], bool] = lambda: False
        self._loop, self._changed = loop, Signal()
        self._name = int.from_bytes(identity[:4], "big") % (_HAS_SERVICES - 2) + 1
        self._mastered: set[Peer] = set()

    def take_over(self) -> None:
        """Say that the store is ours now. So its last master is dead, and nothing need be watched."""
        self.role = Role.MASTER
        self._changed.notify()

    async def attend(self, peer: Peer) -> None:
        """Keep a connection in the right role until it closes."""
        while not peer.closed.done:
            try:
                generation = (await peer.ask_role("same")).generation
                if self.role is not Role.MASTER:
                    await self._be_slave(peer, generation)
                elif generation is None or await self._is_free(peer, generation):
                    await self._be_master(peer, generation)
            except SwitchError:
                await self._loop.first(peer.closed, timeout_s=HEARTBEAT_S)
        self.contested.discard(peer.dpid)

    async def _be_slave(self, peer: Peer, generation: int | None) -> None:
        """A slave gets no packet-ins, and the switch refuses whatever it might change."""
        changed = self._changed.next()
        if generation is None or not (await peer.ask_role("slave", _defined(generation))).stale:
            await self._loop.first(changed, peer.closed)

    async def _is_free(self, peer: Peer, generation: int) -> bool:
        """Whether no other live controller rules the switch."""
        if generation in _NEVER_CLAIMED or generation % _HAS_SERVICES == self._name:
            return True
        until = self._loop.now() + WATCH_S
        while self._loop.now() < until:
            await self._loop.sleep(LOOK_EVERY_S)
            if (latest := (await peer.ask_role("same")).generation or 0) != generation:
                self._meet_rival(peer, latest % 2**_RANK_BITS)
                return False
        return self.role is Role.MASTER

    def _meet_rival(self, peer: Peer, rank: int) -> None:
        """A newcomer gives way. Of two that each rule some switches, one with services stays."""
        if self._mastered and self._rank() >= rank:
            self.contested.add(peer.dpid)
        elif self.role is Role.MASTER:
            log.error(
                "another controller rules switch %d. This one touches nothing, and should be stopped",
                peer.dpid,
            )
            self.role = Role.PASSIVE
            self._changed.notify()
            self.on_passive()

    async def _be_master(self, peer: Peer, generation: int | None) -> None:
        """Claim the switch, and raise its generation id until someone else has raised it further."""
        if generation is not None:
            # Of two claims at once, one then stays ahead of the other's heartbeats.
            generation = self._raised(_defined(generation), random.randrange(2**8, 2**16))
            if (await peer.ask_role("master", generation)).stale:
                return
        if self.role is not Role.MASTER or peer.closed.done:
            return
        self.contested.discard(peer.dpid)
        self._mastered.add(peer)
        self.on_mastered(peer, True)
        try:
            while True:
                await self._loop.first(peer.closed, self._changed.next(), timeout_s=HEARTBEAT_S)
                if peer.closed.done or self.role is not Role.MASTER:
                    return
                if generation is not None:
                    generation = self._raised(generation, 1)
                    if (await peer.ask_role("master", generation)).stale:
                        return
        finally:
            self._mastered.discard(peer)
            self.on_mastered(peer, False)

    def _rank(self) -> int:
        return self._name + _HAS_SERVICES * self.has_services()

    def _raised(self, generation: int, by: int) -> int:
        return ((generation >> _RANK_BITS) + by << _RANK_BITS | self._rank()) & _ALL_ONES


def _defined(generation: int) -> int:
    return 0 if generation in _NEVER_CLAIMED else generation
