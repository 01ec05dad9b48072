"""The check of a whole plan of chains."""

from collections.abc import Mapping, Sequence
from typing import Any

from optimizer.model import Booking, Network
from optimizer.verify.functions import check_power
from optimizer.verify.steps import Verifier
from optimizer.verify.violation import Violation


def check_chain_plan(
    network: Network,
    bookings: Sequence[Booking],
    details: Mapping[str, Any],
    power_w: float,
    bound_w: float | None,
) -> None:
    """The bookings fit together, draw the power that is claimed, and are the chains that the plan shows."""
    by_id = {booking.service.id: booking for booking in bookings}
    if len(by_id) < len(bookings) or not all(booking.allocation.tunnels for booking in bookings):
        raise Violation("a service is listed twice, or has no tunnel")
    Verifier(network).check([by_id])
    check_power(network, bookings, power_w)
    if bound_w is not None and bound_w > power_w + 1e-6:
        raise Violation(f"the bound of {bound_w:g} W is above the plan's {power_w:g} W")
    booked = {name: b.allocation.tunnels[0].describe() for name, b in by_id.items() if b.service.functions}
    shown = {row["id"]: {key: row[key] for key in ("path", "mbps", "functions")} for row in details["chains"]}
    if shown != booked:
        raise Violation("the chains that the plan lists are not those of its timeline")
