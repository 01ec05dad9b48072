"""A snapshot of the network as it is cabled now: all that the rule compiler needs to know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from optimizer.ledger import Site
from optimizer.model import Arc, LinkKey, Network

End = tuple[int, int]
"""A switch port: (datapath id, port number)."""


@dataclass(frozen=True)
class Host:
    """`ips` are its IPv4 addresses, and `ipv6` the others."""

    mac: str
    dpid: int
    port: int
    ips: tuple[str, ...] = ()
    ipv6: tuple[str, ...] = ()


@dataclass(frozen=True)
class Wiring:
    """`ports` gives the port by which each arc leaves its first node, and `trunks` every port that leads to
    a switch. Links that are `broken` or `asleep` carry nothing. Those of `lost` switches may, but cannot
    be relied on. `dead` has the functions that cannot be used on their nodes.
    """

    network: Network
    ports: Mapping[Arc, int] = field(default_factory=dict)
    trunks: frozenset[End] = frozenset()
    hosts: tuple[Host, ...] = ()
    broken: frozenset[LinkKey] = frozenset()
    lost: frozenset[str] = frozenset()
    asleep: frozenset[LinkKey] = frozenset()
    dead: frozenset[Site] = frozenset()

    @cached_property
    def failed(self) -> frozenset[LinkKey]:
        return self.broken | {link.key for link in self.network.links if not self.lost.isdisjoint(link.key)}

    @cached_property
    def down(self) -> frozenset[LinkKey]:
        """The links that no new tunnel may use."""
        return self.failed | self.asleep

    def same_outage(self, other: "Wiring") -> bool:
        """Whether both mean the same for bookings: the same links, and the same failures."""
        same_links = (self.failed, self.asleep, self.lost) == (other.failed, other.asleep, other.lost)
        return self.network is other.network and same_links and self.dead == other.dead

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
