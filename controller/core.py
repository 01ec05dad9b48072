"""The controller without Ryu: its parts, and the task that follows the network. Tests run it on a model.

requests --+                                     +--> saver --> store
           +--> decider --> schedule --> executor --> installer --+
repairer --+    (workers)                                         +--> updater <--> switches
    ^                                                             |    (audits)
    +----------- topology --> wiring -------------> forwarding ---+
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from controller import recovery, sites
from controller.books import Books
from controller.clock import in_slices
from controller.decider import Decider, Rank
from controller.drains import Drains
from controller.errors import StoreError
from controller.events import Events
from controller.executor import Executor
from controller.flooding import Flooding
from controller.forgetting import Forgetting
from controller.forwarding import Forwarding
from controller.hosts import as_fact
from controller.installer import Installer
from controller.instances import Instances, Runner, sites_of
from controller.link_checks import LinkChecks
from controller.notices import Notices
from controller.packets import Header, ip_header
from controller.repairer import Repairer
from controller.rules import ANY_NODE
from controller.saver import Saver
from controller.schedule import Schedule
from controller.settings import Settings
from controller.solvers import Process
from controller.store import Row, Store
from controller.tasks import Future, Loop, Signal
from controller.topology import Topology
from controller.updater import Switches, Updater
from controller.wiring import Host, Wiring
from optimizer.errors import InputError
from optimizer.flexibility.records import Recorder
from optimizer.model import Booking, LinkKey, link_key
from optimizer.verify import Violation

RESTART_WAIT_S = 10.0
"""Open vSwitch waits up to 8 s between attempts to reconnect."""
READ_WAIT_S = 1.0
"""A standby's switches are connected already, and get only this long to be read."""
CHECK_EVERY_S = 1.0
SEARCH_S, SEARCH_AGAIN_S = 2.0, 0.5
"""How long a host is looked for by its address, and how often it is asked."""


