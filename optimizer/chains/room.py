"""What one chain may use of the links and servers, and what waking each would cost."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from optimizer.chains.layout import Layout
from optimizer.chains.power import awake_links
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Network, Placement, Service, Tunnel


@dataclass(frozen=True, slots=True)
class Walk:
    """A chain's route: the arcs of each segment, and the server between each segment and the next."""

    segments: Sequence[Sequence[int]]
    servers: Sequence[int]
    cost: float
    delay_ms: float


def processing_ms(network: Network, service: Service) -> float:
    """The delay inside a chain's functions (eq. 2.13)."""
    functions = [network.catalogue.functions[name] for name in service.functions]
    return sum(function.delay_ms + service.mbps / function.mbps for function in functions)


class Room:
    """Server arrays are indexed by function and node, or by resource and node.

    If the chain is booked already, its bandwidth and its share of instances are its own to use again. Its
    instances keep running until the step ends, though, so their cores are not free for other functions.
    """

    def __init__(self, layout: Layout, ledger: Ledger, service: Service) -> None:
        self.layout, self.service = layout, service
        self.others = others = ledger.without(service.id)
        network = layout.network
        self.src, self.dst = network.node_index[service.src], network.node_index[service.dst]
        self.chain = [layout.function_index[name] for name in service.functions]
        bound_ms = math.inf if service.max_delay_ms is None else service.max_delay_ms
        self.budget_ms = bound_ms - processing_ms(network, service) + 1e-9
        """What the bound leaves for links."""

        self.usable = ledger.up.copy()
        self.free_mbps = others.free_mbps() if service.guaranteed else np.where(ledger.up, math.inf, 0.0)
        self.arc_awake = np.repeat(awake_links(others), 2)
        self.switch_awake = np.zeros(len(layout.names), dtype=bool)
        self.switch_awake[layout.head[self.arc_awake]] = True

        self.load_mbps = self._load(others)
        self.instances = np.ceil((self.load_mbps - EPSILON) / layout.instance_mbps)
        self.running = self.instances
        if others is not ledger:
            self.running = np.ceil((self._load(ledger) - EPSILON) / layout.instance_mbps)
        self.spare = layout.offers - layout.needs @ self.running + 1e-9
        self.server_awake = self.load_mbps.sum(axis=0) > 0
        for (node, _), cores in ledger.dedicated_cores.items():
            self.spare[0, network.node_index[node]] -= cores
            self.server_awake[network.node_index[node]] = True
        if (
            ledger.held
        ):  # instances that are held and ones that are borrowed may be more than a server can run
            self.running = self.running * (self.spare >= 0).all(axis=0)
        self.dead = np.zeros((len(self.chain), len(layout.names)), dtype=bool)
        for node, function in ledger.dead_among(service.functions):
            self.dead[[name == function for name in service.functions], network.node_index[node]] = True
        self.barred = self.dead | ~layout.has_server
        """By position in the chain and node: where that function may not run."""

    def _load(self, ledger: Ledger) -> Vector:
        index, loads = self.layout.site_index, ledger.function_mbps
        load = np.zeros(len(index))
        load[[index[site] for site in loads]] = list(loads.values())
        return load.reshape(-1, len(self.layout.names))

    def pin(self, servers: Mapping[int, str]) -> None:
        """Hold the functions at these positions of the chain to these servers."""
        for position, node in servers.items():
            self.barred[position] = True
            self.barred[position, self.layout.network.node_index[node]] = False

    def close(self, arcs: Sequence[int]) -> None:
        """Keep the chain and its backups off these arcs."""
        self.usable[arcs] = False
        self.free_mbps[arcs] = 0.0

    def new_instances(self) -> Vector:
        """By position and node, the instances to start if that function alone were placed there."""
        needed = np.ceil((self.load_mbps + (self.service.mbps - EPSILON)) / self.layout.instance_mbps)
        return np.maximum(needed - self.running, 0.0)[self.chain]

    def hosts(self, new_instances: Vector) -> np.ndarray:
        """By position and node, whether those new instances fit there."""
        takes = self.layout.needs[:, self.chain, None] * new_instances
        return (takes <= self.spare[:, None]).all(axis=0) & ~self.barred

    def crowding(self, node: int, positions: Sequence[int]) -> list[int]:
        """Nothing if the server can take these positions together. Otherwise those that need instances."""
        layout, added = self.layout, Counter(self.chain[position] for position in positions)
        new = {}
        for function, times in added.items():
            load_mbps = self.load_mbps.item(function, node) + times * self.service.mbps
            needed = math.ceil((load_mbps - EPSILON) / layout.instance_mbps.item(function))
            if needed > (running := self.running.item(function, node)):
                new[function] = needed - running
        if not new or all(
            sum(layout.needs.item(resource, function) * count for function, count in new.items())
            <= self.spare.item(resource, node)
            for resource in range(len(layout.resources))
        ):
            return []
        return [position for position in positions if self.chain[position] in new]

    def can_add(self, servers: Sequence[int], node: int) -> bool:
        """Whether `node` can take the next function, once the earlier ones are on `servers`."""
        positions = [position for position, server in enumerate(servers) if server == node]
        return not self.barred[len(servers), node] and not self.crowding(node, [*positions, len(servers)])

    def overfull_server(self, servers: Sequence[int]) -> tuple[int, list[int]] | None:
        """A server that cannot take its part of the chain, with the positions at fault."""
        for node in dict.fromkeys(servers):
            if positions := self.crowding(node, [at for at, server in enumerate(servers) if server == node]):
                return node, positions
        return None

    def overfull_arcs(self, walk: Walk) -> list[int]:
        """Arcs that lack room for the chain's rate, times the number of its crossings."""
        crossings = Counter(arc for segment in walk.segments for arc in segment)
        mbps = self.service.mbps
        return [arc for arc, times in crossings.items() if times * mbps > self.free_mbps.item(arc) + EPSILON]

    def waking_w(self) -> Vector:
        """For each arc, the power of its link and of the switch that it leads to, where those are asleep."""
        power = self.layout.power
        return 2 * power.port_w * ~self.arc_awake + power.switch_w * ~self.switch_awake[self.layout.head]

    def as_tunnel(self, walk: Walk, start: str | None = None) -> Tunnel:
        """With a `start`, the walk is the chain's rest from that node, through its last functions."""
        arcs, path, hops = self.layout.network.arcs, [start or self.service.src], []
        for segment in walk.segments:
            path += [arcs[arc][1] for arc in segment]
            hops.append(len(path) - 1)
        names = self.service.functions[len(self.chain) - len(walk.servers) :]
        return Tunnel(tuple(path), self.service.mbps, tuple(map(Placement, names, hops)))

    def as_walk(self, tunnel: Tunnel) -> Walk:
        network = self.layout.network
        arcs = [network.arc_index[arc] for arc in pairwise(tunnel.path)]
        cuts = [0, *(place.hop for place in tunnel.functions), len(arcs)]
        servers = [network.node_index[tunnel.path[place.hop]] for place in tunnel.functions]
        segments = [arcs[start:end] for start, end in pairwise(cuts)]
        return Walk(segments, servers, 0.0, float(self.layout.delay_ms[arcs].sum()))
