"""One request as the paper's programs see it: the flows that may change, and the room that the rest leave."""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from optimizer.flows.routing import Load, Shortfall, min_cost_flow
from optimizer.ledger import Ledger, Vector
from optimizer.model import Booking, Failure, Refusal, Service, Tunnel

Routes = dict[str, tuple[Tunnel, ...]]
"""New working tunnels, for the request and for each flow that moves."""
TIMEOUT = Refusal("TIMEOUT", "the deadline passed before the program was solved")


class Problem:
    """`services` are the request and the `others` that may change with it. All else is fixed load."""

    def __init__(self, ledger: Ledger, service: Service, others: Iterable[Booking] = ()) -> None:
        self.ledger, self.network, self.service = ledger, ledger.network, service
        self.services = {booking.service.id: booking.service for booking in others} | {service.id: service}
        self.before: dict[str, Load] = {
            name: ledger.usage[name].working if name in ledger.usage else {} for name in self.services
        }
        self.fixed_extra_mbps: dict[Failure, Vector] = {}
        if ledger.held:
            self.fixed_extra_mbps = {f: more.copy() for f, more in ledger.held.extra_mbps.items()}
        for name, usage in ledger.usage.items():
            if usage.extra and name not in self.services:
                for failure, extra in usage.extra.items():
                    total = self.fixed_extra_mbps.setdefault(failure, np.zeros_like(ledger.working_mbps))
                    total[list(extra)] += list(extra.values())
        # What the old working flows leave, and what is left of that beside the fixed backups.
        self.idle_mbps: Vector = np.maximum(ledger.capacity_mbps - ledger.working_mbps, 0.0) * ledger.up
        self.free_mbps = self.idle_mbps
        if self.fixed_extra_mbps:
            backup_mbps = np.max(list(self.fixed_extra_mbps.values()), axis=0)
            self.free_mbps = np.maximum(self.idle_mbps - backup_mbps, 0.0)

    def cheapest_alone(self) -> Load | Shortfall:
        """A new flow's least migration cost with all others in place. Ties go away from best-effort paths."""
        ledger, crowd = self.ledger, [1.0] * len(self.network.arcs)
        for booking in ledger.bookings.values():
            if not booking.service.guaranteed:
                for tunnel in booking.allocation.tunnels:
                    for arc in pairwise(tunnel.path):
                        crowd[self.network.arc_index[arc]] += 1.0
        strain = np.array(crowd) * self.service.mbps / (self.free_mbps + self.service.mbps)
        cost = ledger.migration_cost
        nudge = 1e-9 * cost.min(where=cost > 0, initial=1.0) / strain.max(initial=1.0)
        return min_cost_flow(
            self.network, self.service, self.free_mbps.tolist(), (cost + nudge * strain).tolist()
        )

    def no_capacity(self, why: str) -> Refusal:
        """A refusal that names the request's minimum cut as things stand, or else says `why`."""
        held = {arc: mbps for arc, mbps in self.before[self.service.id].items() if self.ledger.up[arc]}
        room = self.free_mbps.tolist()
        found = min_cost_flow(self.network, self.service, room, [0.0] * len(room), held)
        return (
            found.refusal(self.network, self.service)
            if isinstance(found, Shortfall)
            else Refusal("NO_CAPACITY", why)
        )

    def loads(self, routes: Mapping[str, tuple[Tunnel, ...]]) -> dict[str, Load]:
        """The working flow of each of `services`, once these routes are taken."""
        return self.before | {name: self.ledger.load_of(tunnels) for name, tunnels in routes.items()}


def replannable(ledger: Ledger, guarantees: Iterable[str]) -> list[Booking]:
    """The movable flows that fit the paper's model: split, and with recovery flows as their only backups."""
    return [
        booking
        for booking in ledger.movable()
        if booking.service.split
        and booking.service.guarantee in guarantees
        and not any(tunnel.detours for tunnel in booking.allocation.tunnels)
        and not (ledger.down and _recovers_over(booking, ledger.down))
    ]


def _recovers_over(booking: Booking, down: Failure) -> bool:
    walks = (walk for walks in booking.allocation.recovery.values() for walk in walks)
    return any(not down.isdisjoint(walk.links) for walk in walks)
