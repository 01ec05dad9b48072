"""What every chain policy does around its own search."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optimizer.chains import refusals
from optimizer.chains.layout import Layout
from optimizer.chains.protection import protect
from optimizer.chains.room import Room, Walk
from optimizer.chains.routing import quickest, through
from optimizer.chains.stateful import fixed_state, former_tunnel, live_state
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
        before = former_tunnel(ledger, service)
        found = finish(room, room.as_walk(before)) if before else None
        if not isinstance(found, Tunnel):
            found = self._place_anew(ledger, room, before, deadline)
        return found if isinstance(found, Refusal) else [{service.id: Allocation((found,))}]

    def _place_anew(
        self, ledger: Ledger, room: Room, before: Tunnel | None, deadline: float
    ) -> Tunnel | Refusal:
        """Stateful functions leave their servers only if they are dead, or failed links are in the way."""
        anywhere = room.barred.copy()
        if before and (alive := live_state(ledger, before)):
            room.pin(alive)
            if isinstance(found := self.place(room, before, deadline), Tunnel):
                return found
            walk = quickest(room, [room.src, *room.as_walk(before).servers, room.dst])
            if walk and isinstance(same_servers := finish(room, walk), Tunnel):
                return same_servers
            if (fixed := fixed_state(ledger, room.service)) == alive:
                return replace(
                    found, detail=f"its stateful functions stay where they are, and {found.detail}"
                )
            room.barred = anywhere
            room.pin(fixed)
        return self.place(room, before, deadline)


def finish(room: Room, walk: Walk) -> Tunnel | Refusal:
    """The walk as a tunnel with its detours, or the first constraint that it breaks."""
    if dead := [position for position, node in enumerate(walk.servers) if room.dead.item(position, node)]:
        return refusals.no_cores(room, dead)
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
