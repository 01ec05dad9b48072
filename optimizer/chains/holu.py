"""Policy `holu`: rank servers, route through the best, and replace one at a time (Section 2.5)."""

from collections.abc import Sequence

import numpy as np

from optimizer.chains import refusals
from optimizer.chains.base import ChainPolicy, finish, unroutable
from optimizer.chains.room import Room
from optimizer.chains.routing import Search, larac, through
from optimizer.ledger import Vector
from optimizer.model import Refusal, Tunnel

_HAS_INSTANCE, _IS_AWAKE = 1.0, 0.1
"""The power impact in a server's rank: it runs the function with room to spare, or is merely awake."""


class Holu(ChainPolicy):
    """Its variants are chosen in the catalogue's `holu`."""

    def place(self, room: Room, before: Tunnel | None, deadline: float) -> Tunnel | Refusal:
        options, new = room.layout.network.catalogue.holu, room.new_instances()
        impact = np.where(new == 0, _HAS_INSTANCE, _IS_AWAKE * room.server_awake)
        ranks = room.layout.centrality(options.centrality) + impact  # eq. 2.18
        hosts = room.hosts(new)
        order = np.argsort(-ranks, axis=1, kind="stable")
        matrix = [row[fits[row]].tolist() for row, fits in zip(order, hosts, strict=True)]
        found: Tunnel | Refusal | None = None
        for _ in range(options.attempts):
            servers = _first_that_fit(room, matrix)
            if len(servers) < len(matrix):
                return found or refusals.no_cores(room, [len(servers)])
            stops = [room.src, *servers, room.dst]
            walk = larac(_power_aware(room, stops), room.budget_ms)
            found = finish(room, walk) if walk else unroutable(room, stops)
            if isinstance(found, Tunnel):
                return found
            position = self._to_replace(room, stops, ranks, matrix)
            if position is None:
                break
            matrix[position].remove(servers[position])
        return found or refusals.no_cores(room, range(len(matrix)))

    def _to_replace(
        self, room: Room, stops: Sequence[int], ranks: Vector, matrix: list[list[int]]
    ) -> int | None:
        """The position with the highest rank (HNR) or the slowest subpath (LSD) that has another choice."""
        delay_ms = room.layout.least_delay_ms

        def score(at: int) -> float:
            if room.layout.network.catalogue.holu.selection == "hnr":
                return ranks[at, stops[at + 1]]
            return delay_ms[stops[at], stops[at + 1]] + delay_ms[stops[at + 1], stops[at + 2]]

        return max((at for at, row in enumerate(matrix) if len(row) > 1), key=score, default=None)


def _first_that_fit(room: Room, matrix: list[list[int]]) -> list[int]:
    """From each row, the best server that has room beside the picks from the rows above."""
    servers: list[int] = []
    for row in matrix:
        node = next((node for node in row if node not in servers or room.can_add(servers, node)), None)
        if node is None:
            break
        servers.append(node)
    return servers


def _power_aware(room: Room, stops: Sequence[int]) -> Search:
    """LARAC-SN's inner search under the link cost of eqs. 2.21 and 2.22.

    The paper adds betweenness "to direct the algorithm towards more central nodes", so its complement is the
    cost. A link that an earlier segment woke costs no power again.
    """
    layout, power = room.layout, room.layout.power
    asleep = ~room.switch_awake
    waking_w = power.switch_w / 2 * (1.0 * asleep[layout.tail] + asleep[layout.head])
    waking_w += 2 * power.port_w * ~room.arc_awake
    remoteness = 1.0 - layout.centrality("betweenness")[layout.head]
    cost = waking_w / (power.switch_w + 2 * power.port_w or 1.0) + remoteness

    def reprice(costs: list[float], arcs: Sequence[int]) -> None:
        for arc in arcs:
            costs[arc], costs[arc ^ 1] = remoteness.item(arc), remoteness.item(arc ^ 1)

    return through(room, stops, room.free_mbps, cost, reprice)
