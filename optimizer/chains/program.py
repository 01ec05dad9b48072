"""The integer program of Section 2.4: all chains placed and routed at once, for least power."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from optimizer.chains.layout import Layout
from optimizer.chains.room import Walk, processing_ms
from optimizer.ledger import Vector
from optimizer.lp import Program, Solution
from optimizer.model import Service
from optimizer.paths import cheapest_path

Mask = NDArray[np.bool_]


class ChainProgram:
    """Only the given links and servers may wake. `floor_w` is a proved bound, where the search stops."""

    def __init__(
        self,
        layout: Layout,
        chains: Sequence[Service],
        free_mbps: Vector,
        links: Mask,
        servers: Mask,
        floor_w: float,
    ) -> None:
        self._layout, self._chains = layout, chains
        self._arcs, self._nodes = np.flatnonzero(np.repeat(links, 2)), np.flatnonzero(servers)
        self.program = program = Program(mip_rel_gap=0.0, mip_abs_gap=1e-3, mip_feasibility_tolerance=1e-8)
        power, size, nodes = layout.power, len(layout.names), self._nodes
        ends = np.isin(layout.names, [end for chain in chains for end in (chain.src, chain.dst)])
        costs = [
            np.full(size, power.switch_w),
            np.full(len(self._arcs) // 2, 2 * power.port_w),
            np.full(len(nodes), power.server_w),
            np.repeat(power.core_w * layout.needs[0][:, None], len(nodes), axis=1),
        ]
        switches = program.add_columns(costs[0], lower=ends, upper=1, integer=True)
        self._links = program.add_columns(costs[1], upper=1, integer=True)
        self._servers = program.add_columns(costs[2], upper=1, integer=True)
        self._instances = program.add_columns(costs[3], integer=True)
        drawn = zip((switches, self._links, self._servers, self._instances), costs, strict=True)
        program.add_rows(1, [(0, columns, watts) for columns, watts in drawn], lower=floor_w - 1e-4)

        # A link keeps the switches at both its ends awake (eq. 2.15).
        self._at_most(np.repeat(self._links, 2), switches[layout.head[self._arcs]])
        # Instances fit their server's resources, and wake it (eqs. 2.6 and 2.16).
        rows = np.arange(len(nodes))
        for needs, offers in zip(layout.needs, layout.offers, strict=True):
            terms = [(rows, self._instances, needs[:, None]), (rows, self._servers, -offers[nodes])]
            program.add_rows(len(nodes), terms, upper=0)

        self._hosts, self._crossings = zip(*map(self._add_chain, chains), strict=True)
        # A function's load on a server fits its instances there (eq. 2.7).
        places = np.arange(self._instances.size).reshape(self._instances.shape)
        loads = [
            (places[self._functions(c)], hosts, c.mbps) for c, hosts in zip(chains, self._hosts, strict=True)
        ]
        program.add_rows(places.size, [*loads, (places, self._instances, -layout.instance_mbps)], upper=0)
        # Guaranteed rates fit each arc, once for each crossing (eq. 2.8).
        rows = np.arange(len(self._arcs))
        rates = [
            (rows, uses, c.mbps) for c, uses in zip(chains, self._crossings, strict=True) if c.guaranteed
        ]
        program.add_rows(len(rows), rates, upper=free_mbps[self._arcs])

    def _functions(self, chain: Service) -> list[int]:
        return [self._layout.function_index[name] for name in chain.functions]

    def _at_most(self, lesser: np.ndarray, greater: np.ndarray) -> None:
        rows = np.arange(lesser.size).reshape(lesser.shape)
        self.program.add_rows(lesser.size, [(rows, lesser, 1), (rows, greater, -1)], upper=0)

    def _add_chain(self, chain: Service) -> tuple[np.ndarray, np.ndarray]:
        """Add the columns that place the chain, by position and server, and route it, by segment and arc."""
        layout, program, arcs = self._layout, self.program, self._arcs
        length, size = len(chain.functions), len(layout.names)
        hosts = program.add_columns(np.zeros((length, len(self._nodes))), upper=1, integer=True)
        crossings = program.add_columns(np.zeros((length + 1, len(arcs))), upper=1, integer=True)
        # Each segment leads from one function's server to the next one's (eqs. 2.9, 2.10 and 2.12).
        layers = np.arange(length + 1)[:, None] * size
        leaves = np.zeros((length + 1) * size)
        leaves[layout.network.node_index[chain.src]] = 1
        leaves[length * size + layout.network.node_index[chain.dst]] = -1
        balance = [
            (layers + layout.tail[arcs], crossings, 1),
            (layers + layout.head[arcs], crossings, -1),
            (layers[:-1] + self._nodes, hosts, 1),
            (layers[1:] + self._nodes, hosts, -1),
        ]
        program.add_rows(len(leaves), balance, leaves, leaves)
        # A function needs an instance on a server that is awake (eq. 2.11).
        self._at_most(hosts, self._instances[self._functions(chain)])
        self._at_most(hosts, self._servers)
        # A segment wakes the links that it crosses, and has no reason to cross one both ways (eq. 2.14).
        rows = np.arange((length + 1) * len(self._links)).reshape(length + 1, -1)
        program.add_rows(
            rows.size, [(np.repeat(rows, 2, axis=1), crossings, 1), (rows, self._links, -1)], upper=0
        )
        if chain.max_delay_ms is not None:  # eq. 2.13
            budget_ms = chain.max_delay_ms - processing_ms(layout.network, chain)
            program.add_rows(1, [(0, crossings, layout.delay_ms[arcs])], upper=budget_ms)
        return hosts, crossings

    def start_from(self, walks: Sequence[Walk]) -> dict[int, float]:
        """These walks as values of the columns that decide all others."""
        values: dict[int, float] = {}
        for walk, hosts, crossings in zip(walks, self._hosts, self._crossings, strict=True):
            hosted = np.equal.outer(walk.servers, self._nodes)
            crossed = [np.isin(self._arcs, segment) for segment in walk.segments]
            for columns, chosen in ((hosts, hosted), (crossings, crossed)):
                values.update(zip(columns.ravel().tolist(), (1.0 * np.ravel(chosen)).tolist(), strict=True))
        return values

    def walks(self, solution: Solution) -> list[Walk]:
        """Each chain's walk, without the idle cycles that cost the program nothing."""
        layout, network, walks = self._layout, self._layout.network, []
        for chain, hosts, crossings in zip(self._chains, self._hosts, self._crossings, strict=True):
            servers = self._nodes[solution.values[hosts].argmax(axis=1)].tolist()
            stops = [chain.src, *(layout.names[node] for node in servers), chain.dst]
            segments = []
            for (start, end), crossed in zip(pairwise(stops), solution.values[crossings] > 0.5, strict=True):
                cost = np.full(len(network.arcs), math.inf)
                cost[self._arcs[crossed]] = layout.delay_ms[self._arcs[crossed]]
                path = cheapest_path(network, start, end, cost.tolist()) or ()
                segments.append([network.arc_index[arc] for arc in pairwise(path)])
            delay_ms = sum(layout.delay_ms.item(arc) for segment in segments for arc in segment)
            walks.append(Walk(segments, servers, 0.0, delay_ms))
        return walks
