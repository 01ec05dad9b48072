"""A snapshot of the network as it is cabled now: all that the rule compiler needs to know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from optimizer.ledger import Site
from optimizer.model import Arc, LinkKey, Network, link_key

End = tuple[int, int]
"""A switch port: (datapath id, port number)."""


Tag = tuple[int, int]
"""A VLAN tag as a frame has it: (ethertype, priority bits and VLAN id)."""


@dataclass(frozen=True)
class Host:
    """`ips` are its IPv4 addresses, and `ipv6` the others. `tags` are those that it has put on frames."""

    mac: str
    dpid: int
    port: int
    ips: tuple[str, ...] = ()
    ipv6: tuple[str, ...] = ()
    tags: tuple[Tag, ...] = ()

    @property
    def end(self) -> End:
        return self.dpid, self.port


@dataclass(frozen=True)
class Wiring:
    """`ports` gives the port by which each arc leaves its switch, and `trunks` every port that is cabled to
    a switch. Links that are `broken` or `asleep` carry nothing. Those of `lost` switches may, but cannot
    be relied on. `dead` has the functions that cannot be used on their nodes.

    Each of `segments` is the ports in use on one learning switch, and `blocked` are those that would close a
    loop through one. `edges` are all other ports, among them the `function_ports`. `express` has the links
    whose ports say that they have the express queue.
    """

    network: Network
    ports: Mapping[Arc, int] = field(default_factory=dict)
    trunks: frozenset[End] = frozenset()
    hosts: tuple[Host, ...] = ()
    broken: frozenset[LinkKey] = frozenset()
    lost: frozenset[str] = frozenset()
    asleep: frozenset[LinkKey] = frozenset()
    dead: frozenset[Site] = frozenset()
    segments: tuple[tuple[End, ...], ...] = ()
    blocked: frozenset[End] = frozenset()
    edges: frozenset[End] = frozenset()
    function_ports: frozenset[End] = frozenset()
    express: frozenset[LinkKey] = frozenset()

    @cached_property
    def failed(self) -> frozenset[LinkKey]:
        return self.broken.union(*(self.network.switch_failures[node] for node in self.lost))

    @cached_property
    def down(self) -> frozenset[LinkKey]:
        """The links that no new tunnel may use."""
        return self.failed | self.asleep

    def same_outage(self, other: "Wiring") -> bool:
        """Whether both mean the same for bookings: the same links, and the same failures."""
        same_links = (self.failed, self.asleep, self.lost) == (other.failed, other.asleep, other.lost)
        return self.network is other.network and same_links and self.dead == other.dead

    def end_of(self, arc: Arc) -> End | None:
        """The port by which an arc leaves. None if no cable is known, or the arc starts at a midpoint."""
        return (self.network.dpids[arc[0]], self.ports[arc]) if arc in self.ports else None

    def is_cabled(self, link: LinkKey) -> bool:
        return link in self.ports or link[::-1] in self.ports

    def exits(self, node: str, hop: str) -> list[int]:
        """The port from a switch to its next hop, and those of the working cables beside that one."""
        if not self.network.midpoints:
            return [self.ports[node, hop]]
        around, down = self.network.switches_around, self.broken | self.asleep
        ends = set(around([node, hop]))
        beside = (far for far, _ in self.network.arcs_from[node] if set(around([node, far])) == ends)
        return [self.ports[node, far] for far in beside if link_key(node, far) not in down]

    @cached_property
    def segment_at(self) -> dict[End, tuple[End, ...]]:
        """The segment of each port that is in use on a learning switch."""
        return {end: segment for segment in self.segments for end in segment}

    def hosts_at(self, node: str) -> Sequence[Host]:
        return self._hosts_by_switch.get(self.network.dpids[node], ())

    def host_with(self, address: str) -> Host | None:
        """The host that has this IP address, written as `ipaddress` writes it."""
        return self._hosts_by_address.get(address)

    @cached_property
    def _hosts_by_address(self) -> dict[str, Host]:
        return {address: host for host in self.hosts for address in (*host.ips, *host.ipv6)}

    @cached_property
    def nodes(self) -> dict[int, str]:
        """The name of each switch, by datapath id."""
        return {dpid: node for node, dpid in self.network.dpids.items()}

    @cached_property
    def _hosts_by_switch(self) -> dict[int, list[Host]]:
        found: dict[int, list[Host]] = {}
        for host in self.hosts:
            found.setdefault(host.dpid, []).append(host)
        return found
