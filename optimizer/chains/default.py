"""Policy `default` for chains."""

from dataclasses import replace

from optimizer.chains.base import ChainPolicy, finish
from optimizer.chains.consolidation import consolidate
from optimizer.chains.layered import LayeredGraph
from optimizer.chains.layout import Layout
from optimizer.chains.reuse import Reuse
from optimizer.chains.room import Room
from optimizer.chains.search import LeastPower
from optimizer.ledger import Ledger
from optimizer.model import Network, Refusal, Tunnel
from optimizer.policy import Moves


class DefaultPolicy(ChainPolicy):
    """Places and routes in one search, at the least added power that keeps the delay bound."""

    def layout_of(self, network: Network) -> Layout:
        former = self._layout
        if (layout := super().layout_of(network)) is not former:
            self._reuse = Reuse(layout)
            self._graphs: dict[int, LayeredGraph] = {}
        return layout

    def place(self, room: Room, before: Tunnel | None, deadline: float) -> Tunnel | Refusal:
        if (
            not before
            and (walk := self._reuse.walk(room))
            and isinstance(found := finish(room, walk), Tunnel)
        ):
            return found
        return self.search(room, deadline)

    def search(self, room: Room, deadline: float) -> Tunnel | Refusal:
        length = len(room.chain)
        if length not in self._graphs:
            self._graphs[length] = LayeredGraph(room.layout, length)
        return LeastPower(self._graphs[length], room).run(deadline)

    def consolidate(self, ledger: Ledger, deadline: float) -> Moves:
        return consolidate(self.layout_of(ledger.network), ledger, self.search, deadline)

    def packed(self, ledger: Ledger, deadline: float) -> Ledger:
        """A copy with the chains consolidated, for a plan: they do not run yet, so have no state to keep."""
        layout, packed = self.layout_of(ledger.network), ledger.copy()
        for move in consolidate(layout, ledger, self.search, deadline, keep_state=False):
            packed.apply({name: replace(packed.bookings[name], allocation=new) for name, new in move.items()})
        return packed
