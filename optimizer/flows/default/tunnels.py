"""Putting a flow's tunnels together, and keeping them few and large."""

from collections.abc import Iterable

from optimizer.flows.default.loads import load_of
from optimizer.flows.default.room import Room
from optimizer.flows.default.routes import Route, route_of
from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Service, Tunnel
from optimizer.model.service import MIN_MBPS

Share = tuple[Route, float]
"""A route and its rate in Mbit/s."""


def least_mbps(service: Service) -> float:
    """The smallest tunnel that a switch can serve: one hash bucket in 1,024, and one unit of a meter."""
    return max(service.mbps / 1024, MIN_MBPS)


def dust_mbps(service: Service) -> float:
    """A tunnel under this rate is not worth its meter, and is used only where nothing else fits."""
    return max(service.mbps / 32, MIN_MBPS)


def shares_of(allocation: Allocation, scale: float = 1.0) -> list[Share]:
    return [(route_of(tunnel), tunnel.mbps * scale) for tunnel in allocation.tunnels]


def allocation_of(shares: Iterable[Share], total_mbps: float | None = None) -> Allocation:
    """One tunnel for each distinct route, largest first. That one absorbs rounding against `total_mbps`."""
    merged: dict[Route, float] = {}
    for route, mbps in shares:
        merged[route] = merged.get(route, 0.0) + mbps
    ranked = sorted((share for share in merged.items() if share[1] > EPSILON), key=lambda share: -share[1])
    rates = [round(mbps, 9) for _, mbps in ranked]
    if total_mbps is not None:
        rates[0] = round(total_mbps - sum(rates[1:]), 9) if len(rates) > 1 else total_mbps
    pairs = zip(ranked, rates, strict=True)
    return Allocation(tuple(Tunnel(route.path, mbps, detours=route.detours) for (route, _), mbps in pairs))


def blend(service: Service, old: Allocation, new: Allocation, fraction: float) -> Allocation:
    """The allocation that has gone `fraction` of the way from `old` to `new`."""
    return allocation_of([*shares_of(old, 1 - fraction), *shares_of(new, fraction)], service.mbps)


def is_sound(service: Service, allocation: Allocation) -> bool:
    """Whether switches can divide the flow like this."""
    tunnels = allocation.tunnels
    return len(tunnels) == 1 or (
        service.split and all(t.mbps >= least_mbps(service) - EPSILON for t in tunnels)
    )


def has_room(room: Room, service: Service, allocation: Allocation) -> bool:
    """Whether the allocation fits beside what is booked."""
    usage = room.ledger.usage_of(service, allocation)
    return room.holds(usage.working, usage.extra)


def compact(ledger: Ledger, service: Service, allocation: Allocation, down_to: int = 1) -> Allocation:
    """Pour small tunnels into larger ones for as long as that fits. The ledger must not hold the service."""
    shares, room = shares_of(allocation), Room(ledger)
    loads = {route: load_of(ledger.network, service, route) for route, _ in shares}
    for index in reversed(range(len(shares))):
        if len(shares) <= down_to:
            break
        others = shares[:index] + shares[index + 1 :]
        for into, (route, mbps) in enumerate(others):
            if not room.holds(*loads[route], mbps + shares[index][1]):
                continue
            poured = [*others[:into], (route, mbps + shares[index][1]), *others[into + 1 :]]
            if has_room(room, service, candidate := allocation_of(poured, service.mbps)):
                shares, allocation = poured, candidate
                break
    return allocation
