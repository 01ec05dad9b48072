"""One flow on given room: its cheapest routing, its tunnels, and the cut that stops it."""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from optimizer.model import Network, Refusal, Service, Tunnel

Load = dict[int, float]
"""Mbit/s by arc index, for the arcs that carry any."""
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
        self._potential = dict.fromkeys(self._leaving, 0.0)
        # How much more each arc takes at its present price, and that price.
        self._next_mbps, self._next_cost = list(room_mbps), list(cost)
        for arc in held:
            self._reprice(arc)

    def fill(self) -> Load | Shortfall:
        service, load = self._service, self._load
        missing = service.mbps
        while missing > DUST_MBPS:
            reached, path = self._search()
            if not path:
                cut = (arc for node in reached for head, arc in self._leaving[node] if head not in reached)
                return Shortfall(service.mbps - missing, tuple(sorted(cut)), frozenset(reached))
            mbps = min(missing, *(self._next_mbps[arc] for arc in path))
            missing -= mbps
            for arc in path:
                if arc ^ 1 not in load:
                    load[arc] = load.get(arc, 0.0) + mbps
                elif (rest := load.pop(arc ^ 1) - mbps) > DUST_MBPS:
                    load[arc ^ 1] = rest
                self._reprice(arc)
                self._reprice(arc ^ 1)
        return load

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
    left = {arc: float(mbps) for arc, mbps in load.items() if mbps > DUST_MBPS}
    rates: dict[tuple[str, ...], float] = {}
    nodes, arcs = [service.src], list[int]()
    while True:
        onward = [(left[arc], arc, head) for head, arc in network.arcs_from[nodes[-1]] if arc in left]
        if not onward:
            if not arcs:
                break
            del left[arcs.pop()], nodes[-1]  # a dead end, left by rounding
            continue
        _, arc, head = max(onward)
        arcs.append(arc)
        if head != service.dst and head not in nodes:
            nodes.append(head)
            continue
        taken = arcs if head == service.dst else arcs[nodes.index(head) :]
        mbps = min(left[arc] for arc in taken)
        for arc in taken:
            if (rest := left.pop(arc) - mbps) > DUST_MBPS:
                left[arc] = rest
        if head == service.dst:
            rates[(*nodes, head)] = mbps
        nodes, arcs = [service.src], []
    if not rates:
        raise ValueError(f"the flow of {service.id} does not reach {service.dst}")
    largest, *others = sorted(rates, key=rates.__getitem__, reverse=True)
    # On the grid of the demand's last digit, every partial sum is exact, in any order.
    grid = math.ulp(service.mbps)
    rest_of = [Tunnel(path, round(rates[path] / grid) * grid) for path in others]
    kept = [tunnel for tunnel in rest_of if tunnel.mbps > 0]
    return (Tunnel(largest, service.mbps - sum(tunnel.mbps for tunnel in kept)), *kept)
