"""Bookings as JSON data. The controller's store and saved plans both hold this form, under their versions."""

from typing import Any

from pydantic import ValidationError

from optimizer.errors import InputError
from optimizer.model.allocation import Allocation, Booking, Tunnel
from optimizer.model.fields import Record
from optimizer.model.network import LinkKey, link_key
from optimizer.model.service import Service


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
    """`service` is left out where it equals `request`."""

    request: Service
    service: Service | None = None
    allocation: AllocationData
    degraded: str | None = None
    home: AllocationData | None = None
    plan: str | None = None

    @classmethod
    def of(cls, booking: Booking) -> "BookingData":
        return cls(
            request=booking.request,
            service=None if booking.service == booking.request else booking.service,
            allocation=AllocationData.of(booking.allocation),
            degraded=booking.degraded,
            home=AllocationData.of(booking.home) if booking.home else None,
            plan=booking.plan,
        )

    def booking(self) -> Booking:
        home = self.home.allocation() if self.home else None
        return Booking(
            self.request,
            self.service or self.request,
            self.allocation.allocation(),
            self.degraded,
            home,
            self.plan,
        )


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
