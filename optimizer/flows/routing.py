"""One flow on given room: its cheapest routing, its tunnels, and the cut that stops it."""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from optimizer.model import Network, Refusal, Service, Tunnel

Load = dict[int, float]
"""Mbit/s by arc index, for the arcs that carry any."""
Onward = dict[str, dict[str, float]]
"""The same by node: Mbit/s from each to its next hops."""
DUST_MBPS = 2e-8
"""Rates below this are rounding, and get no tunnel."""


@dataclass(frozen=True, slots=True)
class Shortfall:
    """A flow does not fit. `cut` holds the arcs of a minimum cut, and `mbps` the most that gets across."""

    mbps: float
    cut: tuple[int, ...]
    side: frozenset[str] = field(default=frozenset(), compare=False)
    """The nodes on the source's side of the cut."""

    def refusal(self, network: Network, service: Service) -> Refusal:
        detail = f"only {self.mbps:.6g} of {service.mbps:.6g} Mbit/s fit from {service.src} to {service.dst}"
        return Refusal("NO_CAPACITY", detail, tuple(network.arcs[arc] for arc in self.cut))


def min_cost_flow(
    network: Network,
    service: Service,
    room_mbps: Sequence[float],
    cost: Sequence[float],
    held: Mapping[int, float] | None = None,
) -> Load | Shortfall:
    """The cheapest way to send `service.mbps`, given each arc's room and its cost (at least 0) per Mbit/s.

    `held` is room that the service has beyond that, at no cost. Pass lists: arrays are several times slower.
    """
    return Residual(network, service, room_mbps, cost, held or {}).fill()


class Residual:
    """Successive shortest paths. The flows here take a few paths, so this beats the set-up of any solver."""

    def __init__(
        self,
        network: Network,
        service: Service,
        room_mbps: Sequence[float],
        cost: Sequence[float],
        held: Mapping[int, float],
    ) -> None:
        self._leaving, self._service = network.arcs_from, service
        self._room, self._cost, self._held = room_mbps, cost, held
        self._load: Load = {}
        self._missing_mbps = service.mbps
        self._potential = dict.fromkeys(self._leaving, 0.0)
        # How much more each arc takes at its present price, and that price.
        self._next_mbps, self._next_cost = list(room_mbps), list(cost)
        for arc in held:
            self._reprice(arc)

    def send(self, path: Sequence[int], mbps: float) -> None:
        """Send more along these arcs. Before `fill`, this gives it a start, which must lie within `held`."""
        load = self._load
        self._missing_mbps -= mbps
        for arc in path:
            rest = load.pop(arc ^ 1, 0.0) - mbps
            if rest > DUST_MBPS:
                load[arc ^ 1] = rest
            elif rest < -DUST_MBPS:
                load[arc] = load.get(arc, 0.0) - rest
            self._reprice(arc)
            self._reprice(arc ^ 1)

    def fill(self) -> Load | Shortfall:
        while (missing := self._missing_mbps) > DUST_MBPS:
            reached, path = self._search()
            if not path:
                cut = (arc for node in reached for head, arc in self._leaving[node] if head not in reached)
                return Shortfall(self._service.mbps - missing, tuple(sorted(cut)), frozenset(reached))
            self.send(path, min(missing, *(self._next_mbps[arc] for arc in path)))
        return self._load

    def prices(self) -> dict[str, float]:
        """After `fill`, an optimal dual: the cost of bringing more to each node, up to a constant."""
        self._search()
        return self._potential

    def _reprice(self, arc: int) -> None:
        if against := self._load.get(arc ^ 1):
            paid = against - self._held.get(arc ^ 1, 0.0)
            offer = (paid, -self._cost[arc ^ 1]) if paid > DUST_MBPS else (against, 0.0)
        else:
            unused = self._held.get(arc, 0.0) - self._load.get(arc, 0.0)
            offer = (unused, 0.0) if unused > DUST_MBPS else (self._room[arc] + unused, self._cost[arc])
        self._next_mbps[arc], self._next_cost[arc] = offer

    def _search(self) -> tuple[dict[str, float], list[int]]:
        """Dijkstra on reduced costs: the settled nodes and the path's arcs. It moves the potentials."""
        src, dst = self._service.src, self._service.dst
        leaving, potential, next_mbps, next_cost = (
            self._leaving,
            self._potential,
            self._next_mbps,
            self._next_cost,
        )
        settled: dict[str, float] = {}
        via: dict[str, tuple[str, int]] = {}
        best, queue = {src: 0.0}, [(0.0, 0, src)]
        while queue:
            distance, hops, node = heapq.heappop(queue)
            if node in settled:
                continue
            if node == dst:
                for other, nearer in settled.items():
                    potential[other] += nearer - distance
                path = []
                while node != src:
                    node, arc = via[node]
                    path.append(arc)
                return settled, path
            settled[node] = distance
            base = distance + potential[node]
            for head, arc in leaving[node]:
                if head not in settled and next_mbps[arc] > DUST_MBPS:
                    further = base + next_cost[arc] - potential[head]
                    if further < best.get(head, math.inf):
                        best[head], via[head] = further, (node, arc)
                        heapq.heappush(queue, (further, hops + 1, head))
        return settled, []


def tunnels_of(network: Network, service: Service, load: Mapping[int, float]) -> tuple[Tunnel, ...]:
    """Split a flow of `service.mbps` into simple paths, the largest first, whose rates sum to exactly that.

    Cycles and dust are dropped; what the dust carried goes to the largest path.
    """
    onward: Onward = {}
    for arc, mbps in load.items():
        if (net_mbps := float(mbps - load.get(arc ^ 1, 0.0))) > DUST_MBPS:
            tail, head = network.arcs[arc]
            onward.setdefault(tail, {})[head] = net_mbps
    _cancel_cycles(onward, service.src)
    rates: dict[tuple[str, ...], float] = {}
    while onward.get(service.src):
        walk = [service.src]
        while walk[-1] != service.dst and (heads := onward.get(walk[-1])):
            walk.append(max(heads, key=heads.__getitem__))
        if walk[-1] == service.dst:
            rates[tuple(walk)] = _take(onward, walk)
        else:  # a dead end, left by rounding
            del onward[walk[-2]][walk[-1]]
    if not rates:
        raise ValueError(f"the flow of {service.id} does not reach {service.dst}")
    largest, *others = sorted(rates, key=rates.__getitem__, reverse=True)
    # On the grid of the demand's last digit, every partial sum is exact, in any order.
    grid = math.ulp(service.mbps)
    rest_of = [Tunnel(path, round(rates[path] / grid) * grid) for path in others]
    kept = [tunnel for tunnel in rest_of if tunnel.mbps > 0]
    return (Tunnel(largest, service.mbps - sum(tunnel.mbps for tunnel in kept)), *kept)


def _cancel_cycles(onward: Onward, src: str) -> None:
    """A depth-first search that takes away each cycle as it meets it."""
    walk, finished = [src], set()
    while walk:
        head = next((head for head in onward.get(walk[-1], ()) if head not in finished), None)
        if head is None:
            finished.add(walk.pop())
        elif head in walk:
            start = walk.index(head)
            _take(onward, [*walk[start:], head])
            del walk[start + 1 :]
        else:
            walk.append(head)


def _take(onward: Onward, walk: Sequence[str]) -> float:
    """Remove as much flow as runs along the whole walk."""
    mbps = min(onward[tail][head] for tail, head in pairwise(walk))
    for tail, head in pairwise(walk):
        if (rest := onward[tail].pop(head) - mbps) > DUST_MBPS:
            onward[tail][head] = rest
    return mbps
