"""A snapshot of the network as it is cabled now: all that the rule compiler needs to know."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from optimizer.model import Arc, LinkKey, Network

End = tuple[int, int]
"""A switch port: (datapath id, port number)."""


@dataclass(frozen=True)
class Host:
    mac: str
    dpid: int
    port: int
    ips: tuple[str, ...] = ()


@dataclass(frozen=True)
class Wiring:
    """`ports` gives the port by which each arc leaves its first node, and `trunks` every port that leads to
    a switch. Links that are `broken` or `asleep` carry nothing. Those of `lost` switches may, but cannot
    be relied on.
    """

    network: Network
    ports: Mapping[Arc, int] = field(default_factory=dict)
    trunks: frozenset[End] = frozenset()
    hosts: tuple[Host, ...] = ()
    broken: frozenset[LinkKey] = frozenset()
    lost: frozenset[str] = frozenset()
    asleep: frozenset[LinkKey] = frozenset()

    @cached_property
    def failed(self) -> frozenset[LinkKey]:
        return self.broken | {link.key for link in self.network.links if not self.lost.isdisjoint(link.key)}

    @property
    def down(self) -> frozenset[LinkKey]:
        """The links that no new tunnel may use."""
        return self.failed | self.asleep

    def hosts_at(self, node: str) -> list[Host]:
        dpid = self.network.dpids[node]
        return [host for host in self.hosts if host.dpid == dpid]
