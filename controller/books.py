"""The controller's ledger, with the indexes that keep a request's cost apart from the number of services."""

from collections.abc import Callable, Iterable
from itertools import count

from controller.claims import Claims
from optimizer.admission.condition import is_unsettled
from optimizer.ledger import Ledger
from optimizer.model import Booking, Network, Service


class Books:
    """`ledger` has every decision that stands, also those that the switches have not confirmed yet.

    `version` rises with each change to it, and each of `watchers` hears of every booking that is replaced.
    `astray` says why a service is not booked at the nodes that its hosts have moved to.
    """

    def __init__(self, network: Network) -> None:
        self.ledger = Ledger(network)
        self.version = 0
        self.claims = Claims()
        self.watchers: list[Callable[[str, Booking | None, Booking | None], None]] = []
        self.unsettled: set[str] = set()
        self.with_address: set[str] = set()
        self.ways_back: set[str] = set()
        self.astray: dict[str, str] = {}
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
            self.ways_back.discard(name)
            self.chains_from.get(old.request.src, {}).pop(name, None)
        if booking:
            self.claims.add(booking.request)
            self._ages.setdefault(name, next(self._arrivals))
            if is_unsettled(booking):
                self.unsettled.add(name)
            if booking.request.address:
                self.with_address.add(name)
            if booking.request.is_way_back:
                self.ways_back.add(name)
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
