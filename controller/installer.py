"""Makes the store, the function instances and the switches agree with a set of bookings."""

import logging
from collections.abc import Collection, Mapping
from typing import Any

from controller.compiler import Compiler
from controller.compiler.tunnels import ServiceRules
from controller.errors import StoreError
from controller.instances import Instances, sites_of
from controller.rules import Tables
from controller.store import Row, Store
from controller.updater import Updater
from controller.wiring import Wiring
from optimizer.model import Booking

log = logging.getLogger("steadyflow")

Bookings = Mapping[str, Booking]


class Installer:
    """A step is stored before any switch hears of it, and only once the step before has drained.

    So after a crash the switches are somewhere between the stored state and its neighbour, and going to the
    stored state from there is the same safe step. No journal is needed.
    """

    def __init__(self, compiler: Compiler, updater: Updater, store: Store, instances: Instances) -> None:
        self.compiler, self.updater, self.instances, self._store = compiler, updater, instances, store
        self._stored: dict[str, Row] = {row[0].service.id: row for row in store.services()}
        self._facts: dict[str, Any] = {}
        self._unsaved_facts: dict[str, Any] = {}
        self._in_doubt: dict[int, list[ServiceRules]] = {}
        self._wanted: Tables = {}
        for _, numbers in self._stored.values():
            compiler.numbers.recall(numbers)

    @property
    def stored(self) -> dict[str, Booking]:
        return {name: booking for name, (booking, _) in self._stored.items()}

    def remember(self, name: str, value: Any) -> None:
        """Have a fact stored along with the next change."""
        if self._facts.get(name) != value:
            self._facts[name] = self._unsaved_facts[name] = value

    def step_to(self, bookings: Bookings, changed: Collection[str], wiring: Wiring, flight_s: float) -> None:
        """Switch traffic over, or raise. Every switch that is not lost must confirm its part."""
        self.instances.start(sites_of(bookings[name] for name in changed if name in bookings))
        self._compile(bookings, wiring)
        self._save(bookings)
        dpids = wiring.network.dpids
        try:
            needed = {dpid for name, dpid in dpids.items() if name not in wiring.lost}
            self.updater.advance(self._wanted, needed, flight_s)
        finally:
            # An ingress that did not answer may be using its new tunnels. They stay until it has been read.
            for booking in (bookings[name] for name in changed if name in bookings):
                ingress = dpids[booking.service.src]
                if not self.updater.knows(ingress) and booking.service.src not in wiring.lost:
                    self._in_doubt.setdefault(ingress, []).append(self.compiler.service(booking))

    def refresh(self, bookings: Bookings, wiring: Wiring, flight_s: float = 0.0) -> None:
        """Bring every switch that can be reached in line, whatever state it is in."""
        self._compile(bookings, wiring)
        try:
            self._save(bookings)
        except StoreError as error:  # the next change tries again
            log.error("%s", error)
        self.updater.advance(self._wanted, (), flight_s)

    def clean(self, bookings: Bookings) -> None:
        """After `step_to` or `refresh` with the same bookings: drain, then remove what they do not need."""
        self._in_doubt = {dpid: held for dpid, held in self._in_doubt.items() if not self.updater.knows(dpid)}
        spared = [rules for held in self._in_doubt.values() for rules in held]
        kept = dict(self._wanted)
        for rules in spared:
            kept |= {dpid: entries | kept.get(dpid, {}) for dpid, entries in rules.tables.items()}
        self.updater.clean(kept)
        self.compiler.release_all_but(bookings.values(), spared)
        if self.instances.ports:
            self.instances.stop_all_but(sites_of([*bookings.values(), *(rules.booking for rules in spared)]))

    def _compile(self, bookings: Bookings, wiring: Wiring) -> None:
        self.compiler.rewire(wiring, self.instances.ports)
        self._wanted = self.compiler.tables(bookings.values())

    def _save(self, bookings: Bookings) -> None:
        rows = {name: (booking, self.compiler.service(booking).numbers) for name, booking in bookings.items()}
        changes: dict[str, Row | None] = dict.fromkeys(self._stored.keys() - rows.keys())
        changes |= {name: row for name, row in rows.items() if self._stored.get(name) != row}
        if changes or self._unsaved_facts:
            self._store.write(changes, self._unsaved_facts)
        self._stored, self._unsaved_facts = dict(rows), {}
