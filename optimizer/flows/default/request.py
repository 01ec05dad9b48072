"""One request: what it meets in the ledger, and its place in free capacity if it has one."""

import contextlib
from functools import cached_property

from optimizer.flows.default.costs import arc_costs, disturbance
from optimizer.flows.default.cuts import Cuts
from optimizer.flows.default.direct import place_as_before, place_whole, place_widest_first
from optimizer.flows.default.effort import Effort, OutOfWork
from optimizer.flows.default.room import Room
from optimizer.flows.default.steps import movable
from optimizer.flows.default.targets import Targets
from optimizer.flows.default.tunnels import allocation_of, compact, dust_mbps, has_room, shares_of
from optimizer.flows.routing import Load, Shortfall, min_cost_flow, tunnels_of
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Service

SPLIT_WORK = 400_000
"""The allowance of the linear program that splits a flow over free capacity."""


class Request:
    """`rest` is the ledger without the service, and `old` what the service holds now, if anything."""

    def __init__(self, ledger: Ledger, service: Service) -> None:
        self.ledger, self.service = ledger, service
        self.rest = ledger.without(service.id)
        booked = ledger.bookings.get(service.id)
        same_ends = booked and (booked.service.src, booked.service.dst) == (service.src, service.dst)
        usable = booked and same_ends and booked.service.kind == "flow" and booked.service.guaranteed
        self.old = booked.allocation if booked and usable else Allocation()

    @cached_property
    def cuts(self) -> Cuts:
        return Cuts(self.rest, self.firm, self.movable, self.service)

    @cached_property
    def bottleneck(self) -> list[int]:
        """The arcs that hold the flow back as things stand."""
        if self.service.split and isinstance(self._cheapest_flow, Shortfall):
            return [arc for arc in self._cheapest_flow.cut if self.rest.up[arc]]
        return self.cuts.in_the_way()

    @cached_property
    def _cheapest_flow(self) -> Load | Shortfall:
        """The flow split at will over free capacity, with no backups; or the minimum cut that stops it."""
        rest = self.rest
        return min_cost_flow(rest.network, self.service, rest.free_mbps().tolist(), arc_costs(rest).tolist())

    def place_simply(self) -> Allocation | None:
        """The paths that the flow has, or else one tunnel."""
        given = (self.rest, self.service, self.old, Effort())
        return (place_as_before(*given) if self.old.tunnels else None) or place_whole(*given)

    def place_split(self) -> Allocation | None:
        """As few tunnels as any of three methods finds, and among those the cheapest."""
        rest, service = self.rest, self.service
        if not service.split or isinstance(self._cheapest_flow, Shortfall):
            return None
        found = [greedy] if (greedy := place_widest_first(rest, service, self.old, Effort())) else []
        if service.guarantee != "survivable":
            tunnels = Allocation(tunnels_of(rest.network, service, self._cheapest_flow))
            cheapest = compact(rest, service, allocation_of(shares_of(tunnels), service.mbps))
            if all(tunnel.mbps >= dust_mbps(service) for tunnel in cheapest.tunnels):
                found.append(cheapest)
        if all(len(allocation.tunnels) > 2 for allocation in found):
            with contextlib.suppress(OutOfWork):
                target = next(iter(Targets(rest, rest, [], service, self.old, Effort(SPLIT_WORK))), None)
                if target and has_room(Room(rest), service, target[service.id]):
                    found.append(compact(rest, service, target[service.id]))

        def rank(allocation: Allocation) -> tuple[int, float]:
            step = {service.id: Booking(service, service, allocation)}
            return len(allocation.tunnels), disturbance(self.ledger, [step], service.id)

        return min(found, key=rank, default=None)

    @cached_property
    def movable(self) -> list[Booking]:
        return movable(self.rest)

    @cached_property
    def firm(self) -> Ledger:
        """The load that stays wherever the movable flows go."""
        moving = {booking.service.id for booking in self.movable}
        firm = Ledger(self.rest.network, self.rest.down)
        firm.apply({name: booking for name, booking in self.rest.bookings.items() if name not in moving})
        return firm.holding(self.rest.held) if self.rest.held else firm
