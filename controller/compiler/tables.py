"""The whole of what the switches should hold, put together from parts that are compiled once."""

from collections.abc import Iterable, Mapping

from controller.compiler.numbers import Numbers
from controller.compiler.plain import pair_rules, plain_rules
from controller.compiler.tunnels import ServiceRules, TunnelCompiler
from controller.rules import Tables, put
from controller.settings import Settings
from controller.wiring import Wiring
from optimizer.ledger import Site
from optimizer.model import Booking


class Compiler:
    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        self.numbers = Numbers()
        self._settings, self._wiring = settings, wiring
        self._function_ports: dict[Site, int] = {}
        self._plain: Tables | None = None
        self._pairs: dict[tuple[str, str, str | None], Tables] = {}
        self._services: dict[str, ServiceRules] = {}

    def rewire(self, wiring: Wiring, function_ports: Mapping[Site, int]) -> None:
        """Take a new state of the network, and drop the parts that it outdates."""
        old, self._wiring = self._wiring, wiring
        if wiring != old:
            self._plain = None
        if wiring.hosts != old.hosts or wiring.network is not old.network:
            self._pairs = {}
        new_hosts, new_instances = wiring.hosts != old.hosts, function_ports != self._function_ports
        self._function_ports = dict(function_ports)
        if wiring.ports != old.ports:
            self._services = {}
        elif new_hosts or new_instances:
            for name, service in [(name, rules.booking.service) for name, rules in self._services.items()]:
                if (new_hosts and service.address) or (new_instances and service.functions):
                    del self._services[name]

    def service(self, booking: Booking) -> ServiceRules:
        rules = self._services.get(booking.service.id)
        if rules is None or rules.booking is not booking:
            compiler = TunnelCompiler(self._settings, self._wiring, self._function_ports, self.numbers)
            rules = self._services[booking.service.id] = compiler.compile(booking)
        return rules

    def compiled(self, service_id: str) -> ServiceRules | None:
        return self._services.get(service_id)

    def tables(self, bookings: Iterable[Booking]) -> Tables:
        if self._plain is None:
            self._plain = plain_rules(self._wiring)
        tables = {dpid: dict(entries) for dpid, entries in self._plain.items()}
        parts, pairs = [], {}
        for booking in bookings:
            rules, service = self.service(booking), booking.service
            pair = (service.src, service.dst, str(service.address) if service.address else None)
            pairs[pair] = self._pairs.get(pair) or pair_rules(self._wiring, *pair)
            parts.append(rules.tables)
            if rules.ingress:
                put(tables, self._wiring.network.dpids[service.src], rules.ingress)
        self._pairs = pairs
        for part in (*parts, *pairs.values()):
            for dpid, entries in part.items():
                tables[dpid].update(entries)
        return tables

    def release_all_but(self, bookings: Iterable[Booking], spared: Iterable[ServiceRules]) -> None:
        """Free the numbers of all other rules. Call it only once those have left the switches."""
        self._services = {booking.service.id: self.service(booking) for booking in bookings}
        kept = (*self._services.values(), *spared)
        self.numbers.keep_only(set().union(*(rules.numbers for rules in kept)))
