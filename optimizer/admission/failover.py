"""Booking what a failure has done: backups carry traffic, and the rest is cut off. It needs no policy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from optimizer.admission.condition import LOST_SWITCH, why_cut_off, without_backups
from optimizer.admission.promised import reserves
from optimizer.admission.shared_risk import avoid, failures_under_way, promised_for, with_backups_for
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Allocation, Booking, Failure, Step, Tunnel
from optimizer.paths import plain_path


class Failover:
    """Where `any_lost` switch is out of reach, the services for which `is_pinned` holds stay as they are."""

    def __init__(self, ledger: Ledger, is_pinned: Callable[[Booking], bool], any_lost: bool) -> None:
        self._ledger, self._is_pinned, self._any_lost = ledger, is_pinned, any_lost
        self._under_way = failures_under_way(ledger)
        most_down = max((len(failure & ledger.down) for failure in self._under_way), default=0)
        self._likeliest = [f for f in self._under_way if len(f & ledger.down) == most_down]

    def step(self) -> Step:
        """The step that brings the bookings in line with the links and the functions.

        With only part of a group down, the detours in use may take room that the whole group's backups need.
        The services that are hit then go straight to those backups, which were booked to fit together.
        """
        best = self._step(assumed=None)
        for failure in self._likeliest:
            if not self._exposed(best):
                break
            best = min(best, self._step(failure), key=self._exposed)
        return best

    def _step(self, assumed: Failure | None) -> Step:
        ledger, down = self._ledger, self._ledger.down
        down_arcs = set(ledger.arcs_of(down))
        shortest = cache(partial(plain_path, ledger.network, down=down))
        step: dict[str, Booking] = {}
        room = np.maximum(ledger.capacity_mbps - ledger.working_mbps - self._pinned_backup_mbps(), 0.0)
        for name, booking in ledger.bookings.items():
            service, tunnels = booking.service, booking.allocation.tunnels
            if self._is_pinned(booking):
                if booking.degraded != LOST_SWITCH:
                    step[name] = replace(booking, degraded=LOST_SWITCH)
            elif service.functions and ledger.passes_dead(booking.allocation):
                step[name] = without_backups(booking, ())
            elif self._is_cut(booking, down_arcs):
                step[name] = self._reduced(
                    booking, self._take_backup(booking, room, assumed), self._under_way
                )
            elif any(not down_arcs.isdisjoint(arcs) for arcs in ledger.usage[name].extra.values()):
                step[name] = self._reduced(booking, tunnels, self._under_way)
            elif tunnels and not reserves(service):  # it follows plain routes
                path = shortest(service.src, service.dst)
                if path and path != tunnels[0].path:
                    step[name] = replace(booking, allocation=Allocation((Tunnel(path, service.mbps),)))
        after = ledger.copy()
        after.apply(step)
        for kept in dict.fromkeys(map(tuple, (self._under_way, self._likeliest, ()))):
            step |= self._give_way(after, kept)
        return step | self._new_reasons(after)

    def _new_reasons(self, after: Ledger) -> dict[str, Booking]:
        """The chains without a route whose reason does not name the functions that are dead now."""
        return {
            name: replace(booking, degraded=why)
            for name, booking in after.bookings.items()
            if booking.service.functions
            and not (booking.allocation.tunnels or self._is_pinned(booking))
            and (why := why_cut_off(after, booking)) != booking.degraded
        }

    def _pinned_backup_mbps(self) -> Vector:
        """The capacity of backups that cannot give way, as their rules may be on a switch out of reach."""
        pinned = Ledger(self._ledger.network)
        if self._any_lost:
            pinned.apply({name: b for name, b in self._ledger.bookings.items() if self._is_pinned(b)})
        loads = pinned.switch_loads.extra_mbps.values() if self._ledger.switch_protected else ()
        return np.max([pinned.backup_mbps, *loads], axis=0)

    def _is_cut(self, booking: Booking, down_arcs: set[int]) -> bool:
        if booking.service.guaranteed:
            return not down_arcs.isdisjoint(self._ledger.usage[booking.service.id].working)
        return not self._ledger.down.isdisjoint(booking.allocation.links)

    def _take_backup(self, booking: Booking, room: Vector, assumed: Failure | None) -> tuple[Tunnel, ...]:
        """The walks that carry a service now, taken out of `room`. Under several failures none may fit."""
        held = self._ledger.usage[booking.service.id].working
        for walks in self._backups(booking, assumed):
            if walks and avoid(walks, self._ledger.down):
                more = {arc: mbps - held.get(arc, 0.0) for arc, mbps in self._ledger.load_of(walks).items()}
                if all(mbps <= room[arc] + EPSILON for arc, mbps in more.items()):
                    for arc, mbps in more.items():
                        room[arc] -= max(0.0, mbps)
                    return walks
        return ()

    def _backups(self, booking: Booking, assumed: Failure | None) -> Iterator[tuple[Tunnel, ...] | None]:
        """The walks that the switches take now, and then those for wider failures that have begun."""
        allocation, down = booking.allocation, self._ledger.down
        if assumed and promised_for(self._ledger.network, booking.service, [assumed]):
            yield allocation.during(assumed)
        yield allocation.during(down)
        for failure in sorted((f for f in allocation.recovery if f & down), key=len, reverse=True):
            yield allocation.recovery[failure]
        for failure in promised_for(self._ledger.network, booking.service, self._under_way):
            yield allocation.during(failure | down)

    def _reduced(self, booking: Booking, walks: tuple[Tunnel, ...], kept: Sequence[Failure]) -> Booking:
        if kept and booking.service.guarantee == "survivable":
            return with_backups_for(self._ledger, booking, walks, kept)
        return without_backups(booking, walks)

    def _give_way(self, after: Ledger, kept: Sequence[Failure]) -> dict[str, Booking]:
        """Backups in use take room that others had counted on. The youngest keep only those for `kept`."""
        step = {}
        overloads = _switch_overloads(after)
        overbooked = np.any(after.working_mbps + after.backup_mbps > after.capacity_mbps + EPSILON)
        for name in reversed(list(after.bookings)) if overbooked or overloads else ():
            booking = after.bookings[name]
            short = _has_backup_without_room(after, name) or (
                overloads and after.switch_loads.is_involved(booking, overloads)
            )
            if short and not self._is_pinned(booking):
                step[name] = self._reduced(booking, booking.allocation.tunnels, kept)
                after.apply({name: step[name]})
                overloads = overloads and _switch_overloads(after)
        return step

    def _exposed(self, step: Step) -> int:
        """How often the step ends a service's protection against a failure that is probably under way."""
        network, before = self._ledger.network, self._ledger.bookings
        return sum(
            len(promised_for(network, before[name].service, self._likeliest))
            - len(promised_for(network, booking.service, self._likeliest))
            for name, booking in step.items()
            if booking
        )


def _switch_overloads(ledger: Ledger) -> dict[str, set[int]]:
    if not ledger.switch_protected:
        return {}
    return ledger.switch_loads.overloaded(ledger.capacity_mbps - ledger.working_mbps + EPSILON)


def _has_backup_without_room(ledger: Ledger, name: str) -> bool:
    return any(
        ledger.working_mbps[arc] + ledger.extra_mbps[failure][arc] > ledger.capacity_mbps[arc] + EPSILON
        for failure, extra in ledger.usage[name].extra.items()
        if failure in ledger.extra_mbps
        for arc in extra
    )
