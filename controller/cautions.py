"""A service's `warnings`: sentences on traffic that its user may take for covered, and that is not."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from ipaddress import IPv6Network
from itertools import pairwise

from controller.compiler.address_labels import tail
from controller.core import Core
from controller.packets import ip_header
from controller.wiring import Host
from optimizer.model import Arc, Booking, Service
from optimizer.verify.delays import rough_delays_ms

REST_FACTOR = 50
"""Chains' worst delays are worked out again no sooner than this many times as long as that took."""
LONGEST_STALL_MS = 250
"""TCP times out, and falls short of its rate, if express bursts can keep a link for longer than this."""
_ANY_IPV6 = IPv6Network("::/0")


class Cautions:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._express: dict[str, Booking] = {}
        self._express_mbps: defaultdict[Arc, float] = defaultdict(float)
        self._long_bursts_kbit: Counter[Arc] = Counter()
        self._delays_ms: dict[str, float] = {}
        self._is_outdated, self._rest_until = True, 0.0
        for name, booking in core.books.ledger.bookings.items():
            self._booked(name, None, booking)
        core.books.watchers.append(self._booked)
        self._link_local: set[tuple[str | None, str | None]] = set()  # nodes that it has gone from and to
        core.sample_watchers.append(self._sampled)

    def about(self, booking: Booking) -> list[str]:
        installer, name = self._core.installer, booking.service.id
        rules = installer.installed.get(name)
        of_fragments = installer.fragments.warnings(rules) if rules else []
        others = (*self._of_delay(booking), *self._of_stalls(booking), *self._of_hosts(booking))
        return [
            *of_fragments,
            *installer.buckets.warnings(name),
            *others,
            *_of_groups(booking.request),
            *self._core.link_checks.warnings(booking),
            *self._of_ipv6(booking.request),
        ]

    def _of_stalls(self, booking: Booking) -> Iterator[str]:
        service, network = booking.service, self._core.books.ledger.network
        if not (self._express and service.guaranteed and service.may_be_tcp) or service.express:
            return
        for arc in (arc for tunnel in booking.allocation.tunnels for arc in pairwise(tunnel.path)):
            left_mbps = network.link(*arc).capacity_mbps - self._express_mbps[arc]
            if self._long_bursts_kbit[arc] > LONGEST_STALL_MS * left_mbps + 1:
                yield (
                    f"Its TCP may fall short of its rate: from {arc[0]} to {arc[1]}, the bursts of TCP with "
                    "a delay bound go first. Lower those services' rates or, if their bounds allow, "
                    "give this one a bound too."
                )
                return

    def _of_hosts(self, booking: Booking) -> Iterator[str]:
        if booking.service.guaranteed or not booking.service.is_chained:
            return
        alike: dict[str, list[Host]] = {}
        is_ipv6 = booking.service.traffic.version == 6
        for host in self._core.wiring.hosts_at(booking.service.dst):
            alike.setdefault(tail(host.mac), []).append(host)
        for hosts in alike.values():
            if len(hosts) > 1 and not all(host.ipv6 if is_ipv6 else host.ips for host in hosts):
                macs = " and ".join(host.mac for host in hosts)
                yield f"Its packets for {macs} may reach the wrong one. Let their last three bytes differ."

    def _of_ipv6(self, chain: Service) -> Iterator[str]:
        """IPv6 passes beside an IPv4 chain. Dropping it unasked would cut traffic that no service names."""
        if not chain.is_chained or chain.address or chain.traffic.version == 6:
            return
        ends = ((chain.src, chain.src_host), (chain.dst, chain.dst_host))
        hosts = (
            [h for h in self._core.wiring.hosts_at(node) if not ip or str(ip) in h.ips] for node, ip in ends
        )
        has_ipv6 = all(any(host.ipv6 for host in at_one_end) for at_one_end in hosts)
        if not (has_ipv6 or (chain.src, chain.dst) in self._link_local):
            return
        twin = chain.traffic.model_copy(update={"src_ip": _ANY_IPV6, "dst_ip": None})
        if not self._core.books.claims.covering(chain.src, chain.dst, twin.pattern):
            match = json.dumps(twin.model_dump(mode="json", exclude_none=True))
            yield (
                f"It takes only IPv4. Hosts at both ends have IPv6 too, which gets around its functions. "
                f"Add a chain from {chain.src} to {chain.dst} with the match {match}, or turn IPv6 off."
            )

    def _of_delay(self, booking: Booking) -> Iterator[str]:
        service = booking.service
        bound_ms = booking.request.max_delay_ms
        if bound_ms is None or not booking.allocation.tunnels:
            return
        if not service.guaranteed:
            yield "It is best-effort, so its packets may queue beyond max_delay_ms. Give it a guarantee."
        elif not (self._core.settings.express_queue or booking.allocation.links <= self._core.wiring.express):
            yield (
                "Its delay bound holds only on links that send 802.1Q frames of priority 5 first. "
                "Use Steadyflow's link class or, if yours are shaped so by hand, set `express_queue: true`."
            )
        elif service.is_chained and (delay_ms := self._worst_delay_ms(booking)) > bound_ms:
            how_long = "far longer" if math.isinf(delay_ms) else f"{delay_ms:.4g} ms"
            yield (
                f"A {service.kind} is admitted without counting queues. If it and other services with a "
                f"delay bound send bursts, its packets could take {how_long}. Pace those senders."
            )

        if service.guaranteed and service.may_be_tcp and service.has_short_burst:
            yield "Its burst is too short for TCP to reach its rate. Give TCP a service with `protocol: tcp`."

    def _worst_delay_ms(self, booking: Booking) -> float:
        """Among very many express services, a newcomer is judged on its own for a moment."""
        network, name, loop = self._core.books.ledger.network, booking.service.id, self._core.loop
        if self._is_outdated and (started := loop.now()) >= self._rest_until:
            self._delays_ms, self._is_outdated = rough_delays_ms(network, self._express), False
            took_s = loop.now() - started
            self._rest_until = started + REST_FACTOR * took_s if took_s > 0.01 else 0.0
        return self._delays_ms.get(name) or rough_delays_ms(network, {name: booking})[name]

    def _sampled(self, dpid: int, metadata: int, frame: bytes) -> None:
        header, receiver = ip_header(frame), self._core.topology.hosts.get(frame[:6].hex(":"))
        if header and receiver and header.dst_ip.version == 6 and header.dst_ip.is_link_local:
            nodes = self._core.wiring.nodes
            self._link_local.add((nodes.get(dpid), nodes.get(receiver.dpid)))

    def _booked(self, name: str, old: Booking | None, new: Booking | None) -> None:
        if gone := self._express.pop(name, None):
            self._delays_ms.pop(name, None)
            self._count(gone, -1)
        if new and new.service.express:
            self._express[name] = new
            self._count(new, 1)

    def _count(self, booking: Booking, sign: int) -> None:
        self._is_outdated, service = True, booking.service
        has_long_burst = service.may_be_tcp and not service.has_short_burst
        for tunnel in booking.allocation.tunnels:
            for arc in pairwise(tunnel.path):
                self._express_mbps[arc] += sign * tunnel.mbps
                self._long_bursts_kbit[arc] += sign * has_long_burst * service.burst_kbit(tunnel.mbps)


def _of_groups(service: Service) -> Iterator[str]:
    receivers = service.traffic.dst_ip
    if receivers and (receivers.is_multicast or str(receivers) == "255.255.255.255"):
        yield (
            "Its match is for broadcast or multicast, which switches carry to every host with no guarantee. "
            "Send to each receiver's own address, and reserve for that."
        )