class Core:
    """It opens the store at once, and does all else in tasks of `loop`.

    `listening_since` is when switches could first connect, which for a standby was long ago. After a restart
    no rule is touched until `switches_back`: a rule that looks stale on one may be in use by another.

    `ask_for(address)` asks all hosts who has an address. `wiring_watchers` hear of each old and new wiring,
    and `sample_watchers` of each frame that the table for splits shows: its switch, metadata and bytes.
    """

    def __init__(
        self,
        settings: Settings,
        loop: Loop,
        store: Store,
        switches: Switches,
        workers: Sequence[Process],
        runner: Runner | None,
        listening_since: float | None = None,
    ) -> None:
        self.settings, self.loop, self.store = settings, loop, store
        self.topology = Topology(settings)
        instances = Instances(runner)
        self.sites = sites.SiteMonitor(self.topology, instances, settings.hold_down_s)
        self._since = loop.now() if listening_since is None else listening_since
        try:
            self.events = Events(Recorder(settings.records, settings.policy) if settings.records else None)
            facts, rows = self._recall(has_runner=runner is not None)
        except BaseException:
            store.close()
            raise
        self.books = Books(self.wiring.network)
        self.saver = Saver(loop, store, facts)
        self.updater = Updater(loop, switches, self.events, settings.audit_s)
        self.forwarding = Forwarding(loop, self.updater, settings)
        self._flooding = Flooding(loop, self.updater)
        self.notices = Notices(self.events, loop.now)
        self.link_checks = LinkChecks(loop, settings, self.topology, self._wiring, self.notices)
        self.forgetting = Forgetting(self)
        self.installer = Installer(
            loop, settings, self._wiring, self.updater, self.forwarding, self.saver, instances
        )
        self.schedule = Schedule(loop, self.books)
        self._drains = Drains(loop, settings, self._wiring, switches)
        self.executor = Executor(
            loop, settings, self._wiring, self.schedule, self.installer, self._drains, self.events
        )
        self.decider = Decider(loop, self.books, self._wiring, workers, self.schedule, self.executor)
        self.repairer = Repairer(loop, self.books, self.decider, self.forwarding, self.events)
        self.updater.on_sync, self.updater.on_empty = self._switch_synced, self._switch_empty
        instances.on_change = self.notice
        self.installer.buckets.on_outdated = self.repairer.recompile
        self.installer.buckets.headroom = self.books.headroom
        self.decider.on_freed, self.decider.on_undone = self.repairer.room_freed, self.repairer.request_undone
        for name, (booking, numbers) in in_slices(rows.items()):
            self.books.book(name, booking)
            self.executor.confirmed[name] = booking
            self.installer.parts.numbers.recall(numbers)
        self.switches_back: Future[None] = Future()
        self.ask_for: Callable[[str], None] = lambda address: None
        self.wiring_watchers: list[Callable[[Wiring, Wiring], None]] = []
        self.sample_watchers: list[Callable[[int, int, bytes], None]] = [self.fragment_seen]
        self._rewired = Signal()
        self._news, self._unnoticed = Signal(), True
        self._found_empty = self._given_way = self.recovered = False
        self._scans = 0
        self._stored_asleep = dict(self.topology.asleep)
        self._stored_hosts: dict[str, Host | None] = {
            name.removeprefix(recovery.HOST_FACT): None
            for name in facts
            if name.startswith(recovery.HOST_FACT)
        }
        loop.spawn(self._start(rows))

    def _recall(self, has_runner: bool) -> tuple[dict[str, object], dict[str, Row]]:
        try:
            facts = self.store.facts()
            if (remembered := recovery.stored_topology(facts)) is not None:
                self.topology.recall(remembered, self._since)
            wiring = self.topology.wiring(self._since, in_use=True)
            dead = facts.get(sites.FACT) if has_runner else None  # with no runner, none could ever return
            self.wiring = replace(wiring, dead=self.sites.recall(dead, wiring.network.dpids, self._since))
            rows = {row[0].service.id: row for row in in_slices(self.store.services())}
            recovery.check_fit(self.topology.as_configured(), (booking for booking, _ in rows.values()))
        except (Violation, InputError) as error:
            raise StoreError(
                f"{self.store.path}: the stored services do not fit this network ({error}); "
                "go back to the earlier settings, or name another store"
            ) from error
        except (KeyError, TypeError, ValueError) as error:
            raise StoreError(
                f"{self.store.path}: the store is damaged ({error!r}), and is left as it was"
            ) from error
        return facts, rows

    def close(self) -> None:
        self.decider.solvers.close()
        self.events.close()
        self.store.close()

    @property
    def settled(self) -> bool:
        """Whether the switches, the store and the bookings reflect all that is known of the network."""
        parts = (self.forwarding, self._flooding, self.repairer, self.saver, self.updater, self.decider)
        under_way = self._unnoticed or self._scans or self.executor.running
        return self.recovered and not under_way and not any(part.busy for part in parts)

    def give_way(self) -> None:
        """Decide nothing more, as another controller rules the switches. The store stays as it is."""
        self._given_way = True
        self.decider.bar(Rank.REPAIR, True)

    def notice(self) -> None:
        """Say that the topology may have changed."""
        self._unnoticed = True
        self._news.notify()

    def switch_connected(self, dpid: int, name: str, ports: dict[int, bool]) -> bool:
        """False if the switch is not ours to manage."""
        if ours := self.topology.connect(dpid, name, ports):
            self.notice()
            self.updater.connected(dpid)
        return ours

    def switch_left(self, dpid: int) -> None:
        self.topology.disconnect(dpid, self.loop.now())
        self.updater.disconnected(dpid)
        self.notice()

    async def find_host(self, address: str) -> Host | None:
        """The host that has an IP address. One that is not known is looked for."""
        until = self.loop.now() + SEARCH_S
        while not self.wiring.host_with(address) and self.loop.now() < until:
            self.ask_for(address)
            patience = self.loop.sleep(SEARCH_AGAIN_S)
            while not (patience.done or self.wiring.host_with(address)):
                await self.loop.first(patience, self._rewired.next())
        return self.wiring.host_with(address)

    def chained_to(self, dpid: int, header: Header) -> set[int]:
        """The last switches of the chains that could claim a packet here; ANY_NODE for an address."""
        chains = self.books.chains_from.get(self.wiring.nodes.get(dpid, ""), {}).values()
        dpids = self.wiring.network.dpids
        barred = {ANY_NODE if c.address else dpids[c.dst] for c in chains if header.could_belong_to(c)}
        return barred | self.forwarding.pairs.fences.chained_to(dpid, header, self.wiring)

    def fragment_seen(self, dpid: int, towards: int, frame: bytes) -> None:
        """Note a first fragment, which was for a host of the switch `towards` or for an address."""
        nodes, header = self.wiring.nodes, ip_header(frame)
        if header and dpid in nodes:
            service = self.books.claims.claiming(nodes[dpid], nodes.get(towards, header.dst_ip), header)
            rules = self.installer.installed.get(service.id) if service else None
            if rules and self.installer.fragments.note(rules):
                name, warnings = rules.booking.request.id, self.installer.fragments.warnings(rules)
                self.events.publish("warning", f"{name}: {' '.join(warnings)}", logging.WARNING, id=name)

    def plans(self) -> set[str]:
        booked = {booking.plan for booking in self.books.ledger.bookings.values() if booking.plan}
        return booked | set(self.topology.asleep)

    def set_asleep(self, plan: str, links: frozenset[LinkKey]) -> None:
        """Say which links a plan has put to sleep."""
        if links == self.topology.asleep.get(plan, frozenset()):
            return
        self.topology.asleep.pop(plan, None)
        if links:
            self.topology.asleep[plan] = links
        self.look()

    def _wiring(self) -> Wiring:
        return self.wiring

    def _switch_synced(self, dpid: int, in_sync: bool) -> None:
        if not in_sync:
            self.forwarding.do_without_meters_if_refused(dpid)
        switch = self.topology.switches.get(dpid)
        if switch and (switch.adrift_since is None) != in_sync:
            self.topology.set_in_sync(dpid, in_sync, self.loop.now())
            self.notice()

    def _switch_empty(self, dpid: int) -> None:
        """It has restarted, or this is a new network, in which case nobody is worth waiting for."""
        self.topology.forget_cabling(dpid)
        self._found_empty = True
        self.notice()

    async def _start(self, rows: dict[str, Row]) -> None:
        until = max(self._since + RESTART_WAIT_S, self.loop.now() + READ_WAIT_S)
        while rows and not self._found_empty and self.loop.now() < until and self._is_worth_waiting():
            await self.loop.first(self._news.next(), timeout_s=until - self.loop.now())
        if self._given_way:
            return
        self.switches_back.resolve()
        guarded = [self.updater.of(self.wiring.network.dpids[node]) for node in self.books.chains_from]
        for tables in guarded:  # a switch that has restarted too must get its chains before its hosts
            tables.expect_guards(True)
        self.look(first=True)
        self.loop.repeat(self._follow, urgent=True)
        await self.forwarding.settled()
        await self.installer.check_instances(sites_of(booking for booking, _ in rows.values()))
        self.look()
        self._flooding.start()
        await recovery.reinstall(self.loop, self.installer, self.updater, self._drains, rows)
        for tables in guarded:
            tables.expect_guards(False)
        self.decider.start()
        self.repairer.start()
        for turn in (self._check_instances, self.forgetting.turn, self.link_checks.turn):
            self.loop.repeat(turn)
        self.recovered = True

    def _is_worth_waiting(self) -> bool:
        """Whether switches are still to come, and no repair is due.

        One is due after a cut that has just happened, or that a service crosses. A switch that has lost all
        its links is taken for dead.
        """
        wiring, ledger = self.topology.wiring(self._since, in_use=True), self.books.ledger
        cut = {link for link in wiring.broken if wiring.is_cabled(link) and link in ledger.network.arc_index}
        if self.topology.cuts or ledger.working_mbps[ledger.arcs_of(cut)].any():
            return False
        for dpid, switch in self.topology.switches.items():
            links = wiring.network.switch_failures[switch.name]
            if not self.updater.knows(dpid) and (switch.connected or not (links and links <= cut)):
                return True
        return False

    async def _follow(self) -> None:
        if not self._unnoticed:
            now = self.loop.now()
            due_s = min(self.topology.next_change_at(now), self.sites.next_change_at(now)) - now
            await self.loop.first(self._news.next(), timeout_s=min(due_s, CHECK_EVERY_S))
        self.look()

    def look(self, first: bool = False) -> None:
        """Take the topology as it is now, and tell each part what has changed for it."""
        self._unnoticed = False
        in_use = bool(self.books.ledger.bookings or self.executor.running)
        old, new = self.wiring, self.topology.wiring(self.loop.now(), in_use)
        dpids, instances = new.network.dpids, self.installer.instances.ports.items()
        function_ports = frozenset((dpids[node], port) for (node, _), port in instances if node in dpids)
        new = replace(new, dead=self.sites.look(new, self.loop.now()), function_ports=function_ports)
        self.saver.remember(sites.FACT, self.sites.remembered())
        if self.topology.asleep != self._stored_asleep or first or new != old:
            self._remember(new)
        if new == old and not first:
            return
        self.wiring = new
        self.forwarding.follow(new)
        self._flooding.follow(new)
        if first or not new.same_outage(old):
            self.repairer.outage_changed(worse=first or not (new.down <= old.down and new.dead <= old.dead))
            self.decider.news.notify()
        self._recompile_for(old, new)
        for watcher in self.wiring_watchers:
            watcher(old, new)
        self._rewired.notify()
        self._announce(old, new)

    def _announce(self, old: Wiring, new: Wiring) -> None:
        changed = new.broken ^ old.broken
        for cable in sorted(c for c in self.topology.cabling.known if c.links & changed) if changed else ():
            up, number = (
                new.broken.isdisjoint(cable.links),
                {"cable": cable.number} if cable.number > 1 else {},
            )
            text = f"link {cable.name} is {'up' if up else 'down'}"
            self.events.publish("link", text, logging.INFO, link=(cable.a, cable.b), up=up, **number)
        for node in sorted((new.lost ^ old.lost).intersection(new.network.dpids)):
            up = node not in new.lost
            self.events.publish("switch", f"switch {node} is {'in sync' if up else 'lost'}", node=node, up=up)
        for node, function in sorted(new.dead ^ old.dead):
            up = (node, function) not in new.dead
            text = f"{function} works again on {node}" if up else self.sites.dead[node, function]
            self.events.publish("function", text, node=node, function=function, up=up)

    def _remember(self, wiring: Wiring) -> None:
        self._stored_asleep = dict(self.topology.asleep)
        self.saver.remember("topology", self.topology.remembered())
        before, self._stored_hosts = self._stored_hosts, {host.mac: host for host in wiring.hosts}
        for mac in before.keys() - self._stored_hosts.keys():
            self.saver.remember(recovery.HOST_FACT + mac, None)
        for host in wiring.hosts:
            if before.get(host.mac) is not host:
                self.saver.remember(recovery.HOST_FACT + host.mac, as_fact(host))

    def _recompile_for(self, old: Wiring, new: Wiring) -> None:
        """Services' rules name ports, and those with an address also name a host."""
        bookings = self.books.ledger.bookings
        if self.books.with_address and old.hosts != new.hosts:
            changed = {new.nodes.get(host.dpid) for host in set(old.hosts) ^ set(new.hosts)}
            self.repairer.recompile(n for n in self.books.with_address if bookings[n].service.dst in changed)
        if arcs := {link_key(*arc) for arc, port in new.ports.items() if old.ports.get(arc) != port}:
            self._recompile_where(
                lambda b: not arcs.isdisjoint(self.books.ledger.links_used(b.service, b.allocation))
            )

    def _recompile_where(self, is_outdated: Callable[[Booking], bool]) -> None:
        async def scan(bookings: Sequence[Booking]) -> None:
            outdated = []
            for booking in bookings:
                outdated += [booking.service.id] if is_outdated(booking) else []
                await self.loop.pause()
            self.repairer.recompile(outdated)
            self._scans -= 1

        self._scans += 1
        self.loop.spawn(scan(list(self.books.ledger.bookings.values())))

    async def _check_instances(self) -> None:
        """A controller that rules no switch leaves functions alone: they may be another controller's."""
        await self.loop.sleep(CHECK_EVERY_S)
        if any(map(self.updater.knows, self.topology.switches)):
            self.sites.plan_trial(self.loop.now())
            if moved := await self.installer.check_instances():
                self._recompile_where(lambda b: bool(b.service.functions and moved & sites_of([b])))
            await self.installer.stop_idle_instances()
