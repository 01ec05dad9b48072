"""Finds the routers between hosts, and tells a service that misses its packets how to reserve them.

A service knows its packets by the MAC addresses of its last node's hosts. Those for another subnet go to a
router's address instead, and so cross the network in several legs, each of which needs a service.
"""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from controller.claims import Ends, claim_of
from controller.compiler import samples
from controller.compiler.samples import HOSTS_HOP_LIMIT
from controller.core import Core
from controller.packets import hop_limit, ip_header
from controller.rules import Rule
from controller.tasks import Future
from controller.wiring import Host, Wiring
from optimizer.model import Booking, Service
from optimizer.model.fields import MAX_NAME_LENGTH
from optimizer.model.match import Address, Pattern

TRACE_S, REST_S, SHORT_REST_S = 5.0, 60.0, 5.0
"""Two hosts' packets are sampled for so long at most, and then left alone; briefly, if that was in vain."""
REMEMBERED_S = 600.0
MOST_WATCHED, MOST_TRACED = 1000, 16
_Pair = tuple[Address, Address]


class _Leg(NamedTuple):
    """Packets enter the network at `node`, for the host or router `receiver`."""

    node: str
    receiver: Host


class _Route(NamedTuple):
    """The first and last node of each leg that crosses a link, and the routers between the legs."""

    legs: tuple[tuple[str, str], ...]
    routers: tuple[str, ...]
    seen_at: float


@dataclass
class _Watch:
    """Two hosts with a router between them. `legs` are by the hop limit that packets have on each."""

    legs: dict[int, _Leg] = field(default_factory=dict)
    traced: Future[list[_Leg]] = field(default_factory=Future)
    wanted: Future[None] = field(default_factory=Future)  # a new service ends the rest


