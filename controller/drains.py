"""Finds out when the paths that traffic has left are empty, by sending markers behind its last packets.

A marker is a frame with the priority tag, so it waits in a link's queue behind all guaranteed packets. Once
it has come out at the far end, a marker is sent on the next link. It follows no tunnel's rules and meets no
function, so one marker serves all who wait for that link.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Protocol

from controller.settings import Settings
from controller.tasks import Future, Loop
from controller.wiring import Wiring
from optimizer.model import Arc, Booking, Tunnel, link_key

CACHE_S = 0.02
"""A switch's cache follows its tables within this."""
FUNCTION_S = 0.05
"""The wait for each function on a walk, beside its own delay."""
RESEND_S = 0.1
"""A full queue may drop a marker. Each further one is waited for this much longer."""


class Markers(Protocol):
    def mark(self, dpid: int, port: int) -> Future[None]:
        """Send a marker out of a port. Done once it has arrived; whoever gives up on it resolves it."""


class Drains:
    def __init__(
        self, loop: Loop, settings: Settings, wiring: Callable[[], Wiring], markers: Markers
    ) -> None:
        self._loop, self._wiring, self._markers = loop, wiring, markers
        self._drain_s, self._burst_s = settings.drain_ms / 1000, settings.burst_ms / 1000
        self._unsent: dict[Arc, Future[None]] = {}
        self._latest: dict[Arc, Future[None]] = {}

    async def until_empty(self, bookings: Iterable[Booking]) -> None:
        """Wait until all packets that have entered these bookings' tunnels so far have left them."""
        waits: list[Future[None]] = []
        await self._loop.sleep(min(self._drain_s, CACHE_S))
        for booking in bookings:
            tunnels, broken = booking.allocation.tunnels, self._wiring().broken
            if booking.service.guaranteed:
                detours = filter(None, (tunnel.during(broken) for tunnel in tunnels)) if broken else ()
                waits += [
                    self._loop.spawn(self._follow(walk))
                    for walk in {t.path: t for t in (*tunnels, *detours)}.values()
                ]
            elif booking.service.functions:  # the queue for unreserved traffic is short, and may drop markers
                waits.append(self._loop.sleep(self._drain_s + self.flight_s([booking])))
            await self._loop.pause()
        for wait in waits:
            await wait

    async def until_all_empty(self, hops: int) -> None:
        """The same where the paths are not known: for any of so many links, and for `drain_ms` at least."""
        least = self._loop.sleep(self._drain_s)
        await self._loop.sleep(min(self._drain_s, CACHE_S))
        for _ in range(hops):
            wiring = self._wiring()
            for flushed in [
                self._flushed(arc) for arc in wiring.ports if link_key(*arc) not in wiring.failed
            ]:
                await flushed
        await least

    def flight_s(self, bookings: Iterable[Booking]) -> float:
        """Twice the longest delay of any of these tunnels, which leaves room for a detour."""
        network = self._wiring().network
        links = (tunnel.links for booking in bookings for tunnel in booking.allocation.tunnels)
        delays = (sum(network.link(*link).delay_ms for link in path) for path in links)
        return 2 * max(delays, default=0.0) / 1000

    async def _follow(self, walk: Tunnel) -> None:
        functions = self._wiring().network.catalogue.functions
        for hop, arc in enumerate((*pairwise(walk.path), None)):
            for place in walk.functions:
                if place.hop == hop:
                    delay_ms = functions[place.name].delay_ms if place.name in functions else 0.0
                    await self._loop.sleep(FUNCTION_S + delay_ms / 1000)
            if arc and link_key(*arc) not in self._wiring().broken:
                await self._flushed(arc)

    def _flushed(self, arc: Arc) -> Future[None]:
        if arc not in self._unsent:
            self._unsent[arc] = self._loop.spawn(self._flush_in_turn(arc))
        return self._unsent[arc]

    async def _flush_in_turn(self, arc: Arc) -> None:
        """All who come while one flush is young share the next, so a repair sends markers by the link."""
        if earlier := self._latest.get(arc):
            await self._loop.first(earlier, timeout_s=RESEND_S)
        await self._loop.after_others()
        self._latest[arc] = self._unsent.pop(arc)
        await self._flush(arc)

    async def _flush(self, arc: Arc) -> None:
        """Wait until a link has delivered all that it holds now, or for as long as that could take."""
        wiring = self._wiring()
        if arc not in wiring.ports or arc not in wiring.network.arc_index:
            return
        flight_s = 2 * wiring.network.link(*arc).delay_ms / 1000
        bursts = 1 if wiring.lost.intersection(arc) else 4  # a queue holds one and a half
        until = self._loop.now() + self._drain_s + bursts * self._burst_s + flight_s
        markers: list[Future[None]] = []
        while self._loop.now() < until and not any(marker.done for marker in markers):
            markers.append(self._markers.mark(wiring.network.dpids[arc[0]], wiring.ports[arc]))
            patience_s = min(RESEND_S * len(markers), until - self._loop.now())
            await self._loop.first(*markers, timeout_s=patience_s)
            if link_key(*arc) in self._wiring().broken:
                break
        for marker in markers:
            marker.resolve()
