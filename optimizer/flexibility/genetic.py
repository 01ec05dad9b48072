"""The adaptation algorithm of the paper's example (section IV-A): a genetic search for the links to keep on.

A candidate is a flag for each link. It is judged by routing the flows over its links, largest first, each on
a shortest path with room: fewer flows left out is better, and then fewer links.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optimizer.model import Allocation, Booking, LinkKey, Network, Service, Tunnel
from optimizer.verify import Verifier, Violation

Flags = NDArray[np.bool_]
PATIENCE = 25
"""Generations without improvement after which the search ends, as in the paper."""


@dataclass(frozen=True)
class State:
    """The links that are on, and the path of each flow that has one."""

    links: frozenset[LinkKey]
    paths: Mapping[str, tuple[str, ...]]
    generations: int = 0


def search(network: Network, flows: Sequence[Service], population: int, rng: np.random.Generator) -> State:
    """The best state found, verified. The better half survives each generation and breeds the other half."""
    router = Router(network, flows)
    links, survivors = len(network.links), max(1, population // 2)
    flags = rng.random((population, links)) < 0.5
    scores = router.score(flags)
    generations = stale = 0
    while stale < PATIENCE:
        kept = np.argsort(scores, kind="stable")[:survivors]
        flags, scores = flags[kept], scores[kept]
        children = _breed(flags, population - survivors, rng)
        found = router.score(children)
        stale = 0 if found.min() < scores[0] else stale + 1
        generations += 1
        flags, scores = np.concatenate([children, flags]), np.concatenate([found, scores])
    best = flags[np.argmin(scores)]
    on = frozenset(link.key for link, flag in zip(network.links, best, strict=True) if flag)
    state = State(on, router.paths(best), generations)
    check_state(network, flows, state)
    return state


def check_state(network: Network, flows: Sequence[Service], state: State) -> None:
    """Raise Violation unless the paths join their flows' ends within capacity, over links that are on."""
    by_id = {flow.id: flow for flow in flows}
    if strangers := state.paths.keys() - by_id.keys():
        raise Violation(f"the state routes {min(strangers)}, which is not in the demand")
    step = {
        name: Booking(by_id[name], by_id[name], Allocation((Tunnel(path, by_id[name].mbps),)))
        for name, path in state.paths.items()
    }
    Verifier(network).check([step], down={link.key for link in network.links} - state.links)


def _breed(parents: Flags, count: int, rng: np.random.Generator) -> Flags:
    """Uniform crossover of random pairs, and then one flag flipped in each child, on average."""
    first, second = parents[rng.integers(len(parents), size=(2, count))]
    children = first ^ ((first ^ second) & rng.integers(2, size=first.shape, dtype=bool))
    children.reshape(-1)[rng.integers(children.size, size=count)] ^= True
    return children


class Router:
    """Routes the same flows for many candidates at once.

    Each node and each arc holds one bit for each candidate, so one pass of bitwise operations takes every
    candidate's breadth-first search a hop further.
    """

    def __init__(self, network: Network, flows: Sequence[Service]) -> None:
        self._network = network
        self._flows = sorted(flows, key=lambda flow: -flow.mbps)
        self._capacity_mbps = np.repeat([link.capacity_mbps for link in network.links], 2)[:, None]
        self._tail = np.array([network.node_index[tail] for tail, _ in network.arcs])
        # The arcs into each node, padded with the index of a spare row that is always zero.
        entering = [[arc ^ 1 for _, arc in network.arcs_from[node.name]] for node in network.nodes]
        width = max(map(len, entering))
        self._into = np.array([arcs + [len(network.arcs)] * (width - len(arcs)) for arcs in entering]).T

    def score(self, flags: Flags) -> NDArray[np.int_]:
        """For each row of flags, its links plus more than any number of links for each flow left out."""
        left_out = sum(~used.any(axis=0) for used in self._route(flags))
        return flags.sum(axis=1) + (flags.shape[1] + 1) * left_out

    def paths(self, flags: Flags) -> dict[str, tuple[str, ...]]:
        """The paths of one candidate."""
        found = {}
        for flow, used in zip(self._flows, self._route(flags[None]), strict=True):
            if following := dict(self._network.arcs[arc] for arc in np.flatnonzero(used)):
                path = [flow.src]
                while path[-1] != flow.dst:
                    path.append(following[path[-1]])
                found[flow.id] = tuple(path)
        return found

    def _route(self, flags: Flags) -> list[Flags]:
        """For each flow, whether it takes each arc (rows) under each candidate (columns)."""
        free_mbps = np.repeat(flags.T, 2, axis=0) * self._capacity_mbps
        routes = []
        for flow in self._flows:
            taken = self._shortest(np.packbits(free_mbps >= flow.mbps, axis=1), flow)
            routes.append(np.unpackbits(taken, axis=1, count=len(flags)).view(bool))
            np.subtract(free_mbps, flow.mbps, out=free_mbps, where=routes[-1])
        return routes

    def _shortest(self, usable: NDArray[np.uint8], flow: Service) -> NDArray[np.uint8]:
        src, dst = self._network.node_index[flow.src], self._network.node_index[flow.dst]
        frontier = np.zeros((len(self._network.nodes), usable.shape[1]), dtype=np.uint8)
        frontier[src] = 0xFF
        seen = frontier.copy()
        crossed = np.zeros((len(usable) + 1, usable.shape[1]), dtype=np.uint8)
        levels = []
        while (frontier & ~seen[dst]).any():
            crossed[:-1] = frontier[self._tail] & usable
            levels.append(crossed[self._into] & ~seen)
            frontier = np.bitwise_or.reduce(levels[-1], axis=0)
            seen |= frontier

        taken = np.zeros_like(crossed)
        wanted = np.zeros_like(seen)
        wanted[dst] = seen[dst]
        for offers in reversed(levels):
            for arcs, offer in zip(self._into, offers, strict=True):  # a node takes its first offer
                chosen = offer & wanted
                taken[arcs] |= chosen
                wanted ^= chosen
            leaving = taken[np.minimum(self._into ^ 1, len(usable))]
            entered = np.bitwise_or.reduce(taken[self._into], axis=0)
            wanted |= np.bitwise_or.reduce(leaving, axis=0) & ~entered
        return taken[:-1]
