"""What happens to admitted services when links go down and come back."""

from dataclasses import replace

from optimizer.admission.placing import Placer
from optimizer.admission.sequence import StepSequence
from optimizer.ledger import EPSILON, Vector
from optimizer.model import Allocation, Booking, Failure, Refusal, Service, Tunnel, link_name
from optimizer.paths import plain_path, separating_failures

NO_ROUTE = "it has no route with enough capacity"
NO_BACKUP = "it has no backup for a further failure"
LOST_SWITCH = "a switch on its path is out of reach"


class Repair:
    """Adds steps to a sequence.

    A service that ends at one of the `lost` switches, or has no way round it, keeps its allocation: the
    switch may well still be forwarding.
    """

    def __init__(self, sequence: StepSequence, placer: Placer, lost: frozenset[str], deadline: float) -> None:
        self._sequence, self._ledger = sequence, sequence.ledger
        self._placer, self._lost, self._deadline = placer, lost, deadline

    def acknowledge(self) -> None:
        """Make the first step say what a failure has done: backups carry traffic, and the rest is cut off."""
        ledger, down = self._ledger, self._ledger.down
        if self._lost:
            self._evacuate()
        step: dict[str, Booking] = {}
        room = ledger.capacity_mbps - ledger.working_mbps
        for name, booking in ledger.bookings.items():
            if self._is_pinned(booking):
                if booking.degraded != LOST_SWITCH:
                    step[name] = replace(booking, degraded=LOST_SWITCH)
            elif not down.isdisjoint(booking.allocation.links):
                step[name] = self._cut(booking, room)
            elif down and self._crosses_down(booking.service, booking.allocation):
                step[name] = _without_backups(booking, booking.allocation.tunnels)
        ledger.apply(step)
        # Backups in use now take room that other backups had counted on. The youngest give way.
        for name in reversed(list(ledger.bookings)):
            if self._has_backup_without_room(name) and not self._is_pinned(ledger.bookings[name]):
                step[name] = _without_backups(ledger.bookings[name], ledger.bookings[name].allocation.tunnels)
                ledger.apply({name: step[name]})
        if step:
            self._sequence.take(step, alone=True)

    def go_home(self) -> None:
        """Return displaced services to the allocations that they had, wherever those fit again."""
        homes = {}
        for name, booking in self._ledger.bookings.items():
            if not self._is_pinned(booking) and (booking.home or booking.degraded == LOST_SWITCH):
                home = booking.home or booking.allocation
                service = booking.request if booking.plan else self._placer.terms(booking.request)
                if home.tunnels and not self._crosses_down(service, home):
                    homes[name] = Booking(booking.request, service, home, plan=booking.plan)
        self._sequence.take_what_fits(homes)

    def mend(self) -> None:
        """Give a route to every service that lacks one, and only then spend capacity on backups."""
        bookings = self._ledger.bookings
        names = [name for name, booking in bookings.items() if not self._is_pinned(booking)]
        for name in names:
            if not bookings[name].allocation.tunnels or self._strays_from_plain_path(bookings[name]):
                self._reroute(bookings[name])
        for name in names:
            if bookings[name].degraded and bookings[name].allocation.tunnels:
                self._protect(bookings[name])
        if not self._ledger.down:
            settled = [bookings[name] for name in names if _has_settled(bookings[name])]
            if settled:
                self._sequence.take({b.service.id: replace(b, home=None) for b in settled})

    def _evacuate(self) -> None:
        """Paths through a lost switch may still work, so their traffic is moved and not first cut off."""
        for name in list(self._ledger.bookings):
            booking = self._ledger.bookings[name]
            if booking.service.guaranteed and self._passes_lost(booking) and not self._ends_at_lost(booking):
                self._reroute(replace(booking, home=booking.home or booking.allocation))

    def _ends_at_lost(self, booking: Booking) -> bool:
        return booking.service.src in self._lost or booking.service.dst in self._lost

    def _passes_lost(self, booking: Booking) -> bool:
        return any(not self._lost.isdisjoint(tunnel.path) for tunnel in booking.allocation.tunnels)

    def _is_pinned(self, booking: Booking) -> bool:
        if not self._lost or self._ends_at_lost(booking):
            return bool(self._lost)
        cut_elsewhere = any(
            self._lost.isdisjoint(link) for link in booking.allocation.links & self._ledger.down
        )
        return booking.service.guaranteed and self._passes_lost(booking) and not cut_elsewhere

    def _crosses_down(self, service: Service, allocation: Allocation) -> bool:
        return not self._ledger.down.isdisjoint(self._ledger.links_used(service, allocation))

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

    def _has_backup_without_room(self, name: str) -> bool:
        ledger = self._ledger
        return any(
            ledger.working_mbps[arc] + ledger.extra_mbps[failure][arc] > ledger.capacity_mbps[arc] + EPSILON
            for failure, extra in ledger.usage[name].extra.items()
            if failure in ledger.extra_mbps
            for arc in extra
        )

    def _strays_from_plain_path(self, booking: Booking) -> bool:
        service = booking.service
        if service.guaranteed or service.kind != "flow":
            return False
        path = plain_path(self._ledger.network, service.src, service.dst, self._ledger.down)
        return path != booking.allocation.tunnels[0].path

    def _reroute(self, booking: Booking) -> None:
        full = self._placer.terms(booking.request)
        self._place(booking, _unprotected(full), NO_BACKUP if full.guarantee == "survivable" else None)

    def _protect(self, booking: Booking) -> None:
        """Restore the full guarantee or, where the failure has left bridges, protect the other links."""
        full = self._placer.terms(booking.request)
        cuts = separating_failures(self._ledger.network, full.src, full.dst, self._ledger.down)
        bridges = sorted({link for failure in cuts if full.must_outlive(failure) for link in failure})
        partial = full.model_copy(update={"unprotected": tuple(sorted({*full.unprotected, *bridges}))})
        degraded = f"no backup can cover {', '.join(map(link_name, bridges))}" if bridges else None
        if (partial, degraded) != (booking.service, booking.degraded):
            self._place(booking, partial, degraded)

    def _place(self, booking: Booking, service: Service, degraded: str | None) -> None:
        wanted = replace(booking, service=service, degraded=degraded)
        steps = self._placer.place(self._ledger, wanted, self._deadline)
        if not isinstance(steps, Refusal):
            self._sequence.attempt(steps)


def _has_settled(booking: Booking) -> bool:
    """Whether it is whole away from home, and may stay there. A plan's services keep trying to go back."""
    return booking.home is not None and not booking.degraded and not booking.plan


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
