"""Bookings as JSON data. The controller's store and saved plans both hold this form, under their versions."""

from collections.abc import Iterable
from typing import Any

from pydantic import ValidationError

from optimizer.errors import InputError
from optimizer.model.allocation import Allocation, Booking, Tunnel
from optimizer.model.fields import Record
from optimizer.model.network import Failure, LinkKey, link_key
from optimizer.model.service import PartlyProtected, Service

_Failures = tuple[tuple[LinkKey, ...], ...]


class _Recovery(Record):
    links: tuple[LinkKey, ...]
    tunnels: tuple[Tunnel, ...]


class AllocationData(Record):
    tunnels: tuple[Tunnel, ...] = ()
    recovery: tuple[_Recovery, ...] = ()

    @classmethod
    def of(cls, allocation: Allocation) -> "AllocationData":
        recovery = (_Recovery(links=tuple(sorted(f)), tunnels=t) for f, t in allocation.recovery.items())
        return cls(tunnels=allocation.tunnels, recovery=tuple(recovery))

    def allocation(self) -> Allocation:
        failures = {frozenset(link_key(*link) for link in way.links): way.tunnels for way in self.recovery}
        return Allocation(self.tunnels, failures)


class BookingData(Record):
    """`service` is left out where it equals `request`. `only` and `exempt` are of a `PartlyProtected` one."""

    request: Service
    service: Service | None = None
    allocation: AllocationData
    degraded: str | None = None
    home: AllocationData | None = None
    plan: str | None = None
    only: _Failures | None = None
    exempt: _Failures = ()

    @classmethod
    def of(cls, booking: Booking) -> "BookingData":
        partly = booking.service if isinstance(booking.service, PartlyProtected) else None
        return cls(
            request=booking.request,
            service=None if booking.service == booking.request else booking.service,
            allocation=AllocationData.of(booking.allocation),
            degraded=booking.degraded,
            home=AllocationData.of(booking.home) if booking.home else None,
            plan=booking.plan,
            only=_listed(partly.only) if partly and partly.only is not None else None,
            exempt=_listed(partly.exempt) if partly else (),
        )

    def booking(self) -> Booking:
        home = self.home.allocation() if self.home else None
        service = self.service or self.request
        if self.only is not None or self.exempt:
            only = None if self.only is None else map(frozenset, self.only)
            service = PartlyProtected.of(service, only, map(frozenset, self.exempt))
        return Booking(self.request, service, self.allocation.allocation(), self.degraded, home, self.plan)


def _listed(failures: Iterable[Failure]) -> _Failures:
    return tuple(sorted(tuple(sorted(failure)) for failure in failures))


def booking_to_data(booking: Booking) -> dict[str, Any]:
    return BookingData.of(booking).model_dump(mode="json", exclude_defaults=True)


def booking_from_data(data: Any) -> Booking:
    try:
        return BookingData.model_validate(data).booking()
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"a booking is damaged at {'.'.join(map(str, first['loc']))}: {first['msg']}"
        ) from None
