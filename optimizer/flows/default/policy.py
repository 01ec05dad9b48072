"""The order in which `default` tries its methods, and what it says when none works."""

import math
from collections.abc import Iterable

from optimizer.flows.default.effort import OutOfTime
from optimizer.flows.default.making_room import RoomSearch
from optimizer.flows.default.request import Request
from optimizer.ledger import Ledger
from optimizer.model import Refusal, Service
from optimizer.policy import NO_SEARCH, Moves, Policy

WORK = 600_000
"""The allowance of one search for room, in the units of `Effort`."""
PROVED, SEARCHED = "however flows are moved", "and no moves were found that make room"


class DefaultPolicy(Policy):
    """Places a flow in free capacity if it can, and otherwise moves others to make room."""

    protects_switches = True

    def __init__(self, work: float = WORK) -> None:
        self._work = work

    def admit(self, ledger: Ledger, service: Service, deadline: float) -> Moves | Refusal:
        request = Request(ledger, service)
        if allocation := request.place_simply():
            return [{service.id: allocation}]
        if deadline == NO_SEARCH:  # the cuts below look at every booking
            if allocation := request.place_split():
                return [{service.id: allocation}]
            return Refusal("TIMEOUT", f"no search was made for room for {_traffic(service)}")
        if (cut := request.cuts.too_narrow()) is not None:
            return _no_capacity(ledger, service, cut, PROVED)
        if (cut := request.cuts.too_narrow_in_failure()) is not None:
            return self._refusal(ledger, service, cut, PROVED)
        if allocation := request.place_split():
            return [{service.id: allocation}]
        try:
            steps = RoomSearch(request, self._work, deadline).steps()
        except OutOfTime:
            detail = f"time ran out in the search for room for {_traffic(service)}"
            return Refusal("TIMEOUT", detail, _named(ledger, request.bottleneck))
        if steps:
            return [{name: booking.allocation for name, booking in step.items()} for step in steps]
        return self._refusal(ledger, service, request.bottleneck, SEARCHED)

    def _refusal(self, ledger: Ledger, service: Service, cut: list[int], why: str) -> Refusal:
        """Blame the backups, unless a short search shows that the flow would not fit without them either."""
        if service.guarantee != "survivable":
            return _no_capacity(ledger, service, cut, why)
        bare = Request(ledger, service.without_backups())
        fits = bare.place_simply() or bare.place_split()
        if not fits and RoomSearch(bare, self._work / 12, math.inf).is_hopeless():
            return _no_capacity(ledger, service, bare.bottleneck, SEARCHED)
        detail = f"there is no room for the backups of {_traffic(service)}, {why}"
        return Refusal("NO_BACKUP_CAPACITY", detail, _named(ledger, cut))


def _no_capacity(ledger: Ledger, service: Service, cut: Iterable[int], why: str) -> Refusal:
    form = "" if service.split else " on one path"
    return Refusal(
        "NO_CAPACITY", f"there is no room for {_traffic(service)}{form}, {why}", _named(ledger, cut)
    )


def _traffic(service: Service) -> str:
    return f"{service.mbps:g} Mbit/s from {service.src} to {service.dst}"


def _named(ledger: Ledger, arcs: Iterable[int]) -> tuple[tuple[str, str], ...]:
    return tuple(ledger.network.arcs[arc] for arc in arcs)