class Routers:
    """Samples show that two hosts have a router between them. Their packets are then traced for a moment."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._switches: set[int] = set()
        self._watches: dict[_Pair, _Watch] = {}
        self._resting: dict[Ends | None, dict[_Pair, _Watch]] = {}
        self._routes: dict[Ends, dict[_Pair, _Route]] = {}
        self._tracing = 0
        core.sample_watchers.append(self._sampled)
        core.books.watchers.append(self._booked)
        core.wiring_watchers.append(self._rewired)
        if core.switches_back.done:
            self._rewired(core.wiring, core.wiring)

    def warnings(self, service: Service) -> Iterator[str]:
        """A way back says nothing that its service says already."""
        if not (self._routes and (missed := self._missed_by(service))):
            return
        there = self._core.books.ledger.bookings.get(service.public_id)
        if service.is_way_back and there and self._missed_by(there.request):
            return
        (src, dst), route = missed
        what = f"Packets from {src} to {dst} pass the router {' and '.join(route.routers)}"
        if not route.legs:
            yield f"{what} and no link between switches, so they miss this service and need no reservation."
            return
        bodies = json.dumps(list(_for_legs(service, (src, dst), route.legs)))
        yield (
            f"{what}, so this service does not cover their whole way. Release it, unless it has other "
            f"traffic, and add one service for each leg: {bodies}"
        )

    def _missed_by(self, service: Service) -> tuple[_Pair, _Route] | None:
        claim, since = claim_of(service), self._core.loop.now() - REMEMBERED_S
        for pair, route in self._routes.get(claim.ends, {}).items():
            is_missed = route.seen_at > since and route.legs != ((service.src, service.dst),)
            if is_missed and claim.pattern.overlaps(Pattern.of(None, *pair, None, None)):
                return pair, route
        return None

    def _rewired(self, old: Wiring, new: Wiring) -> None:
        before, self._switches = self._switches, set(new.nodes)
        for dpid in self._switches - before:
            self._core.updater.hold((dpid, flow) for flow in samples.standing(dpid))
        for dpid in before - self._switches:
            self._release([(dpid, flow) for flow in samples.standing(dpid)])

    def _booked(self, name: str, old: Booking | None, new: Booking | None) -> None:
        if new and not old and self._resting:
            for watch in self._resting.get(claim_of(new.request).ends, {}).values():
                watch.wanted.resolve()

    def _sampled(self, dpid: int, metadata: int, frame: bytes) -> None:
        core, header = self._core, ip_header(frame) if metadata == dpid else None
        if not header or dpid not in core.wiring.nodes:
            return
        pair = (header.src_ip, header.dst_ip)
        if pair not in self._watches and len(self._watches) < MOST_WATCHED:
            self._watches[pair] = _Watch()
            core.loop.spawn(self._watch(pair, dpid))
        watch, receiver = self._watches.get(pair), core.topology.hosts.get(frame[:6].hex(":"))
        if watch and receiver:
            watch.legs[hop_limit(frame)] = _Leg(core.wiring.nodes[dpid], receiver)
            if legs := _whole_way(watch.legs, header.dst_ip):
                watch.traced.resolve(legs)

    async def _watch(self, pair: _Pair, dpid: int) -> None:
        """Trace two hosts' packets if a service could miss them, and then leave them alone for a while."""
        core, watch, ends = self._core, self._watches[pair], self._ends_of(pair)
        is_claimed = ends is not None and core.books.claims.exist_between(ends)
        if ends and is_claimed and self._tracing < MOST_TRACED:
            await self._trace(pair, watch, ends)
        is_answered = watch.traced.done if is_claimed else ends is not None
        resting = self._resting.setdefault(ends, {})
        resting[pair] = watch
        muted = core.updater.hold([(dpid, samples.muting(*pair))] if dpid in self._switches else [])
        await core.loop.first(watch.wanted, timeout_s=REST_S if is_answered else SHORT_REST_S)
        self._release(muted)
        del self._watches[pair], resting[pair]
        if not resting:
            del self._resting[ends]

    async def _trace(self, pair: _Pair, watch: _Watch, ends: Ends) -> None:
        core = self._core
        self._tracing += 1
        rules = core.updater.hold([(dpid, samples.tracing(dpid, *pair)) for dpid in self._switches])
        await core.loop.first(watch.traced, timeout_s=TRACE_S)
        self._release(rules)
        self._tracing -= 1
        if watch.traced.done:
            self._note(ends, pair, watch.traced.result())

    def _note(self, ends: Ends, pair: _Pair, legs: Sequence[_Leg]) -> None:
        core, now = self._core, self._core.loop.now()
        nodes = [(leg.node, core.wiring.nodes.get(leg.receiver.dpid, leg.node)) for leg in legs]
        routers = (_name_of(leg.receiver, pair[0].version) for leg in legs[:-1])
        route = _Route(tuple(dict.fromkeys((a, b) for a, b in nodes if a != b)), tuple(routers), now)
        recent = {p: r for p, r in self._routes.get(ends, {}).items() if r.seen_at > now - REMEMBERED_S}
        self._routes[ends] = {**recent, pair: route}
        if pair not in recent and route.legs != (ends[:2],):
            text = (
                f"packets from {pair[0]} to {pair[1]} pass the router {' and '.join(route.routers)}; "
                f"see the warnings of the services from {ends[0]} to {ends[1]}"
            )
            core.events.publish("warning", text, logging.WARNING)

    def _ends_of(self, pair: _Pair) -> Ends | None:
        wiring = self._core.wiring
        src, dst = (wiring.host_with(str(address)) for address in pair)
        return (wiring.nodes[src.dpid], wiring.nodes[dst.dpid], pair[0].version) if src and dst else None

    def _release(self, rules: Sequence[Rule]) -> None:
        """A switch that has been forgotten has no tables left."""
        tables = self._core.updater.tables
        self._core.updater.release(r for r in rules if r[0] in tables and r[1].key in tables[r[0]].wanted)


def _whole_way(legs: dict[int, _Leg], dst: Address) -> list[_Leg] | None:
    """The legs in order, once none is missing between the sender and the receiver."""
    first, last = max(legs), min(legs)
    arrives = str(dst) in (*legs[last].receiver.ips, *legs[last].receiver.ipv6)
    is_whole = arrives and first >= HOSTS_HOP_LIMIT and len(legs) == first - last + 1 > 1
    return [legs[limit] for limit in range(first, last - 1, -1)] if is_whole else None


def _name_of(router: Host, version: int) -> str:
    return next(iter(router.ips if version == 4 else router.ipv6), router.mac)


def _for_legs(service: Service, pair: _Pair, legs: Sequence[tuple[str, str]]) -> Iterator[dict[str, Any]]:
    """Requests that together give the packets what the service asks for. The first has any functions."""
    match = service.traffic
    match = match.model_copy(update={"src_ip": match.src_ip or pair[0], "dst_ip": match.dst_ip or pair[1]})
    common: dict[str, Any] = {"match": match, "src_host": None, "dst_host": None, "max_delay_ms": None}
    if service.max_delay_ms is not None and service.guaranteed:
        common["max_delay_ms"] = service.max_delay_ms / len(legs)
    stem = service.public_id[: MAX_NAME_LENGTH - 20]
    for number, (src, dst) in enumerate(legs, start=1):
        plain = {"kind": "flow", "functions": ()} if number > 1 else {}
        leg = service.model_copy(update={**common, **plain, "id": f"{stem}-{number}", "src": src, "dst": dst})
        yield leg.model_dump(mode="json", exclude_defaults=True)
