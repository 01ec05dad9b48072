"""Placing a flow in the capacity that is free, while nothing else moves."""

import numpy as np

from optimizer.flows.default.effort import Effort
from optimizer.flows.default.loads import load_of
from optimizer.flows.default.room import Room
from optimizer.flows.default.routes import Prices, Route, RouteSearch, detours_of, failures_by_hop
from optimizer.flows.default.tunnels import (
    Share,
    allocation_of,
    compact,
    dust_mbps,
    has_room,
    is_sound,
    shares_of,
)
from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Booking, Service, Tunnel

MAX_GREEDY_TUNNELS = 8
HALVINGS = 5
"""The steps of the bisection that looks for the widest route."""


def place_as_before(ledger: Ledger, service: Service, old: Allocation, effort: Effort) -> Allocation | None:
    """Keep a resized or repaired flow on the paths that it has, as far as they allow.

    Like every function here, it takes a ledger that does not hold the service.
    """
    shares = shares_of(old, service.mbps / sum(tunnel.mbps for tunnel in old.tunnels))
    same = allocation_of(shares, service.mbps)
    if not is_sound(service, same):
        return None
    if all(_still_serves(ledger, service, route) for route, _ in shares) and has_room(
        Room(ledger), service, same
    ):
        return same
    kept: list[Share] = []
    for before, mbps in shares:
        route = find_route(_with(ledger, service, kept), service, mbps, effort, Allocation((before,)))
        if route is None:
            return None
        kept.append((route, mbps))
    return compact(ledger, service, allocation_of(kept, service.mbps))


def place_whole(ledger: Ledger, service: Service, old: Allocation, effort: Effort) -> Allocation | None:
    """One tunnel, at the least migration cost."""
    route = find_route(ledger, service, service.mbps, effort, old)
    return allocation_of([(route, service.mbps)], service.mbps) if route else None


def place_widest_first(
    ledger: Ledger, service: Service, old: Allocation, effort: Effort
) -> Allocation | None:
    """Several tunnels: fill the widest route, again and again, until one route takes all that is left."""
    shares: list[Share] = []
    left_mbps, trial = service.mbps, ledger
    while len(shares) < MAX_GREEDY_TUNNELS and left_mbps >= 2 * dust_mbps(service):
        widest = _widest(trial, service, left_mbps - dust_mbps(service), old, effort)
        if widest is None or widest[1] * (MAX_GREEDY_TUNNELS - len(shares)) < left_mbps - EPSILON:
            return None
        shares.append(widest)
        left_mbps -= widest[1]
        trial = _with(ledger, service, shares)
        if last := find_route(trial, service, left_mbps, effort, old):
            allocation = allocation_of([*shares, (last, left_mbps)], service.mbps)
            return (
                compact(ledger, service, allocation) if has_room(Room(ledger), service, allocation) else None
            )
    return None


def find_route(
    ledger: Ledger, service: Service, mbps: float, effort: Effort, old: Allocation, avoid: int | None = None
) -> Route | None:
    """The cheapest route with room for `mbps` whose path is off arc `avoid`. The arcs of `old` are free."""
    cost = ledger.migration_cost
    if old.tunnels or avoid is not None:
        cost = cost + 1e-9  # even where moving costs nothing, staying is better
        cost[list(ledger.load_of(old.tunnels))] = 0.0
        if avoid is not None:
            cost[avoid] = np.inf
    known = detours_of(old.tunnels)
    return RouteSearch(Room(ledger), service, mbps, Prices(cost, ledger), effort, known).cheapest()


def width_mbps(ledger: Ledger, service: Service, route: Route) -> float:
    """The most that the route can carry."""
    return Room(ledger).times(*load_of(ledger.network, service, route))


def _widest(
    ledger: Ledger, service: Service, most_mbps: float, old: Allocation, effort: Effort
) -> Share | None:
    widest, low_mbps, high_mbps = None, dust_mbps(service), most_mbps
    wanted_mbps = low_mbps
    for _ in range(HALVINGS + 1):
        if route := find_route(ledger, service, wanted_mbps, effort, old):
            low_mbps = min(width_mbps(ledger, service, route), most_mbps)
            widest = (route, low_mbps)
        else:
            high_mbps = wanted_mbps
        if low_mbps >= high_mbps - EPSILON:
            break
        wanted_mbps = (low_mbps + high_mbps) / 2
    return widest


def _still_serves(ledger: Ledger, service: Service, route: Tunnel) -> bool:
    """Whether the route is free of loops, and has just the detours that the service needs now."""
    by_hop = failures_by_hop(ledger.network, service, route.path)
    return (
        len(set(route.path)) == len(route.path)
        and sorted(detour.hop for detour in route.detours) == list(by_hop)
        and all(route.during(failure) for failures in by_hop.values() for failure in failures)
    )


def _with(ledger: Ledger, service: Service, shares: list[Share]) -> Ledger:
    """The ledger with these shares booked one by one, so that none counts on another's reservation."""
    if not shares:
        return ledger
    trial = ledger.copy()
    for index, share in enumerate(shares):
        trial.apply({f"{service.id}\0{index}": Booking(service, service, allocation_of([share]))})
    return trial
