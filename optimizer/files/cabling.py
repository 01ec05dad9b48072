"""What a Mininet network has beyond the model: its hosts, and each of its cables. The lab builds them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Interface

from optimizer.model import LinkKey, Network, link_key


@dataclass(frozen=True)
class Station:
    """A host, and the port of its node's switch that it is plugged into."""

    name: str
    node: str
    port: int
    address: IPv4Interface
    mac: str


@dataclass(frozen=True)
class Cable:
    """One of the cables that make up a link. A capacity of 0 stands for one that is not stated."""

    a: str
    b: str
    port_a: int
    port_b: int
    capacity_mbps: float = 0.0
    delay_ms: float = 0.0

    @property
    def key(self) -> LinkKey:
        return link_key(self.a, self.b)


@dataclass(frozen=True)
class Cabling:
    """`notes` has a line for each thing in the source that the lab does not build."""

    hosts: tuple[Station, ...]
    cables: tuple[Cable, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def plain(cls, network: Network) -> "Cabling":
        """Host `hi` at 10.0.0.i on port 1 of node number i, and one cable for each link."""
        hosts, cables = [], []
        for number, node in enumerate(network.node_index, start=1):
            ip = IPv4Address("10.0.0.0") + number
            hosts.append(Station(f"h{number}", node, 1, IPv4Interface((ip, 8)), mac_for(ip)))
        last_port = dict.fromkeys(network.node_index, 1)
        for link in network.links:
            last_port[link.a] += 1
            last_port[link.b] += 1
            ports = last_port[link.a], last_port[link.b]
            cables.append(Cable(link.a, link.b, *ports, link.capacity_mbps, link.delay_ms))
        return cls(tuple(hosts), tuple(cables))

    def fitted_to(self, network: Network) -> "Cabling":
        """The same, with each link's capacity and delay shared out among its cables in their proportions.

        So the cables follow whatever has set or scaled the links since they were read.
        """
        bundles: dict[LinkKey, list[Cable]] = {}
        for cable in self.cables:
            bundles.setdefault(cable.key, []).append(cable)
        fitted = {}
        for key, bundle in bundles.items():
            link = network.link(*key)
            capacities = _shares([cable.capacity_mbps for cable in bundle], link.capacity_mbps)
            longest_ms = max(cable.delay_ms for cable in bundle)
            for cable, capacity_mbps in zip(bundle, capacities, strict=True):
                delay_ms = link.delay_ms * (cable.delay_ms / longest_ms if longest_ms else 1)
                fitted[cable] = replace(cable, capacity_mbps=capacity_mbps, delay_ms=delay_ms)
        return replace(self, cables=tuple(fitted[cable] for cable in self.cables))


def mac_for(ip: IPv4Address) -> str:
    """The MAC address of a host that is given none."""
    return "02:00:" + ip.packed.hex(":")


def fits_interface(name: str, port: int) -> bool:
    """Whether a node's name is safe in a shell, and short enough for the interface `NAME-ethPORT`."""
    return bool(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name)) and len(f"{name}-eth{port}") <= 15


def _shares(stated: Sequence[float], total: float) -> list[float]:
    """Numbers that add up to `total`. Those that are 0 share what the others leave."""
    if missing := stated.count(0):
        return [value or (total - sum(stated)) / missing for value in stated]
    return [float(f"{total * value / sum(stated):.12g}") for value in stated]
