"""Lowering a service's rate where it is, which needs no policy and cannot fail."""

from dataclasses import replace

from optimizer.model import Booking, Service


def at_lower_rate(booking: Booking, request: Service) -> Booking | None:
    """The booking at the request's rate, on the same walks, backups and home. None if it asks for more."""
    old, rate = booking.request, {"mbps": request.mbps}
    if booking.plan or request.mbps > old.mbps or request != old.model_copy(update=rate):
        return None
    return replace(
        booking,
        request=request,
        service=booking.service.model_copy(update=rate),
        allocation=booking.allocation.at_rate(request.mbps),
        home=booking.home.at_rate(request.mbps) if booking.home else None,
    )
