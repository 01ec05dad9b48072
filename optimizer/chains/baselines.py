"""Policies `cpvnf` and `bcsp`, as Section 2.6.2 describes them. Both place one function after another."""

import numpy as np

from optimizer.chains import refusals
from optimizer.chains.base import ChainPolicy, finish, unroutable
from optimizer.chains.room import Room
from optimizer.chains.routing import quickest
from optimizer.ledger import Vector
from optimizer.model import Refusal, Tunnel

_DAMPING = 0.85
_SERVER_WEIGHTS = (0.8, 0.6, 0.4, 0.2, 0.0)
"""For each attempt of CPVNF, the weight of spare cores against spare bandwidth."""


class Cpvnf(ChainPolicy):
    """Ranks servers by a PageRank that is personalised towards spare capacity and running instances."""

    def place(self, room: Room, before: Tunnel | None, deadline: float) -> Tunnel | Refusal:
        new = room.new_instances()
        hosts, delay_ms = room.hosts(new), room.layout.least_delay_ms
        for weight in _SERVER_WEIGHTS:
            ranks = _page_ranks(room, weight, hosts & (new == 0))
            servers: list[int] = []
            for position in range(len(room.chain)):
                near = 1.0 / (1.0 + delay_ms[servers[-1] if servers else room.src] / _scale_ms(room))
                order = np.argsort(-ranks[position] * near, kind="stable")
                choices = order[hosts[position, order]].tolist()
                node = next((node for node in choices if room.can_add(servers, node)), None)
                if node is None:
                    return refusals.no_cores(room, [position])
                servers.append(node)
            found = _route(room, servers)
            if isinstance(found, Tunnel):
                break
        return found


class Bcsp(ChainPolicy):
    """Puts each function on the node of highest betweenness on the quickest path that has room for it."""

    def place(self, room: Room, before: Tunnel | None, deadline: float) -> Tunnel | Refusal:
        direct = quickest(room, [room.src, room.dst])
        if direct is None:
            return unroutable(room, [room.src, room.dst])
        nodes = [room.src, *room.layout.head[direct.segments[0]].tolist()]
        nodes.sort(key=room.layout.centrality("betweenness").item, reverse=True)
        servers: list[int] = []
        for position in range(len(room.chain)):
            node = next((node for node in nodes if room.can_add(servers, node)), None)
            if node is None:
                return refusals.no_cores(room, [position])
            servers.append(node)
        return _route(room, servers)


def _route(room: Room, servers: list[int]) -> Tunnel | Refusal:
    stops = [room.src, *servers, room.dst]
    walk = quickest(room, stops)
    return finish(room, walk) if walk else unroutable(room, stops)


def _scale_ms(room: Room) -> float:
    """The distance that halves a server's rank: a segment's even share of the budget."""
    return min(max(room.budget_ms, 1e-9), 1e9) / (len(room.chain) + 1)


def _page_ranks(room: Room, server_weight: float, running: np.ndarray) -> np.ndarray:
    """By position and node. Half of the personalisation goes to servers that run the function with room."""
    layout, size = room.layout, len(room.layout.names)
    free_mbps = np.minimum(room.free_mbps, room.others.capacity_mbps)
    outgoing = np.bincount(layout.tail, free_mbps, size)
    worth = server_weight * _shares(room.spare[0].clip(0.0)) + (1 - server_weight) * _shares(outgoing)
    personal = _shares(worth + _shares(running * 1.0))
    passes = np.zeros((size, size))
    passes[layout.tail, layout.head] = worth[layout.head]
    return np.linalg.solve(np.eye(size) - _DAMPING * _shares(passes).T, (1 - _DAMPING) * personal.T).T


def _shares(values: np.ndarray) -> Vector:
    """Each row divided by its sum, or left at zero."""
    totals = values.sum(axis=-1, keepdims=True)
    return values / np.where(totals > 0, totals, 1.0)
