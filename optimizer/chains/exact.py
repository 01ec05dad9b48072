"""Method `exact`: the least power for a set of chains, with a proved bound.

The whole program has a weak relaxation and takes hours for 25 chains. So it is first solved on the few
switches and servers that the bound's own solution wakes. If that meets the bound, it is optimal.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from optimizer.chains import refusals
from optimizer.chains.base import finish
from optimizer.chains.bound import Outline, outline
from optimizer.chains.default import DefaultPolicy
from optimizer.chains.layout import Layout
from optimizer.chains.power import power_w
from optimizer.chains.program import ChainProgram, Mask
from optimizer.chains.room import Room
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Refusal, Service
from optimizer.planning import Budget, Infeasible, NoneFound

_GAP_W = 0.01
_MOST_COLUMNS = 300_000
"""A larger program would fill the memory, and not get past its first relaxation."""


@dataclass(frozen=True)
class Result:
    """The ledger with every chain booked, and a power below which no placement can go."""

    ledger: Ledger
    bound_w: float


def solve_exactly(ledger: Ledger, chains: Sequence[Service], budget: Budget) -> Result:
    """Place all the chains beside the flows in the ledger, or raise Infeasible or NoneFound.

    The program knows no detours. Those of survivable chains are added to its walks, so the bound still holds
    but may not be met.
    """
    return _Solver(ledger, chains, budget).solve() if chains else Result(ledger, 0.0)


class _Solver:
    def __init__(self, ledger: Ledger, chains: Sequence[Service], budget: Budget) -> None:
        self._empty, self._chains, self._budget = ledger, chains, budget
        self._policy = DefaultPolicy()
        self._layout = self._policy.layout_of(ledger.network)
        self._best: Ledger | None = None
        self._best_w, self._bound_w = math.inf, 0.0
        self._obstacle = ""

    def solve(self) -> Result:
        layout = self._layout
        self._refuse_hopeless()
        self._place_one_by_one()
        sketch = outline(layout, self._chains, self._budget, self._share(0.5))
        self._bound_w = sketch.bound_w
        if self._bound_w == math.inf:
            raise Infeasible(f"the servers cannot hold the instances of all chains together{self._obstacle}")
        for spare_servers in (0, 2) if sketch.trees else ():
            self._run(*_equipment_of(layout, sketch, spare_servers), self._share(0.4))
        if self._best and self._is_open:
            self._offer(self._policy.packed(self._best, self._share(0.4)))
        everything = np.ones(len(layout.network.links), dtype=bool)
        self._bound_w = max(self._bound_w, self._run(everything, layout.has_server, math.inf, warm=True))
        if self._best:
            return Result(self._best, self._best_w if self._is_proved else self._bound_w)
        if self._bound_w == math.inf:
            raise Infeasible(f"the chains do not all fit together{self._obstacle}")
        raise NoneFound(f"no placement of all the chains was found{self._obstacle}")

    @property
    def _is_proved(self) -> bool:
        return self._best_w <= self._bound_w + _GAP_W

    @property
    def _is_open(self) -> bool:
        return not (self._is_proved or self._budget.spent)

    def _share(self, part: float) -> float:
        return time.monotonic() + part * self._budget.left_s

    def _offer(self, ledger: Ledger) -> None:
        if (drawn_w := power_w(ledger)) < self._best_w:
            self._best, self._best_w = ledger, drawn_w
            self._budget.progress(f"best {drawn_w:.6g} W")

    def _refuse_hopeless(self) -> None:
        for chain in self._chains:
            if refusal := refusals.beyond_any_load(self._layout, chain):
                raise Infeasible(f"chain {chain.id!r}: {refusal.reason}: {refusal.detail}")

    def _place_one_by_one(self) -> None:
        ledger = self._empty.copy()
        for chain in self._chains:
            moves = self._policy.admit(ledger, chain, self._share(1.0))
            if isinstance(moves, Refusal):
                self._obstacle = f"; taken in order, {chain.id!r} is refused: {moves.reason}: {moves.detail}"
                return
            _book(ledger, chain, moves[-1][chain.id])
        self._offer(ledger)

    def _run(self, links: Mask, servers: Mask, deadline: float, warm: bool = False) -> float:
        """Solve the program on this equipment, keep what it finds, and return its bound."""
        layout, chains = self._layout, self._chains
        columns = sum(len(chain.functions) + 1 for chain in chains) * (2 * links.sum() + servers.sum())
        if not self._is_open or columns > _MOST_COLUMNS:
            return 0.0
        model = ChainProgram(layout, chains, self._empty.free_mbps(), links, servers, self._bound_w)
        start = None
        if warm and self._best:
            room = Room(layout, self._empty, chains[0])
            tunnels = [self._best.bookings[chain.id].allocation.tunnels[0] for chain in chains]
            start = model.start_from([room.as_walk(tunnel) for tunnel in tunnels])
        solution = model.program.solve(deadline, self._budget, start)
        if solution.found:
            ledger = self._empty.copy()
            for chain, walk in zip(chains, model.walks(solution), strict=True):
                tunnel = finish(Room(layout, ledger, chain), walk)
                if isinstance(tunnel, Refusal):
                    return solution.bound
                _book(ledger, chain, Allocation((tunnel,)))
            self._offer(ledger)
        return solution.bound


def _book(ledger: Ledger, chain: Service, allocation: Allocation) -> None:
    ledger.apply({chain.id: Booking(chain, chain, allocation)})


def _equipment_of(layout: Layout, sketch: Outline, spare_servers: int) -> tuple[Mask, Mask]:
    """Links and servers for the outline's trees.

    Every tree on the same switches draws the same power, so take the quickest paths from their centre, and
    the servers nearest to it.
    """
    links, servers = np.zeros(len(layout.network.links), dtype=bool), np.zeros_like(layout.has_server)
    whole = nx.Graph()
    for link, ends in enumerate(zip(layout.tail[::2].tolist(), layout.head[::2].tolist(), strict=True)):
        whole.add_edge(*ends, link=link, weight=layout.delay_ms.item(2 * link) + 1e-6)
    for nodes, count in sketch.trees:
        graph = whole.subgraph(nodes)
        centre = min(nx.barycenter(graph, weight="weight"))
        distances, paths = nx.single_source_dijkstra(graph, centre)
        links[[graph.edges[path[-2:]]["link"] for path in paths.values() if len(path) > 1]] = True
        nearest = [node for node in sorted(nodes, key=distances.__getitem__) if layout.has_server[node]]
        servers[nearest[: count + spare_servers]] = True
    return links, servers
