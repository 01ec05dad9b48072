"""What every chain policy does around its own search."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optimizer.chains import refusals
from optimizer.chains.layout import Layout
from optimizer.chains.protection import protect
from optimizer.chains.room import Room, Walk
from optimizer.chains.routing import quickest, through
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Network, Refusal, Service, Tunnel
from optimizer.policy import Moves, Policy


class ChainPolicy(Policy):
    """A subclass gives `place`. A chain that is booked already keeps its walk if that still serves."""

    kind = "chain"
    _layout: Layout | None = None

    def place(self, room: Room, before: Tunnel | None, deadline: float) -> Tunnel | Refusal:
        """A tunnel that fits the room. `before` is the one that the chain has, or had until a failure."""
        raise NotImplementedError

    def layout_of(self, network: Network) -> Layout:
        if self._layout is None or self._layout.network is not network:
            self._layout = Layout(network)
        return self._layout

    def admit(self, ledger: Ledger, service: Service, deadline: float) -> Moves | Refusal:
        layout = self.layout_of(ledger.network)
        if refusal := refusals.beyond_any_load(layout, service):
            return refusal
        room = Room(layout, ledger, service)
        before = _former_tunnel(ledger, service)
        found = finish(room, room.as_walk(before)) if before else None
        if not isinstance(found, Tunnel):
            found = self._place_anew(room, before, _has_traffic(ledger, service), deadline)
        return found if isinstance(found, Refusal) else [{service.id: Allocation((found,))}]

    def _place_anew(
        self, room: Room, before: Tunnel | None, works: bool, deadline: float
    ) -> Tunnel | Refusal:
        """Stateful functions leave their servers only if the chain is cut off and cannot reach them."""
        anywhere = room.barred.copy()
        if before and room.pin_stateful(before):
            if isinstance(found := self.place(room, before, deadline), Tunnel):
                return found
            walk = quickest(room, [room.src, *room.as_walk(before).servers, room.dst])
            if walk and isinstance(same_servers := finish(room, walk), Tunnel):
                return same_servers
            if works:
                return replace(
                    found, detail=f"its stateful functions stay where they are, and {found.detail}"
                )
            room.barred = anywhere
        return self.place(room, before, deadline)


def finish(room: Room, walk: Walk) -> Tunnel | Refusal:
    """The walk as a tunnel with its detours, or the first constraint that it breaks."""
    if crowded := room.overfull_server(walk.servers):
        return refusals.no_cores(room, crowded[1])
    if arcs := room.overfull_arcs(walk):
        return refusals.no_capacity(room, arcs)
    if walk.delay_ms > room.budget_ms:
        return refusals.too_slow(room, walk.delay_ms)
    tunnel = protect(room, walk)
    return tunnel if isinstance(tunnel, Tunnel) else refusals.no_backup(room, tunnel)


def unroutable(room: Room, stops: Sequence[int]) -> Refusal:
    """The refusal when no walk through the stops has room, with the full links on the quickest one."""
    walk = through(room, stops, np.where(room.usable, np.inf, 0.0), room.layout.delay_ms)(0.0, 1.0)
    return refusals.no_capacity(room, room.overfull_arcs(walk) if walk else ())


def _former_tunnel(ledger: Ledger, service: Service) -> Tunnel | None:
    booking = ledger.bookings.get(service.id)
    if booking is None:
        return None
    old = booking.service
    if (old.src, old.dst, old.functions) != (service.src, service.dst, service.functions):
        return None
    tunnels = booking.allocation.tunnels or (booking.home or booking.allocation).tunnels
    return tunnels[0].straightened() if tunnels else None


def _has_traffic(ledger: Ledger, service: Service) -> bool:
    """Whether the chain is booked on a walk whose links are all up."""
    booking = ledger.bookings.get(service.id)
    return bool(booking and booking.allocation.tunnels and ledger.down.isdisjoint(booking.allocation.links))
