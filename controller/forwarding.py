"""Keeps the rules that need no reservation in line with the network, and changes only those that must."""

from collections.abc import Iterable
from functools import cache
from itertools import chain
from typing import NamedTuple
from zlib import crc32

from controller.compiler import address_labels, host_tags, plain
from controller.pairs import Pairs
from controller.rules import PACKET_IN_METER, Flow, Key, Rule
from controller.settings import Settings
from controller.tables import Confirmation
from controller.tasks import Loop, Signal, Task
from controller.updater import ASK_AGAIN_S, Updater
from controller.wiring import End, Host, Wiring
from optimizer.model import Network


class _Admitted(NamedTuple):
    """What the rules that a host has beside its routes are made from."""

    host: Host
    network: Network
    segments: tuple[tuple[End, ...], ...]

    def rules(self) -> list[Rule]:
        host = self.host
        everywhere = [*plain.unicast_arp_rules(host), *host_tags.retag_rules(host)]
        own = [
            *plain.admission_rules(host),
            *host_tags.untag_rules(host),
            *address_labels.delivery_rules(host),
        ]
        return [
            *((dpid, flow) for dpid in self.network.dpids.values() for flow in everywhere),
            *(rule for segment in self.segments for rule in plain.segment_rules(host, segment)),
            *((host.dpid, flow) for flow in own),
        ]


