"""The controller's ledger, with the indexes that keep a request's cost apart from the number of services."""

from collections.abc import Callable, Iterable
from ipaddress import IPv4Address
from itertools import count
from typing import Any

from controller.packets import Header
from optimizer.admission.condition import is_unsettled
from optimizer.ledger import Ledger
from optimizer.model import Booking, Network, Service


class Claims:
    """Which packets services claim, filed by their ends and by the fields that their matches give."""

    def __init__(self) -> None:
        self._filed: dict[tuple[Any, ...], dict[tuple[str, ...], dict[tuple[Any, ...], Service]]] = {}

    def add(self, service: Service) -> None:
        ends, names, values = claim_of(service)
        self._filed.setdefault(ends, {}).setdefault(names, {})[values] = service

    def remove(self, service: Service) -> None:
        ends, names, values = claim_of(service)
        alike = self._filed.get(ends, {}).get(names, {})
        if values in alike and alike[values].id == service.id:
            del alike[values]
            if not alike:
                del self._filed[ends][names]
            if not self._filed[ends]:
                del self._filed[ends]

    def claiming(self, src: str, dst: str | IPv4Address, header: Header) -> Service | None:
        """The narrowest service that a packet from node `src`, to a node or an address, belongs to."""
        filed = self._filed.get((src, dst), {})
        for names in sorted(filed, key=len, reverse=True):
            if service := filed[names].get(tuple(getattr(header, name) for name in names)):
                return service
        return None

    def clashing_with(self, service: Service) -> Iterable[Service]:
        """The services that a switch could not tell from this one."""
        ends, names, values = claim_of(service)
        for others, alike in self._filed.get(ends, {}).items():
            if others == names and values in alike:
                yield alike[values]
            elif not (set(names) <= set(others) or set(others) <= set(names)):
                yield from filter(service.clashes_with, alike.values())


def claim_of(service: Service) -> tuple[tuple[Any, ...], tuple[str, ...], tuple[Any, ...]]:
    """A service's ends, and the names and values of its match. Equal claims mean the same ingress rule."""
    fields = vars(service.match) if service.match else {}
    given = {name: value for name, value in fields.items() if value is not None}
    return (service.src, service.address or service.dst), tuple(given), tuple(given.values())


class Books:
    """`ledger` has every decision that stands, also those that the switches have not confirmed yet.

    `version` rises with each change to it, and each of `watchers` hears of every booking that is replaced.
    """

    def __init__(self, network: Network) -> None:
        self.ledger = Ledger(network)
        self.version = 0
        self.claims = Claims()
        self.watchers: list[Callable[[str, Booking | None, Booking | None], None]] = []
        self.unsettled: set[str] = set()
        self.with_address: set[str] = set()
        self.chains_from: dict[str, dict[str, Service]] = {}  # slices too, by first node and by id
        self._ages: dict[str, int] = {}
        self._arrivals = count()

    def book(self, name: str, booking: Booking | None) -> None:
        old = self.ledger.bookings.get(name)
        self.ledger.apply({name: booking})
        self.version += 1
        if old:
            self.claims.remove(old.request)
            self.unsettled.discard(name)
            self.with_address.discard(name)
            self.chains_from.get(old.request.src, {}).pop(name, None)
        if booking:
            self.claims.add(booking.request)
            self._ages.setdefault(name, next(self._arrivals))
            if is_unsettled(booking):
                self.unsettled.add(name)
            if booking.request.address:
                self.with_address.add(name)
            if booking.request.is_chained:
                self.chains_from.setdefault(booking.request.src, {})[name] = booking.request
        else:
            self._ages.pop(name, None)
        for watcher in self.watchers:
            watcher(name, old, booking)

    def headroom(self, booking: Booking) -> float:
        """The least capacity that a booking's links have for each Mbit/s reserved, while it is on them."""
        ledger, name = self.ledger, booking.service.id
        booked = ledger.usage[name].working if name in ledger.usage else {}
        fullness = (
            (ledger.working_mbps[arc] + max(0.0, mbps - booked.get(arc, 0.0))) / ledger.capacity_mbps[arc]
            for arc, mbps in ledger.load_of(booking.allocation.tunnels).items()
        )
        return 1 / float(max([0.001, *fullness]))

    def oldest_first(self, names: Iterable[str]) -> list[str]:
        return sorted((name for name in names if name in self._ages), key=self._ages.__getitem__)
