"""A bidirectional service, which is booked as two one-way services that come, change and go together."""

from collections.abc import Iterable, Mapping, Sequence

from optimizer.model import Booking, Network, Refusal, Service, Step
from optimizer.model.service import WAY_BACK


def find(bookings: Mapping[str, Booking], service_id: str) -> Booking | None:
    """The booking of the service that users know by this id. They know no way back by its own."""
    booking = bookings.get(service_id)
    return None if booking is None or booking.request.is_way_back else booking


def way_back_of(bookings: Mapping[str, Booking], service_id: str) -> Booking | None:
    booking = bookings.get(service_id + WAY_BACK)
    return booking if booking and booking.request.is_way_back else None


def release(bookings: Mapping[str, Booking], service_id: str) -> Step:
    """The step that releases a service, and its way back if it has one."""
    back = way_back_of(bookings, service_id)
    return dict.fromkeys([service_id, *([back.request.id] if back else [])])


def objection(network: Network, bookings: Mapping[str, Booking], request: Service) -> Refusal | None:
    """Why a request cannot have its ids or its way back, if it cannot."""
    for way in request.ways:
        if (booked := bookings.get(way.id)) and booked.request.is_way_back != way.is_way_back:
            holder = f"the way back of {booked.request.public_id}" if way is request else "another service"
            return Refusal("DUPLICATE_ID", f"{holder} is already called {way.id}")
    known = network.catalogue.functions
    stateful = [name for name in request.functions if name in known and known[name].stateful]
    if request.bidirectional and stateful:
        return Refusal(
            "UNSUPPORTED",
            f"{request.id} cannot be bidirectional: {stateful[0]} keeps state, and the way back might not "
            "pass the same instance. Ask for each way on its own",
        )
    return None


def together(steps: Sequence[Step], names: Iterable[str]) -> list[Step]:
    """The steps, with all changes of these services put off to the last one. They may not be safe."""
    names = set(names)
    final = {name: booking for step in steps for name, booking in step.items() if name in names}
    *earlier, last = ({name: step[name] for name in step if name not in names} for step in steps)
    return [*filter(None, earlier), last | final]


def troubles(bookings: Mapping[str, Booking]) -> dict[str, str]:
    """Why each degraded service is so, by the id that users know."""
    found: dict[str, str] = {}
    for booking in bookings.values():
        if booking.degraded and booking.request.is_way_back:
            found.setdefault(booking.request.public_id, on_the_way_back(booking.degraded))
        elif booking.degraded:
            found[booking.request.id] = booking.degraded
    return found


def on_the_way_back(clause: str) -> str:
    return f"on the way back, {clause}"
