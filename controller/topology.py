"""The topology view: which switches, cables and hosts there are, and which of them work."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any

from controller.settings import Settings
from controller.wiring import End, Host, Wiring
from optimizer.model import Arc, Link, LinkKey, Network, Node, link_key

log = logging.getLogger("steadyflow")

PROBE_WAIT_S = 0.3
"""A port counts as leading to hosts once a discovery frame sent on it has stayed unanswered for this long."""
MAX_HOSTS = 4096
MAX_ADDRESSES = 16
MAX_FLAPS = 5


@dataclass
class Port:
    up: bool
    probed_at: float | None = None
    usable_at: float = 0.0
    came_up_at: float | None = None
    flaps: int = 0


@dataclass
class Switch:
    """`adrift_since` is when the controller last lost its grip on the tables; None while they are in sync."""

    name: str
    adrift_since: float | None
    connected: bool = False
    ports: dict[int, Port] = field(default_factory=dict)


class Topology:
    """Takes in what switches report. With a network in the settings, only the ports and hosts are learnt.

    A cable is never forgotten for want of discovery frames, which a saturated link may drop. Links fail when
    a switch says so: on loss of carrier, or through BFD.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._configured = settings.network
        self._network = settings.network or Network((), (), catalogue=settings.chains)
        self.switches = {dpid: Switch(name, float("-inf")) for name, dpid in self._network.dpids.items()}
        self.wires: dict[End, End] = {}
        self.hosts: dict[str, Host] = {}
        self.asleep: dict[str, frozenset[LinkKey]] = {}  # by the plan that put them to sleep
        self.cuts = 0  # how often a port that leads to a switch has gone down
        self._links: set[LinkKey] = set()

    def connect(self, dpid: int, name: str, ports: dict[int, bool]) -> bool:
        """Note a switch and the state of its ports. False if the configured network has no such switch."""
        if dpid not in self.switches:
            if self._configured:
                log.warning("switch %d is not in the configured network, and is ignored", dpid)
                return False
            taken = {switch.name for switch in self.switches.values()}
            self.switches[dpid] = Switch(name if name not in taken else f"{name}-{dpid}", float("-inf"))
        switch = self.switches[dpid]
        switch.connected = True
        known = switch.ports
        switch.ports = {number: replace(known.get(number, Port(up)), up=up) for number, up in ports.items()}
        return True

    def disconnect(self, dpid: int, now: float) -> None:
        self.switches[dpid].connected = False
        self.set_in_sync(dpid, False, now)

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
        self._forget_hosts({end})

    def forget_cabling(self, dpid: int) -> None:
        """Drop what was learnt about a switch that has come back empty: it may be a different one."""
        # Until they are probed again, the cables' ports must not count as hosts'.
        for near, far in self.wires.items():
            if dpid in (near[0], far[0]) and (port := self.switches[near[0]].ports.get(near[1])):
                port.probed_at = None
        self.wires = {near: far for near, far in self.wires.items() if dpid not in (near[0], far[0])}
        self.hosts = {mac: host for mac, host in self.hosts.items() if host.dpid != dpid}

    def add_wire(self, near: End, far: End) -> bool:
        """Note a cable between two ports. True if that is news."""
        if near[0] == far[0] or self.wires.get(near) == far:
            return False
        for end in (near, far):
            if old := self.wires.pop(end, None):
                self.wires.pop(old, None)
        self.wires.update({near: far, far: near})
        self._forget_hosts({near, far})
        arc = (self.switches[near[0]].name, self.switches[far[0]].name)
        if self._configured and arc not in self._configured.arc_index:
            log.warning("the cable between %s and %s is not in the configured network, and is not used", *arc)
        return True

    def add_host(self, mac: str, end: End, ip: str | None) -> bool:
        """Note where a host is, and an address of it. True if that is news."""
        known = self.hosts.get(mac)
        ips = known.ips if known else ()
        if ip and ip not in ips:
            for other in [host for host in self.hosts.values() if ip in host.ips]:
                self.hosts[other.mac] = replace(other, ips=tuple(held for held in other.ips if held != ip))
            ips = (*ips, ip)[-MAX_ADDRESSES:]
        if known or len(self.hosts) < MAX_HOSTS:
            self.hosts[mac] = Host(mac, *end, ips)
        return self.hosts.get(mac) != known

    def leads_to_hosts(self, end: End, now: float) -> bool:
        return end not in self.wires and self.is_probed(end, now)

    def is_probed(self, end: End, now: float) -> bool:
        port = self.switches[end[0]].ports.get(end[1])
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
        """The present state. While it is `in_use`, a discovered network grows but does not shrink."""
        if not (self._configured or in_use):
            self._links.clear()
            for dpid, switch in list(self.switches.items()):
                if not switch.ports and not switch.connected and self._is_lost(switch, now):
                    self.forget_cabling(dpid)  # recalled from the store, and never seen since
                    del self.switches[dpid]
        ports: dict[Arc, int] = {}
        working = set()
        for near, far in sorted(self.wires.items()):  # of parallel cables, the first is used
            a, b = self.switches[near[0]].name, self.switches[far[0]].name
            if (a, b) not in ports:
                ports[a, b], ports[b, a] = near[1], far[1]
                if self._usable(near, now) and self._usable(far, now):
                    working.add(link_key(a, b))
        if not self._configured:
            self._links.update(link_key(*arc) for arc in ports)
            self._discover()
        return Wiring(
            self._network,
            ports,
            frozenset(self.wires),
            tuple(self.hosts.values()),
            frozenset(link.key for link in self._network.links if link.key not in working),
            frozenset(switch.name for switch in self.switches.values() if self._is_lost(switch, now)),
            frozenset(
                key for links in self.asleep.values() for key in links if key in self._network.arc_index
            ),
        )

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
            "links": sorted(list(link) for link in self._links),
            "asleep": {plan: sorted(list(link) for link in links) for plan, links in self.asleep.items()},
            "hosts": [],
        }

    def recall(self, data: dict[str, Any], now: float) -> None:
        for dpid, name in data["switches"]:
            if not self._configured or dpid in self.switches:
                self.switches.setdefault(dpid, Switch(name, now)).adrift_since = now
        for a, a_port, b, b_port in data["wires"]:
            if a in self.switches and b in self.switches:
                self.add_wire((a, a_port), (b, b_port))
        self._links = {link_key(*link) for link in data["links"]}
        self.asleep = {
            plan: frozenset(link_key(*link) for link in links) for plan, links in data["asleep"].items()
        }
        for mac, dpid, port, ips in data["hosts"]:
            if dpid in self.switches:
                self.hosts[mac] = Host(mac, dpid, port, tuple(ips))

    def _is_lost(self, switch: Switch, now: float) -> bool:
        return switch.adrift_since is not None and now >= switch.adrift_since + self._settings.lost_after_s

    def _usable(self, end: End, now: float) -> bool:
        switch = self.switches[end[0]]
        port = switch.ports.get(end[1])
        return port.up and now >= port.usable_at if port else not switch.connected

    def _forget_hosts(self, ends: set[End]) -> None:
        self.hosts = {mac: host for mac, host in self.hosts.items() if (host.dpid, host.port) not in ends}

    def _discover(self) -> None:
        """Port speeds say nothing about emulated links, so every link gets the configured capacity."""
        dpids = {switch.name: dpid for dpid, switch in sorted(self.switches.items())}
        if dpids != self._network.dpids or self._links != {link.key for link in self._network.links}:
            capacity_mbps = self._settings.default_capacity_mbps
            self._network = Network(
                tuple(Node(name=name, dpid=dpid) for name, dpid in dpids.items()),
                tuple(Link(a=a, b=b, capacity_mbps=capacity_mbps) for a, b in sorted(self._links)),
                catalogue=self._settings.chains,
            )
