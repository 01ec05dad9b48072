"""The search behind policy `default`: the walk and the servers that add least power."""

import math
import time
from functools import partial

import numpy as np

from optimizer.chains import refusals
from optimizer.chains.base import finish
from optimizer.chains.costs import arc_costs, run_costs
from optimizer.chains.layered import LayeredGraph
from optimizer.chains.protection import protect
from optimizer.chains.room import Room, Walk
from optimizer.chains.routing import larac
from optimizer.ledger import EPSILON, Vector
from optimizer.model import Refusal, Tunnel

_QUICK_TRIES, _MOST_TRIES = 10, 200
_NEAR_W = 1.0
"""A greedy walk this close to the cheapest conceivable one is taken without branching."""


class LeastPower:
    """One chain's search in the layered graph.

    A shortest path cannot see that it comes back to a server or an arc that has room for one visit only, nor
    that a link has no detour. Any valid walk then avoids one of the clashing edges, so the search closes each
    in turn and goes on, depth first and cheapest first.
    """

    def __init__(self, graph: LayeredGraph, room: Room) -> None:
        self._graph, self._room = graph, room

    def run(self, deadline: float) -> Tunnel | Refusal:
        room = self._room
        hosted = room.hosts(room.new_instances()).any(axis=1)
        if not hosted.all():
            return refusals.no_cores(room, [int(hosted.argmin())])
        by_arc, by_run = arc_costs(room), run_costs(room, self._graph.covers)
        full = room.free_mbps + EPSILON < room.service.mbps
        cost = self._graph.edges(np.where(full, math.inf, by_arc), by_run)
        walk = self._timely(cost)
        if walk is None or walk.delay_ms > room.budget_ms:
            return self._why_none(walk, self._graph.edges(np.where(room.usable, by_arc, math.inf), by_run))
        greedy = self._dive(walk, cost)
        if (
            greedy
            and greedy.cost <= walk.cost + _NEAR_W
            and isinstance(found := finish(room, greedy), Tunnel)
        ):
            return found
        found = self._branch(walk, cost, deadline)
        if greedy and isinstance(found, Refusal) and isinstance(last := finish(room, greedy), Tunnel):
            return last
        return found

    def _branch(self, first: Walk, whole_cost: Vector, deadline: float) -> Tunnel | Refusal:
        """A refusal blames cores only if no walk was met that the servers could have taken."""
        room, stack, tries = self._room, [(first, whole_cost)], 0
        causes: list[Refusal] = []
        while stack and tries <= (_MOST_TRIES if time.monotonic() < deadline else _QUICK_TRIES):
            walk, cost = stack.pop()
            found = self._examine(walk, cost)
            if isinstance(found, Tunnel):
                return found
            causes.append(found[0])
            branches = []
            for edges in found[1]:
                narrower = cost.copy()
                narrower[edges] = math.inf
                other, tries = self._timely(narrower), tries + 1
                if other and other.delay_ms <= room.budget_ms:
                    branches.append((other, narrower))
                elif other and not room.overfull_server(other.servers):
                    causes.append(refusals.too_slow(room, other.delay_ms))
            stack += sorted(branches, key=lambda branch: -branch[0].cost)
        return min(causes, key=lambda cause: cause.reason == "NO_CORES")

    def _dive(self, walk: Walk, cost: Vector) -> Walk | None:
        """A walk that its servers can take: keep the start that fits, and seek the rest anew."""
        room, cost = self._room, cost.copy()
        positions = range(len(room.chain))
        while room.overfull_server(servers := walk.servers):
            stuck = next(at for at in positions if not room.can_add(servers[:at], servers[at]))
            barred = np.zeros_like(room.barred)
            barred[:stuck] = np.not_equal.outer(servers[:stuck], range(barred.shape[1]))
            for node in set(servers[:stuck]):
                held = [at for at in range(stuck) if servers[at] == node]
                barred[stuck:, node] = [bool(room.crowding(node, [*held, at])) for at in positions[stuck:]]
            barred[stuck, servers[stuck]] = True
            cost[self._graph.runs_breaking(barred)] = math.inf
            other = self._timely(cost)
            if other is None or other.delay_ms > room.budget_ms:
                return None
            walk = other
        return walk

    def _timely(self, cost: Vector) -> Walk | None:
        room = self._room
        return larac(partial(self._graph.shortest, room.src, room.dst, cost), room.budget_ms)

    def _examine(self, walk: Walk, cost: Vector) -> Tunnel | tuple[Refusal, list[list[int]]]:
        """The finished tunnel, or what is wrong with the walk and the sets of edges to try without."""
        room, graph = self._room, self._graph
        if crowded := room.overfull_server(walk.servers):
            node, positions = crowded
            return refusals.no_cores(room, positions), [graph.runs_with([at], node) for at in positions]
        if arcs := room.overfull_arcs(walk):
            uses = [graph.crossing(at, arcs[0]) for at, part in enumerate(walk.segments) if arcs[0] in part]
            return refusals.no_capacity(room, arcs), uses
        found = protect(room, walk)
        if isinstance(found, Tunnel):
            return found
        if room.budget_ms < math.inf:  # a quicker walk leaves more of the bound to its detours
            quick = graph.shortest(room.src, room.dst, cost, 0.0, 1.0)
            if quick and not room.overfull_server(quick.servers) and not room.overfull_arcs(quick):
                tunnel = protect(room, quick)
                if isinstance(tunnel, Tunnel):
                    return tunnel
        positions = list(range(len(room.chain)))
        servers = [graph.runs_with(positions, node) for node in dict.fromkeys(walk.servers)]
        return refusals.no_backup(room, found), [*servers, graph.crossings([found, found ^ 1])]

    def _why_none(self, late: Walk | None, empty_links: Vector) -> Refusal:
        """Capacity is the cause if the chain would fit with the links empty."""
        room = self._room
        walk = self._graph.shortest(room.src, room.dst, empty_links, 0.0, 1.0)
        if walk is None:
            return refusals.no_cores(room, range(len(room.chain)))
        if walk.delay_ms > room.budget_ms:
            return refusals.too_slow(room, (late or walk).delay_ms)
        return refusals.no_capacity(room, room.overfull_arcs(walk))