class Forwarding:
    """The pipeline, plain routes, hosts' own rules, and the rules that services between two nodes share.

    Its tasks are urgent: after a failure, plain routes are what carries every flow that has no backup.
    `unmetered` are the switches that have refused the meter for packet-ins.
    """

    def __init__(self, loop: Loop, updater: Updater, settings: Settings) -> None:
        self.unmetered: set[int] = set()
        self._loop, self._updater = loop, updater
        self._packet_ins_per_s = settings.packet_ins_per_s if settings.meters else None
        self._wiring = self._followed = Wiring(Network((), ()))
        self._news, self._progress = Signal(), Signal()
        self._pipelines: dict[int, list[Rule]] = {}
        self._routing: dict[str, Task[None]] = {}  # by MAC address
        self._admitted: dict[str, _Admitted] = {}
        self.pairs = Pairs(loop, updater, lambda: self._wiring)
        self._tree: tuple[Wiring, int, dict[str, str]] | None = None  # the last one that was needed
        loop.repeat(self._catch_up, urgent=True)

    def follow(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._news.notify()

    @property
    def busy(self) -> bool:
        return self._followed is not self._wiring or bool(self._routing)

    async def settled(self) -> None:
        """Wait until every switch that answers has its routes."""
        while self.busy:
            await self._progress.next()

    def do_without_meters_if_refused(self, dpid: int) -> None:
        """A switch that has no meters can still carry plain traffic."""
        tables = self._updater.of(dpid)
        key = ("meter", PACKET_IN_METER)
        if key in tables.refused and key in tables.wanted and tables.believed(key) is None:
            self.unmetered.add(dpid)
            self._set_pipeline(dpid, None)

    def _set_pipeline(self, dpid: int, packet_ins_per_s: int | None) -> None:
        old = self._pipelines.get(dpid, [])
        self._pipelines[dpid] = self._updater.hold((dpid, e) for e in plain.pipeline(packet_ins_per_s))
        self._updater.release(old)

    async def _catch_up(self) -> None:
        while self._followed is self._wiring:
            await self._news.next()
        old, new = self._followed, self._wiring
        for dpid in new.network.dpids.values() if new.network is not old.network else ():
            if dpid not in self._pipelines:
                self._set_pipeline(dpid, self._packet_ins_per_s)
                await self._loop.pause()
        self._updater.hold(chain.from_iterable(map(plain.trunk_rules, sorted(new.trunks - old.trunks))))
        self._updater.release(chain.from_iterable(map(plain.trunk_rules, sorted(old.trunks - new.trunks))))
        before, after = ({host.mac: host for host in wiring.hosts} for wiring in (old, new))
        arrived = [host for mac, host in after.items() if before.get(mac) is not host]
        left = [host for mac, host in before.items() if after.get(mac) is not host]
        # A host's services must find its packets for as long as any plain route would lead past them.
        for mac in sorted(before.keys() - after.keys()):
            self._forget(mac)
            await self._loop.pause()
        dpids = sorted({host.dpid for host in (*arrived, *left)})
        await self.pairs.follow_hosts(new.nodes[dpid] for dpid in dpids if dpid in new.nodes)
        for host in sorted({*arrived, *self._misrouted(old, new)}, key=lambda host: (host.dpid, host.mac)):
            self._stop_routing(host.mac)
            self._routing[host.mac] = self._loop.spawn(self._route(host, new), urgent=True)
        self._followed = new
        self._progress.notify()

    def _misrouted(self, old: Wiring, new: Wiring) -> Iterable[Host]:
        """The hosts whose routes may have to change. A failure changes only those that used the link."""
        if new.network is not old.network or (new.ports, new.lost) != (old.ports, old.lost):
            return new.hosts
        if new.segments != old.segments:
            return new.hosts
        if (new.broken, new.asleep) == (old.broken, old.asleep):
            return ()
        if new.lost or new.network.midpoints or not old.down <= new.down:
            return new.hosts
        arcs = [arc for a, b in new.down - old.down for arc in ((a, b), (b, a))]
        exits = [(self._updater.of(new.network.dpids[a]).wanted, new.ports[a, b]) for a, b in arcs]

        def used_one(host: Host) -> bool:
            routes = ((wanted, plain.route_rule(host.mac, port)) for wanted, port in exits)
            return any(wanted.get(route.key) == route for wanted, route in routes)

        return [host for host in new.hosts if host.mac in self._routing or used_one(host)]

    async def _route(self, host: Host, wiring: Wiring) -> None:
        """Point every switch at a host, and then let the host's own frames in.

        A switch changes its route only once all between it and the host have theirs, so no loop can form.
        """
        await self._until_chains_find(host, wiring)
        if not (self._tree and self._tree[0] is wiring and self._tree[1] == host.dpid):
            self._tree = (wiring, host.dpid, plain.next_hops(wiring, wiring.nodes[host.dpid]))
        hops, dpids = self._tree[2], wiring.network.dpids
        route = cache(lambda port, delivers=False: plain.route_rule(host.mac, port, delivers))
        key, replaces_any, share = route(None).key, False, crc32(host.mac.encode()) >> 8
        for node in dpids.keys() - hops.keys():
            self._updater.of(dpids[node]).set(key, route(None))
        behind: dict[int | None, list[tuple[int, Flow]]] = {}  # by the nearest switch ahead that changes too
        changing_ahead: dict[str, int | None] = {}
        for node, hop in hops.items():
            changing_ahead[node] = changing_ahead.get(hop)
            if node not in dpids:  # the midpoint of a cable
                continue
            tables = self._updater.of(dpids[node])
            if hop == node:
                flow = route(host.port, host.end not in wiring.segment_at)
            else:  # parallel cables share the hosts
                exits = wiring.exits(node, hop)
                flow = route(exits[share % len(exits)])
            if key in tables.actual or tables.wanted.get(key) != flow:
                behind.setdefault(changing_ahead[node], []).append((tables.dpid, flow))
                changing_ahead[node] = tables.dpid
                replaces_any |= (
                    tables.believed(key) not in (None, flow) or tables.wanted.get(key, flow) != flow
                )
        if replaces_any:
            await self._switch_in_order(key, behind)
        else:
            routes = [rule for rules in behind.values() for rule in rules]
            for dpid, flow in routes:
                self._updater.of(dpid).set(key, flow)
            await self._updater.confirmed(routes)
        if self._admitted.get(host.mac) != (admitted := _Admitted(host, wiring.network, wiring.segments)):
            self._admit(host.mac, admitted)
        del self._routing[host.mac]
        self._progress.notify()

    async def _until_chains_find(self, host: Host, wiring: Wiring) -> None:
        """Wait until the chains that end at a host's switch catch its packets.

        A first switch that is out of reach is waited for only if it has a route to where the host was before.
        """
        route = plain.route_rule(host.mac, None).key
        for src, locator in self.pairs.guards_for(host, wiring):
            while await self._updater.confirmed([locator]) and self._updater.of(locator[0]).believed(route):
                if wiring.network.switch_failures[src] <= self._wiring.broken:
                    break
                await self._loop.sleep(ASK_AGAIN_S)

    async def _switch_in_order(self, key: Key, behind: dict[int | None, list[tuple[int, Flow]]]) -> None:
        under_way: dict[Confirmation, int] = {}
        free = behind.pop(None, [])
        while free or under_way:
            for dpid, flow in free:
                self._updater.of(dpid).set(key, flow, urgent=True)
                under_way[self._updater.confirmed([(dpid, flow)])] = dpid
            await self._loop.first(*under_way)
            done = [under_way.pop(confirmation) for confirmation in list(under_way) if confirmation.done]
            free = [rule for dpid in done for rule in behind.pop(dpid, ())]

    def _admit(self, mac: str, new: _Admitted | None) -> None:
        """Replace the rules that a host has beside its routes."""
        old = self._admitted.pop(mac, None)
        if new:
            self._admitted[mac] = new
            self._updater.hold(new.rules())
        if old:
            self._updater.release(old.rules())

    def _forget(self, mac: str) -> None:
        self._stop_routing(mac)
        self._admit(mac, None)
        key = plain.route_rule(mac, None).key
        for tables in self._updater.tables.values():
            tables.set(key, None, urgent=True)

    def _stop_routing(self, mac: str) -> None:
        if task := self._routing.pop(mac, None):
            task.cancel()
