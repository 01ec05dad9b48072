"""Admitting one slice among whatever else is booked, with the paper's services and prices."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, pairwise, product

from optimizer.chains.power import awake_links, cores_in_use
from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Placement, Refusal, Service, Tunnel
from optimizer.paths import cheapest_path, tree_towards
from optimizer.policy import Moves, Policy
from optimizer.slices.cores import cores_for
from optimizer.slices.detours import with_detours
from optimizer.slices.problem import (
    MAX_DELAY_MS,
    SERVICES,
    WATTS_PER_MS,
    Power,
    function_names,
    processing_ms,
    queueing_ms,
)

FUNCTIONS = function_names(len(SERVICES))
NEAREST_HOSTS, ROOMIEST_HOSTS = 5, 2
_POWER = Power()


class SlicePolicy(Policy):
    """The walk, hosts and cores that add least to the paper's objective. Nothing else is moved.

    A slice aims at 20 ms, or must meet its own `max_delay_ms`. One that is booked already keeps its walk if
    that still serves.
    """

    kind = "slice"

    def terms(self, request: Service) -> Service:
        return request if request.functions else request.model_copy(update={"functions": FUNCTIONS})

    def admit(self, ledger: Ledger, service: Service, deadline: float) -> Moves | Refusal:
        if service.functions != FUNCTIONS:
            return Refusal("UNKNOWN_FUNCTION", "a slice has three fixed services; for others use kind: chain")
        request, refusal = _Request(ledger.without(service.id), service), None
        for offer in request.offers(_former_tunnel(ledger, service)):
            found = request.finish(offer)
            if isinstance(found, Tunnel):
                return [{service.id: Allocation((found,))}]
            refusal = refusal or found
        return refusal or request.refusal()


def _former_tunnel(ledger: Ledger, service: Service) -> Tunnel | None:
    booking = ledger.bookings.get(service.id)
    if booking is None or booking.service.functions != service.functions:
        return None
    tunnels = booking.allocation.tunnels or (booking.home or booking.allocation).tunnels
    return tunnels[0].straightened() if tunnels else None


class _Request:
    def __init__(self, ledger: Ledger, service: Service) -> None:
        self.ledger, self.network, self.service = ledger, ledger.network, service
        self.used_cores = cores_in_use(ledger)
        self.free_cores = {n.name: n.cores - self.used_cores.get(n.name, 0.0) for n in self.network.nodes}
        self.reserved_mbps = service.mbps * service.guaranteed
        self.free_mbps = ledger.free_mbps().tolist()
        self.open = [
            up and free + EPSILON >= self.reserved_mbps
            for up, free in zip(ledger.up, self.free_mbps, strict=True)
        ]
        utilisation = ((ledger.working_mbps + service.mbps) / ledger.capacity_mbps).clip(max=1.0).tolist()
        self.arc_ms = [
            self.network.links[arc // 2].delay_ms + queueing_ms(u) for arc, u in enumerate(utilisation)
        ]
        awake = (ledger.working_mbps > 0) | awake_links(ledger).repeat(2)
        self.arc_w = (_POWER.link_w * ~awake + _POWER.link_w_per_mbps * service.mbps).tolist()
        self.threshold_ms = MAX_DELAY_MS if service.max_delay_ms is None else service.max_delay_ms
        self.hosts = self._hosts()

    def _hosts(self) -> list[str]:
        """A few nodes with room, the least far off the way or the roomiest, in order from the source."""
        shut = {
            link.key
            for index, link in enumerate(self.network.links)
            if not any(self.open[2 * index : 2 * index + 2])
        }
        ends = self.service.src, self.service.dst
        out, back = (tree_towards(self.network, end, shut) for end in ends)
        least = min(service.min_cores for service in SERVICES)
        usable = [name for name in out if name in back and self.free_cores[name] + EPSILON >= least]
        usable = [name for name in usable if any((name, f) not in self.ledger.dead for f in FUNCTIONS)]
        usable.sort(key=lambda name: (out[name][1] + back[name][1], -self.free_cores[name]))
        enough = sum(service.max_cores for service in SERVICES)
        roomiest = sorted(usable, key=lambda name: -min(self.free_cores[name], enough))
        chosen = usable[:NEAREST_HOSTS] + roomiest[:ROOMIEST_HOSTS]
        for function in FUNCTIONS:  # it may be dead on all of those
            alive = [name for name in usable if (name, function) not in self.ledger.dead]
            chosen += alive[:1]
        return sorted(dict.fromkeys(chosen), key=lambda name: out[name][1])

    def offers(self, before: Tunnel | None) -> Iterator[Tunnel]:
        """Tunnels whose cores fit: the former one, then the cheapest by power, then by delay alone."""
        if before and (before.path[0], before.path[-1]) == (self.service.src, self.service.dst):
            kept = self._sized(before.path, [place.hop for place in before.functions])
            if kept and all(self.open[arc] for arc in self._arcs(kept.path)):
                yield kept
        frugal = [w / WATTS_PER_MS + 0.1 * ms for w, ms in zip(self.arc_w, self.arc_ms, strict=True)]
        for costs in (frugal, self.arc_ms):
            walks = self._walks(
                [cost if is_open else math.inf for cost, is_open in zip(costs, self.open, strict=True)]
            )
            yield from sorted(filter(None, (self._sized(*walk) for walk in walks)), key=self._cost)

    def _walks(self, costs: list[float]) -> Iterator[tuple[tuple[str, ...], list[int]]]:
        """For each choice of hosts, a walk through them and the hop of each."""
        legs: dict[tuple[str, str], tuple[str, ...] | None] = {}
        in_order = combinations_with_replacement(self.hosts, len(SERVICES))
        # Where a function is dead on one host, the walk may have to turn back to that host for the next.
        for hosts in (
            product(self.hosts, repeat=len(SERVICES)) if self.ledger.dead_among(FUNCTIONS) else in_order
        ):
            path, hops = [self.service.src], []
            for leg in pairwise((self.service.src, *hosts, self.service.dst)):
                if leg not in legs:
                    legs[leg] = cheapest_path(self.network, *leg, costs)
                if (nodes := legs[leg]) is None:
                    break
                path += nodes[1:]
                hops.append(len(path) - 1)
            else:
                yield tuple(path), hops[:-1]

    def _sized(
        self, path: tuple[str, ...], hops: list[int], transit_ms: float | None = None
    ) -> Tunnel | None:
        hosts, least = [path[hop] for hop in hops], Counter[str]()
        if not self.ledger.dead.isdisjoint(zip(hosts, FUNCTIONS, strict=True)):
            return None
        for host, service in zip(hosts, SERVICES, strict=True):
            least.update({host: service.min_cores})
        if any(cores > self.free_cores[host] + EPSILON for host, cores in least.items()):
            return None
        allowed_ms = self.threshold_ms - (self._transit_ms(path) if transit_ms is None else transit_ms)
        cores = cores_for(SERVICES, allowed_ms, hosts=hosts, free=self.free_cores)
        return Tunnel(path, self.service.mbps, tuple(map(Placement, self.service.functions, hops, cores)))

    def _arcs(self, path: Sequence[str]) -> list[int]:
        return [self.network.arc_index[arc] for arc in pairwise(path)]

    def _transit_ms(self, path: Sequence[str]) -> float:
        return sum(self.arc_ms[arc] for arc in self._arcs(path))

    def _delay_ms(self, walk: Tunnel) -> float:
        return self._transit_ms(walk.path) + processing_ms(SERVICES, [p.cores for p in walk.functions])

    def _cost(self, tunnel: Tunnel) -> float:
        """What the tunnel adds to eq. 19."""
        woken = {tunnel.path[place.hop] for place in tunnel.functions} - self.used_cores.keys()
        power_w = sum(self.arc_w[arc] for arc in set(self._arcs(tunnel.path))) + _POWER.server_w * len(woken)
        power_w += _POWER.core_w * sum(place.cores for place in tunnel.functions)
        return power_w / WATTS_PER_MS + max(0.0, self._delay_ms(tunnel) - self.threshold_ms)

    def finish(self, tunnel: Tunnel) -> Tunnel | Refusal:
        """The tunnel with any detours that it needs, or the first constraint that it breaks."""
        if full := self._overfull(tunnel.path):
            return _no_capacity(self.service, full)
        protected = with_detours(self.ledger, self.service, tunnel, self.arc_ms)
        if isinstance(protected, Refusal) or self.service.max_delay_ms is None:
            return protected
        paths = [tunnel.path, *(tunnel.path[: detour.hop] + detour.path for detour in protected.detours)]
        slowest = max(paths, key=self._transit_ms)
        sized = (
            self._sized(tunnel.path, [place.hop for place in tunnel.functions], self._transit_ms(slowest))
            or tunnel
        )
        if (delay_ms := self._delay_ms(replace(sized, path=slowest))) > self.threshold_ms + EPSILON:
            detail = f"the best walk found takes {delay_ms:.4g} ms with the cores that are free"
            return Refusal("DELAY_BOUND", f"{detail}, but the bound is {self.threshold_ms:g} ms")
        return with_detours(self.ledger, self.service, sized, self.arc_ms)

    def _overfull(self, path: Sequence[str]) -> list[tuple[str, str]]:
        crossings = Counter(self._arcs(path)).items()
        return [
            self.network.arcs[a] for a, n in crossings if n * self.reserved_mbps > self.free_mbps[a] + EPSILON
        ]

    def refusal(self) -> Refusal:
        """Why there was no offer at all: cores, unless there would be one on an empty network."""
        if not any(node.cores for node in self.network.nodes):
            return Refusal("NO_CORES", "no node has cores; give `cores` to some, or to the whole network")
        self.open = self.ledger.up.tolist()
        self.hosts = self._hosts()
        if offer := next(self.offers(None), None):
            return _no_capacity(self.service, self._overfull(offer.path))
        least = sum(service.min_cores for service in SERVICES)
        return Refusal(
            "NO_CORES", f"the servers in reach have no room for the {least:.4g} cores that it needs"
        )


def _no_capacity(service: Service, arcs: Sequence[tuple[str, str]]) -> Refusal:
    where = ", ".join(map(" -> ".join, arcs))
    detail = f"no walk through servers with room has {service.mbps:g} Mbit/s free; it lacks room on {where}"
    return Refusal("NO_CAPACITY", detail, tuple(arcs))
