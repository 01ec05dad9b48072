"""What happens to admitted services when links go down and come back."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from optimizer.admission.placing import Placer
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Allocation, Booking, Failure, Refusal, Service, Step, Tunnel, link_name
from optimizer.paths import plain_path, separating_failures

NO_ROUTE = "it has no route with enough capacity"
NO_BACKUP = "it has no backup for a further failure"
LOST_SWITCH = "a switch on its path is out of reach"


def is_unsettled(booking: Booking) -> bool:
    """Whether a failure has left the service degraded, or away from the allocation that it had."""
    return bool(booking.degraded or booking.home)


def is_displaced(booking: Booking) -> bool:
    """Whether the service has an earlier allocation to go back to."""
    return bool(booking.home or booking.degraded == LOST_SWITCH)


def needs_route(booking: Booking) -> bool:
    """Whether the service has no path, or one through a switch that is out of reach."""
    return not booking.allocation.tunnels or booking.degraded == LOST_SWITCH


def needs_backup(booking: Booking) -> bool:
    """Whether the service has a path, but less than the guarantee that it asked for."""
    return bool(booking.degraded and booking.allocation.tunnels)


class Repair:
    """The pieces of a repair. Each looks at the ledger as it is then, and returns steps without taking them.

    Their order is `acknowledge`, `homes`, `reroute`, `protect` and `settle`. A service that ends at one of
    the `lost` switches, or has no way round it, keeps its allocation: the switch may still be forwarding.
    """

    def __init__(self, ledger: Ledger, placer: Placer, lost: frozenset[str]) -> None:
        self._ledger, self._placer, self._lost = ledger, placer, lost

    def acknowledge(self) -> Step:
        """The step that says what a failure has done: backups carry traffic, and the rest is cut off."""
        ledger, down = self._ledger, self._ledger.down
        down_arcs = set(ledger.arcs_of(down))
        shortest = cache(partial(plain_path, ledger.network, down=down))
        step: dict[str, Booking] = {}
        room = ledger.capacity_mbps - ledger.working_mbps
        for name, booking in ledger.bookings.items():
            service, tunnels = booking.service, booking.allocation.tunnels
            if self._is_pinned(booking):
                if booking.degraded != LOST_SWITCH:
                    step[name] = replace(booking, degraded=LOST_SWITCH)
            elif self._is_cut(booking, down_arcs):
                step[name] = self._cut(booking, room)
            elif any(not down_arcs.isdisjoint(arcs) for arcs in ledger.usage[name].extra.values()):
                step[name] = _without_backups(booking, tunnels)
            elif tunnels and service.kind == "flow" and not service.guaranteed:  # it follows plain routes
                path = shortest(service.src, service.dst)
                if path and path != tunnels[0].path:
                    step[name] = replace(booking, allocation=Allocation((Tunnel(path, service.mbps),)))
        after = ledger.copy()
        after.apply(step)
        # Backups in use now take room that other backups had counted on. The youngest give way.
        overbooked = np.any(after.working_mbps + after.backup_mbps > after.capacity_mbps + EPSILON)
        for name in reversed(list(after.bookings)) if overbooked else ():
            booking = after.bookings[name]
            if _has_backup_without_room(after, name) and not self._is_pinned(booking):
                step[name] = _without_backups(booking, booking.allocation.tunnels)
                after.apply({name: step[name]})
        return step

    def homes(self, names: Iterable[str]) -> Step:
        """The allocations that these services had, where no link of them is down. They may not all fit."""
        homes = {}
        for booking in self._reachable(names):
            if is_displaced(booking):
                home = booking.home or booking.allocation
                service = booking.request if booking.plan else self._placer.terms(booking.request)
                if home.tunnels and self._ledger.down.isdisjoint(self._ledger.links_used(service, home)):
                    homes[service.id] = Booking(booking.request, service, home, plan=booking.plan)
        return homes

    def reroute(self, name: str, deadline: float) -> list[Step] | Refusal:
        """Give a route, without backups, to a service that lacks one.

        A path through a lost switch may still work, so its traffic is moved and not first cut off.
        """
        booking = self._ledger.bookings.get(name)
        if booking is None or self._ends_at_lost(booking):
            return []
        if self._is_pinned(booking):
            booking = replace(booking, home=booking.home or booking.allocation)
        elif booking.allocation.tunnels:
            return []
        full = self._placer.terms(booking.request)
        degraded = NO_BACKUP if full.guarantee == "survivable" else None
        return self._place(booking, _unprotected(full), degraded, deadline)

    def protect(self, name: str, deadline: float) -> list[Step] | Refusal:
        """Restore the full guarantee or, where the failure has left bridges, protect the other links."""
        booking = self._ledger.bookings.get(name)
        if booking is None or not needs_backup(booking) or self._is_pinned(booking):
            return []
        full = self._placer.terms(booking.request)
        cuts = separating_failures(self._ledger.network, full.src, full.dst, self._ledger.down)
        bridges = sorted({link for failure in cuts if full.must_outlive(failure) for link in failure})
        most = full.model_copy(update={"unprotected": tuple(sorted({*full.unprotected, *bridges}))})
        degraded = f"no backup can cover {', '.join(map(link_name, bridges))}" if bridges else None
        if (most, degraded) == (booking.service, booking.degraded):
            return []
        return self._place(booking, most, degraded, deadline)

    def settle(self, names: Iterable[str]) -> Step:
        """Once all links are up, let services that are whole again stay where they now are.

        A plan's services keep trying to go back.
        """
        return {
            booking.service.id: replace(booking, home=None)
            for booking in self._reachable(names)
            if booking.home and not (self._ledger.down or booking.degraded or booking.plan)
        }

    def _reachable(self, names: Iterable[str]) -> list[Booking]:
        booked = (self._ledger.bookings.get(name) for name in names)
        return [booking for booking in booked if booking and not self._is_pinned(booking)]

    def _ends_at_lost(self, booking: Booking) -> bool:
        return booking.service.src in self._lost or booking.service.dst in self._lost

    def _passes_lost(self, booking: Booking) -> bool:
        return any(not self._lost.isdisjoint(tunnel.path) for tunnel in booking.allocation.tunnels)

    def _is_pinned(self, booking: Booking) -> bool:
        if not self._lost or self._ends_at_lost(booking):
            return bool(self._lost)
        if not (booking.service.guaranteed and self._passes_lost(booking)):
            return False
        return not any(self._lost.isdisjoint(link) for link in booking.allocation.links & self._ledger.down)

    def _is_cut(self, booking: Booking, down_arcs: set[int]) -> bool:
        if booking.service.guaranteed:
            return not down_arcs.isdisjoint(self._ledger.usage[booking.service.id].working)
        return not self._ledger.down.isdisjoint(booking.allocation.links)

    def _cut(self, booking: Booking, room: Vector) -> Booking:
        """The booking on its backup, or with no tunnels. Under several failures a backup may not fit."""
        allocation, down = booking.allocation, self._ledger.down
        held = self._ledger.usage[booking.service.id].working
        for walks in (allocation.during(down), *_recoveries(allocation, down)):
            if walks and all(down.isdisjoint(walk.links) for walk in walks):
                more = {arc: mbps - held.get(arc, 0.0) for arc, mbps in self._ledger.load_of(walks).items()}
                if all(mbps <= room[arc] + EPSILON for arc, mbps in more.items()):
                    for arc, mbps in more.items():
                        room[arc] -= max(0.0, mbps)
                    return _without_backups(booking, walks)
        return replace(_without_backups(booking, ()), degraded=NO_ROUTE)

    def _place(
        self, booking: Booking, service: Service, degraded: str | None, deadline: float
    ) -> list[Step] | Refusal:
        wanted = replace(booking, service=service, degraded=degraded)
        return self._placer.place(self._ledger, wanted, deadline)


def _has_backup_without_room(ledger: Ledger, name: str) -> bool:
    return any(
        ledger.working_mbps[arc] + ledger.extra_mbps[failure][arc] > ledger.capacity_mbps[arc] + EPSILON
        for failure, extra in ledger.usage[name].extra.items()
        if failure in ledger.extra_mbps
        for arc in extra
    )


def _recoveries(allocation: Allocation, down: Failure) -> list[tuple[Tunnel, ...]]:
    """Recovery tunnels for the failures that have happened, the widest first."""
    happened = sorted((failure for failure in allocation.recovery if failure & down), key=len, reverse=True)
    return [allocation.recovery[failure] for failure in happened]


def _unprotected(service: Service) -> Service:
    if service.guarantee != "survivable":
        return service
    return service.model_copy(update={"guarantee": "migratable", "unprotected": ()})


def _without_backups(booking: Booking, tunnels: tuple[Tunnel, ...]) -> Booking:
    bare = Allocation(tuple(replace(tunnel, detours=()) for tunnel in tunnels))
    keeps_home = booking.service.guaranteed or booking.service.kind != "flow"
    home = booking.home or (booking.allocation if keeps_home else None)
    return replace(
        booking, service=_unprotected(booking.service), allocation=bare, degraded=NO_BACKUP, home=home
    )
