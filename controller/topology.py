"""The topology view: which switches, cables and hosts there are, and which of them work."""

import logging
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

from controller.cabling import Cable, Cabling, Rating, Run
from controller.hosts import Hosts, from_fact
from controller.segments import Segments
from controller.settings import Settings
from controller.wiring import End, Wiring
from optimizer.model import Arc, LinkKey, Network, link_key
from optimizer.nameplate import Nameplate

log = logging.getLogger("steadyflow")

PROBE_WAIT_S = 0.3
"""A port counts as leading to hosts once a discovery frame sent on it has stayed unanswered for this long."""
MAX_FLAPS = 5


@dataclass
class Port:
    up: bool
    probed_at: float | None = None
    usable_at: float = 0.0
    came_up_at: float | None = None
    flaps: int = 0
    name: str = ""
    mac: str = ""
    plate: Nameplate | None = None


@dataclass
class Switch:
    """`adrift_since` is when the controller last lost its grip on the tables; None while they are in sync.

    `heard_at` is the last sign of life of one that is not connected.
    """

    name: str
    adrift_since: float | None
    connected: bool = False
    heard_at: float = -math.inf
    ports: dict[int, Port] = field(default_factory=dict)


class Topology:
    """Takes in what switches report. With a network in the settings, only the ports and hosts are learnt.

    A cable is never forgotten for want of discovery frames, which a saturated link may drop. Links fail when
    a switch says so: on loss of carrier, or through BFD.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._configured = settings.network
        dpids = self._configured.dpids if self._configured else {}
        self.switches = {dpid: Switch(name, -math.inf) for name, dpid in dpids.items()}
        self.wires: dict[End, End] = {}
        self.cabling, self.segments, self.hosts = Cabling(settings), Segments(), Hosts()
        self.asleep: dict[str, frozenset[LinkKey]] = {}  # by the plan that put them to sleep
        self.cuts = 0  # how often a port that leads to a switch has gone down
        self._in_use = False

    def connect(self, dpid: int, name: str, ports: dict[int, bool]) -> bool:
        """Note a switch and the state of its ports. False if the configured network has no such switch."""
        if not self._configured:
            self._make_way_for(dpid, name)
            taken = {switch.name for switch in self.switches.values()}
            self.switches.setdefault(dpid, Switch(f"{name}-{dpid}" if name in taken else name, -math.inf))
        elif dpid not in self.switches:
            return False
        switch = self.switches[dpid]
        switch.connected = True
        known = switch.ports
        switch.ports = {number: replace(known.get(number, Port(up)), up=up) for number, up in ports.items()}
        self._unplug(lambda end: end[0] == dpid and end[1] not in ports)
        return True

    def _make_way_for(self, dpid: int, name: str) -> None:
        """A new Mininet may give an old name a new datapath id, or an old id a new name.

        Services keep to names, so a name that is in use is never given up.
        """
        for old, switch in list(self.switches.items()):
            if not switch.connected and (old == dpid) != (switch.name == name):
                if not self._in_use or (switch.name == name and dpid not in self.switches):
                    self.forget_cabling(old)
                    del self.switches[old]
                if not self._in_use:
                    self.cabling.forget([c for c in self.cabling.known if switch.name in (c.a, c.b)])

    def disconnect(self, dpid: int, now: float) -> None:
        self.switches[dpid].connected, self.switches[dpid].heard_at = False, now
        self.set_in_sync(dpid, False, now)

    def describe_port(self, end: End, name: str, mac: str) -> None:
        port = self.switches[end[0]].ports[end[1]]
        port.name, port.mac, port.plate = name, mac, Nameplate.from_mac(mac)

    def set_in_sync(self, dpid: int, in_sync: bool, now: float) -> None:
        switch = self.switches[dpid]
        if in_sync and switch.connected:
            switch.adrift_since = None
        elif switch.adrift_since is None:
            switch.adrift_since = now

    def set_port(self, end: End, up: bool, now: float) -> None:
        """A link that comes back is held down, for twice as long each time that it soon fails again."""
        port = self.switches[end[0]].ports.setdefault(end[1], Port(up))
        if up and not port.up:
            port.came_up_at, port.probed_at = now, None
            port.usable_at = now + self._settings.hold_down_s * 2**port.flaps
        elif port.up and not up:
            self.cuts += end in self.wires
            soon = port.came_up_at is not None and now < port.usable_at + self._settings.hold_down_s
            port.flaps = min(port.flaps + 1, MAX_FLAPS) if soon else 0
        port.up = up

    def remove_port(self, end: End) -> None:
        self.switches[end[0]].ports.pop(end[1], None)
        self.cuts += end in self.wires
        self._unplug(lambda other: other == end)

    def forget_cabling(self, dpid: int) -> None:
        """Drop what was learnt about a switch that has come back empty: it may be a different one."""
        for port in self.switches[dpid].ports.values() if dpid in self.switches else ():
            port.probed_at = None
        self._unplug(lambda end: end[0] == dpid)

    def forget(self, nodes: Collection[str], cables: Iterable[Cable]) -> None:
        """Take switches and cables out of the network. The switches' own cables must be among them."""
        for dpid in [dpid for dpid, switch in self.switches.items() if switch.name in nodes]:
            self.forget_cabling(dpid)
            del self.switches[dpid]
        self.cabling.forget(cables)

    def _unplug(self, is_gone: Callable[[End], bool]) -> None:
        """Forget what these ports led to. The far ends count as hosts' only once probed again."""
        for near, far in list(self.wires.items()):
            if is_gone(near) or is_gone(far):
                del self.wires[near]
                if port := self.port(near):
                    port.probed_at = None
        self.segments.leave(is_gone)
        self.hosts.forget_where(lambda host: is_gone(host.end))

    def add_wire(self, near: End, far: End) -> bool:
        """Note a cable between two ports. True if that is news."""
        if near[0] == far[0]:
            return self.add_segment(near, far)
        if self.wires.get(near) == far:
            return False
        self._unplug(lambda end: end in (near, far))
        self.wires.update({near: far, far: near})
        return True

    def add_segment(self, near: End, far: End) -> bool:
        """Note that a learning switch joins two ports. True if that is news.

        The hosts that were seen there may really be beyond it, and are found again.
        """
        if near == far or near in self.wires or far in self.wires or not self.segments.join(near, far):
            return False
        self.hosts.forget_where(lambda host: host.end in (near, far))
        return True

    def add_host(self, mac: str, end: End, ip: str | None) -> bool:
        """Note where a host is, and an address of it. True if that is news."""
        return self.hosts.learn(mac, end, ip)

    def port(self, end: End) -> Port | None:
        return self.switches[end[0]].ports.get(end[1]) if end[0] in self.switches else None

    def leads_to_hosts(self, end: End, now: float) -> bool:
        return end not in self.wires and self.is_probed(end, now)

    def is_probed(self, end: End, now: float) -> bool:
        port = self.port(end)
        if port is None or not port.up or port.probed_at is None:
            return False
        return now >= port.probed_at + PROBE_WAIT_S

    def ends(self) -> list[End]:
        """The working ports of all connected switches."""
        connected = ((dpid, switch) for dpid, switch in self.switches.items() if switch.connected)
        return [
            (dpid, number) for dpid, switch in connected for number, port in switch.ports.items() if port.up
        ]

    def wiring(self, now: float, in_use: bool) -> Wiring:
        """The present state. While it is `in_use`, a network loses nothing but by `forget`."""
        self._in_use = in_use
        if not (self._configured or in_use):
            unseen = [
                s.name
                for s in self.switches.values()
                if not s.ports and not s.connected and self._is_lost(s, now)
            ]
            self.forget(unseen, ())  # recalled from the store, and never seen since
        direct = [self._run(near, far) for near, far in self.wires.items() if near < far]
        working = {run for run in direct if self._usable(run.near, now) and self._usable(run.far, now)}
        segments, blocked = self.segments.choose(
            ((run.near[0], run.far[0]) for run in working if self._is_wanted(run)),
            lambda end: self._usable(end, now),
        )
        found = {run: self._rating(run) for run in direct}
        for segment in segments:
            for run in (self._run(*ends) for ends in combinations(segment, 2)):
                found[run] = self._rating(run, sharers=len(segment) - 1)
                working.add(run)
            for host in [host for host in self.hosts.values() if host.end in segment[1:]]:
                self.hosts.learn(host.mac, segment[0])
        if blocked:
            self.hosts.forget_where(lambda host: host.end in blocked)
        self.cabling.lay(found, now, in_use)
        network, runs, known = self.cabling.network(self._dpids()), self.cabling.runs, self.cabling.known
        ports: dict[Arc, int] = {}
        # Rules go on naming a deleted port, or a service would lose its working tunnel with its backup's.
        deleted = {cable: run for cable, run in self.cabling.last_runs.items() if self._is_deleted(run)}
        for cable, run in (deleted | runs).items():
            path = cable.path
            ports[path[0], path[1]], ports[path[-1], path[-2]] = run.near[1], run.far[1]
        ends = {(dpid, number) for dpid, switch in self.switches.items() for number in switch.ports}
        return Wiring(
            network,
            ports,
            trunks=frozenset(self.wires),
            hosts=tuple(self.hosts.values()),
            broken=frozenset(key for cable in known if runs.get(cable) not in working for key in cable.links),
            lost=frozenset(switch.name for switch in self.switches.values() if self._is_lost(switch, now)),
            asleep=frozenset(
                key for links in self.asleep.values() for key in links if key in network.arc_index
            ),
            segments=segments,
            blocked=blocked,
            edges=frozenset(ends.difference(self.wires, *self.segments.members)),
            express=frozenset(
                key for c, (plate, _) in known.items() if plate and plate.express for key in c.links
            ),
        )

    def unlisted_cables(self) -> list[End]:
        """One port of each cable between two switches that the settings do not link."""
        wires = self.wires.items()
        return [near for near, far in wires if near < far and not self._is_wanted(self._run(near, far))]

    def as_configured(self) -> Network:
        """The network without the limits that have been learnt."""
        return self.cabling.as_configured(self._dpids())

    def next_change_at(self, now: float) -> float:
        """When time alone next changes the wiring: a hold-down ends, or a switch counts as lost."""
        times = []
        for switch in self.switches.values():
            times += [port.usable_at for port in switch.ports.values() if port.usable_at > now]
            if switch.adrift_since is not None and not self._is_lost(switch, now):
                times.append(switch.adrift_since + self._settings.lost_after_s)
        return min(times, default=math.inf)

    def remembered(self) -> dict[str, Any]:
        """What has been learnt, as JSON data, so that a restarted controller wants the tables it left.

        Each host is stored on its own. The list here is filled only in stores that earlier releases wrote.
        """
        return {
            "switches": [[dpid, switch.name] for dpid, switch in self.switches.items()],
            "wires": [[*near, *far] for near, far in sorted(self.wires.items()) if near < far],
            "cables": self.cabling.remembered(),
            "segments": [sorted(list(end) for end in ports) for ports in self.segments.members],
            "asleep": {plan: sorted(list(link) for link in links) for plan, links in self.asleep.items()},
            "hosts": [],
        }

    def recall(self, data: dict[str, Any], now: float) -> None:
        for dpid, name in data["switches"]:
            if not self._configured or dpid in self.switches:
                switch = self.switches.setdefault(dpid, Switch(name, now))
                switch.adrift_since = switch.heard_at = now
        for a, a_port, b, b_port in data["wires"]:
            if a in self.switches and b in self.switches:
                self.add_wire((a, a_port), (b, b_port))
        for ports in data.get("segments", ()):
            for near, far in combinations(((dpid, port) for dpid, port in ports if dpid in self.switches), 2):
                self.add_segment(near, far)
        # Earlier releases have stored `links`, which are only the ends of first cables.
        only_ends = ([*link_key(*link), 1, None, 1, None] for link in data.get("links", ()))
        self.cabling.recall([*only_ends, *data.get("cables", ())], self._dpids())
        self.asleep = {
            plan: frozenset(link_key(*link) for link in links) for plan, links in data["asleep"].items()
        }
        self.hosts.update((h.mac, h) for h in map(from_fact, data["hosts"]) if h.dpid in self.switches)

    def _is_lost(self, switch: Switch, now: float) -> bool:
        return switch.adrift_since is not None and now >= switch.adrift_since + self._settings.lost_after_s

    def _usable(self, end: End, now: float) -> bool:
        switch = self.switches[end[0]]
        port = switch.ports.get(end[1])
        return port.up and now >= port.usable_at if port else not switch.connected

    def _dpids(self) -> dict[str, int]:
        return {switch.name: dpid for dpid, switch in sorted(self.switches.items())}

    def _run(self, one: End, other: End) -> Run:
        (a, near), (b, far) = sorted((self.switches[end[0]].name, end) for end in (one, other))
        return Run((a, b), near, far)

    def _is_deleted(self, run: Run) -> bool:
        """Whether a former cable's ports lead nowhere now."""
        ends = (run.near, run.far)
        return all(end[0] in self.switches and not ((port := self.port(end)) and port.up) for end in ends)

    def _is_wanted(self, run: Run) -> bool:
        return not self._configured or run.nodes in self._configured.arc_index

    def _rating(self, run: Run, sharers: int = 1) -> Rating | None:
        """None while a switch has not told us of its port. A link is as good as its poorer direction."""
        near, far = self.port(run.near), self.port(run.far)
        if not (near and far):
            return None
        plates = [port.plate for port in (near, far) if port.plate]
        if len(plates) < (
            2 if run.near in self.wires else 1
        ):  # only one cable to a learning switch may be shaped
            return Rating(None, sharers)
        capacity_mbps, delay_ms = min(p.capacity_mbps for p in plates), max(p.delay_ms for p in plates)
        return Rating(Nameplate(capacity_mbps, delay_ms, all(p.express for p in plates)), sharers)
