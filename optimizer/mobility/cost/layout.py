"""One slot while it is being planned: what is in use, and the cheapest way to add a request."""

import heapq
import math
from collections.abc import Mapping, Sequence

from optimizer.mobility.cost.prices import vms_for
from optimizer.mobility.instance import SLACK, Instance, Placement, Request, Route, SlotPlan

_PRICES_PER_MS = (1e-6, 3.0, 30.0, 1e7)
"""The first only breaks ties. The others are tried in turn while the cheapest route is too slow."""


class Layout:
    """`cost` is that of the routes and of the VMs, but for those that are `paid` for already."""

    def __init__(
        self, instance: Instance, slot: int, routes: Mapping[Request, Route] = {}, paid: Placement = ()
    ) -> None:
        self.instance, self.slot = instance, slot
        self.routes: dict[Request, Route] = {}
        self.cost = 0.0
        self.crossing = [0] * len(instance.heads)
        self.vms = [0] * (len(instance.sites) * len(instance.services))
        self._paid = paid or tuple(self.vms)
        self._room_mbps = list(instance.capacities_mbps)
        self._pool_mbps = [0.0] * len(self.vms)
        self._radios: dict[tuple[int, str], int] = {}
        self._step = len(instance.services)
        self._per_link = instance.problem.pricing == "per-link"
        self._link_cost = instance.problem.link_cost
        self.list_prices = [
            self._link_cost / (1 if self._per_link else mbps) for mbps in instance.capacities_mbps
        ]
        """Of each arc: for its lease, or for one Mbit/s."""
        for request, route in routes.items():
            self.add(request, route)

    def plan(self) -> SlotPlan:
        return SlotPlan(dict(self.routes), tuple(self.vms))

    def add(self, request: Request, route: Route) -> None:
        self.routes[request] = route
        self._count(request, route, 1)

    def remove(self, request: Request) -> Route:
        route = self.routes.pop(request)
        self._count(request, route, -1)
        return route

    def free_ride(self, request: Request) -> Route | None:
        """The route of another of the user's services, if this one can share it at no cost."""
        (user, service), kind = request, self.instance.services[request[1]]
        for other in range(self._step if self._per_link else 0):
            if (
                (route := self.routes.get((user, other)))
                and not self._vm_price(service, route.datacenter)
                and all(self._room_mbps[arc] >= kind.mbps - SLACK for arc in route.arcs)
                and (kind.max_delay_ms is None or self.instance.delay_ms(route) <= kind.max_delay_ms)
            ):
                return route
        return None

    def vm_prices(self, service: int) -> list[float]:
        """What one more request adds in VMs at each data centre. Infinite where the cores are lacking."""
        return [self._vm_price(service, datacenter) for datacenter in range(len(self.instance.sites))]

    def _vm_price(self, service: int, datacenter: int) -> float:
        kind, pool = self.instance.services[service], datacenter * self._step + service
        more = vms_for(self._pool_mbps[pool] + kind.mbps, kind.vm_mbps) - max(
            self.vms[pool], self._paid[pool]
        )
        if more <= 0:
            return 0.0
        if (cores := self.instance.problem.datacenters[datacenter].cores) is not None:
            pools = enumerate(self.instance.services, datacenter * self._step)
            used = sum(max(self.vms[other], self._paid[other]) * each.vm_cores for other, each in pools)
            if used + more * kind.vm_cores > cores:
                return math.inf
        return more * kind.vm_cost

    def cheapest(
        self, request: Request, entry_fees: Sequence[float], prices: Sequence[float] = (), share: bool = True
    ) -> tuple[float, Route] | None:
        """A route within the delay bound, and what it adds to the cost, with its data centre's entry fee.

        `prices` stand in for the arcs' list prices. Without `share`, a link that is leased costs again.
        """
        bound_ms = self.instance.services[request[1]].max_delay_ms
        fees = {
            site: (fee, j) for j, (site, fee) in enumerate(zip(self.instance.sites, entry_fees, strict=True))
        }
        for per_ms in _PRICES_PER_MS:
            if (found := self._search(request, fees, prices or self.list_prices, share, per_ms)) is None:
                break
            delay_ms = self.instance.delay_ms(found[1])
            if bound_ms is None or delay_ms <= bound_ms + SLACK:
                return round(found[0] - per_ms * delay_ms, 5), found[1]
        return None

    def _search(
        self,
        request: Request,
        fees: dict[int, tuple[float, int]],
        prices: Sequence[float],
        share: bool,
        per_ms: float,
    ) -> tuple[float, Route] | None:
        """Dijkstra's search from all accesses at once, until no data centre can be cheaper."""
        instance, (user, service) = self.instance, request
        mbps, leaving, delays_ms = instance.services[service].mbps, instance.leaving, instance.delays_ms
        scale, share = (1.0, share) if self._per_link else (mbps, False)
        crossing, room, need = self.crossing, self._room_mbps, mbps - SLACK
        reached, came_by, starts = [math.inf] * len(leaving), {}, {}
        queue: list[tuple[float, int]] = []
        for access in instance.accesses[self.slot][user]:
            price = access.cost if self._per_link else access.cost * mbps / access.mbps
            price = per_ms * access.delay_ms + (
                0 if share and self._radios.get((user, access.name)) else price
            )
            if price < reached[access.node]:
                reached[access.node], starts[access.node] = price, access
                heapq.heappush(queue, (price, access.node))
        best, end = math.inf, -1
        while queue:
            price, node = heapq.heappop(queue)
            if price >= best:
                break
            if price > reached[node]:
                continue
            if node in fees and price + fees[node][0] < best:
                best, end = price + fees[node][0], node
            for head, arc in leaving[node]:
                total = price + per_ms * delays_ms[arc]
                if not (share and crossing[arc]):
                    total += prices[arc] * scale
                if total < reached[head] and room[arc] >= need:
                    reached[head], came_by[head] = total, arc
                    heapq.heappush(queue, (total, head))
        if end < 0:
            return None
        arcs, node = [], end
        while node in came_by:
            arcs.append(came_by[node])
            node = instance.tails[arcs[-1]]
        return best, Route(starts[node], tuple(reversed(arcs)), fees[end][1])

    def _count(self, request: Request, route: Route, sign: int) -> None:
        (user, service), (access, arcs, datacenter) = request, route
        kind, crossing, room = self.instance.services[service], self.crossing, self._room_mbps
        mbps, edge, change = sign * kind.mbps, sign > 0, 0.0  # a count of `edge` is the first or last use
        for arc in arcs:
            room[arc] -= mbps
            crossing[arc] += sign
            if not self._per_link:
                change += mbps * self.list_prices[arc]
            elif crossing[arc] == edge:
                change += sign * self._link_cost
        users = self._radios[user, access.name] = self._radios.get((user, access.name), 0) + sign
        change += sign * access.cost * (users == edge) if self._per_link else mbps * access.cost / access.mbps
        pool = datacenter * self._step + service
        self._pool_mbps[pool] += mbps
        paid, before = self._paid[pool], self.vms[pool]
        self.vms[pool] = vms_for(self._pool_mbps[pool], kind.vm_mbps)
        self.cost += change + kind.vm_cost * (max(self.vms[pool], paid) - max(before, paid))
