"""The views of a bidirectional service's two bookings, joined into the one entry that users see."""

from collections.abc import Iterable, Iterator
from typing import Any, get_args

from optimizer.admission.two_way import on_the_way_back
from optimizer.model import Booking, Guarantee

Json = dict[str, Any]
OUT_OF_STEP = "its last request was cut short between its two ways; repeat that request"
_WEAKEST_FIRST = get_args(Guarantee)


def joined(there: Json, back: Json | None) -> Json:
    """A service's view. `back` is that of its way back, or None if that is not booked on the same terms."""
    if back is None:
        return {**there, "state": "degraded", "degraded": there["degraded"] or OUT_OF_STEP}
    trouble = _trouble(there, back)
    further = (f"On the way back: {text}" for text in back["warnings"] if text not in there["warnings"])
    return {
        **there,
        "granted": min(there["granted"], back["granted"], key=_WEAKEST_FIRST.index),
        "state": "degraded" if trouble else "active",
        "degraded": trouble,
        "warnings": [*there["warnings"], *further],
        "back": {key: back[key] for key in ("tunnels", "backups", "measured_mbps") if key in back},
    }


def joined_consequences(bookings: Iterable[Booking], views: Iterable[Json]) -> Iterator[Json]:
    """What a failure would do to each service, given what it would do to each booking.

    A way back comes just after its service.
    """
    there: Json = {}
    for booking, view in zip(bookings, views, strict=True):
        if booking.request.is_way_back:
            interrupted, back = there["interrupted"] or view["interrupted"], {"tunnels": view["tunnels"]}
            yield {**there, "interrupted": interrupted, "degraded": _trouble(there, view), "back": back}
        elif booking.request.bidirectional:
            there = view
        else:
            yield view


def _trouble(there: Json, back: Json) -> str | None:
    return there["degraded"] or (back["degraded"] and on_the_way_back(back["degraded"]))
