"""Takes switches and cables that have gone out of the network, once no service needs them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import TYPE_CHECKING

from controller.cabling import Cable
from controller.decider import Job, Rank
from controller.schedule import Kind
from optimizer.admission import Decision
from optimizer.model import Allocation, Booking, LinkKey, link_key

if TYPE_CHECKING:
    from controller.core import Core

LOOK_EVERY_S = 1.0


class Forgetting:
    """A cable has gone when it has had no ports for `forget_after_s`: one that is only down has not.

    A switch has gone when for so long it has neither been connected nor answered its neighbours.
    """

    def __init__(self, core: "Core") -> None:
        self._core, self._topology = core, core.topology
        self._alone_at = core.loop.now()  # when no switch at all was connected, so that nothing could be told
        self._tried: object = None

    def gone(self) -> tuple[set[str], set[Cable]]:
        """The switches and cables that have gone, and that the settings do not have."""
        cabling = self._topology.cabling
        latest = self._core.loop.now() - self._core.settings.forget_after_s
        if self._alone_at > latest:
            return set(), set()
        nodes = set() if self._core.settings.network else self._silent_since(latest)
        cables = (
            cable
            for cable in cabling.known
            if cabling.missing_since.get(cable, math.inf) <= latest or cable.a in nodes or cable.b in nodes
        )
        return nodes, cabling.removable(cables)

    async def turn(self) -> None:
        core = self._core
        await core.loop.sleep(LOOK_EVERY_S)
        if not any(switch.connected for switch in self._topology.switches.values()):
            self._alone_at = core.loop.now()
        nodes, cables = self.gone()
        version = core.books.version
        if not (nodes or cables) or not core.settled or self._tried == (nodes, cables, version):
            return
        links = {link for cable in cables for link in cable.links}
        needed, ends, away = await self._needs(links)
        if not core.settled or version != core.books.version or self.gone() != (nodes, cables):
            return
        self._tried = (nodes, cables, version)
        if away and self._may_stay(away, links):
            await self._give_up_homes(away)
            return
        needed.update(link for booking in away if booking.home for link in _links_of(booking.home))
        kept = {cable for cable in cables if not needed.isdisjoint(cable.links)}
        nodes -= ends.union(*((cable.a, cable.b) for cable in kept))
        cables -= kept
        if nodes or cables:
            names = [
                *(f"switch {node}" for node in sorted(nodes)),
                *(f"link {c.name}" for c in sorted(cables)),
            ]
            core.events.publish("topology", f"gone, and forgotten: {', '.join(names)}")
            self._topology.forget(nodes, cables)
            core.look()

    def _silent_since(self, latest: float) -> set[str]:
        """Behind a switch that answers its neighbours, others without a connection may be working too."""
        switches = self._topology.switches
        silent = {
            dpid for dpid, switch in switches.items() if not switch.connected and switch.heard_at <= latest
        }
        alive = [dpid for dpid, switch in switches.items() if not switch.connected and dpid not in silent]
        for dpid in alive:
            behind = silent & {far[0] for near, far in self._topology.wires.items() if near[0] == dpid}
            silent -= behind
            alive += behind
        return {switches[dpid].name for dpid in silent}

    async def _needs(self, links: set[LinkKey]) -> tuple[set[LinkKey], set[str], list[Booking]]:
        """Which of these links services use or name, the services' ends, and all that are away from home."""
        needed, ends, away = set[LinkKey](), set[str](), []
        for booking in list(self._core.books.ledger.bookings.values()):
            ends.update((booking.service.src, booking.service.dst))
            needed |= links.intersection(chain(_links_of(booking.allocation), booking.service.unprotected))
            away += [booking] if booking.home else []
            await self._core.loop.pause()
        return needed, ends, away

    def _may_stay(self, away: list[Booking], links: set[LinkKey]) -> bool:
        """Whether all can stay where they are. If one cannot, another may be in the way of its return."""
        wiring = self._core.wiring
        return wiring.failed <= links and not wiring.dead and not any(b.degraded or b.plan for b in away)

    async def _give_up_homes(self, away: list[Booking]) -> None:
        def staying() -> Decision:
            bookings = self._core.books.ledger.bookings
            unchanged = all(bookings.get(booking.service.id) is booking for booking in away)
            return Decision([{b.service.id: replace(b, home=None) for b in away}] if unchanged else [])

        await self._core.loop.first(self._core.decider.submit(Job(staying, Rank.REPAIR, Kind.REPAIR)).outcome)
        self._tried = None


def _links_of(allocation: Allocation) -> Iterator[LinkKey]:
    """Every link that an allocation names."""
    for tunnel in chain(allocation.tunnels, *allocation.recovery.values()):
        for path in (tunnel.path, *(detour.path for detour in tunnel.detours)):
            yield from (link_key(*arc) for arc in pairwise(path))
    yield from chain.from_iterable(allocation.recovery)
