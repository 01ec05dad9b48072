"""Routes for a flow with a delay bound, under any policy: the policy's own if it is quick enough."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from optimizer.flows.default.effort import Effort
from optimizer.flows.default.room import Room
from optimizer.flows.default.routes import Prices, Route, RouteSearch
from optimizer.flows.default.tunnels import allocation_of
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Allocation, Booking, Refusal, Service, link_key
from optimizer.paths import cheapest_path
from optimizer.policy import NO_SEARCH, Moves, Policy

ROUTES_TRIED = 8
FRAME_KBIT = 12.0


def admit_in_time(
    policy: Policy,
    ledger: Ledger,
    service: Service,
    deadline: float,
    objection: Callable[[Allocation], str | None],
) -> Moves | Refusal:
    """The first way to place the flow that meets no `objection`, which says whose bound it would break.

    In turn: the policy's route in free capacity, the quickest routes there, the policy's search for room, and
    the quickest routes with other flows moved off them.
    """
    if refusal := _beyond_reach(ledger, service):
        return refusal
    refusal = Refusal("NO_CAPACITY", f"there is no room for {service.id}")
    objections = []
    for moves in _ways(policy, ledger, service, deadline):
        if isinstance(moves, Refusal):
            refusal = moves
        elif moves and service.id in moves[-1] and (why := objection(moves[-1][service.id])):
            objections.append(why)
        else:
            return moves
    if not objections:
        return refusal
    detail = f"no route with room was found that keeps every delay bound: {objections[-1]}"
    if service.match and service.match.protocol == "tcp":
        detail += ". TCP needs a large burst, which may have to queue"
    return Refusal("DELAY_BOUND", detail)


def _beyond_reach(ledger: Ledger, service: Service) -> Refusal | None:
    network = ledger.network
    delay_ms = np.where(ledger.up, np.repeat([link.delay_ms for link in network.links], 2), np.inf)
    path = cheapest_path(network, service.src, service.dst, delay_ms.tolist()) or ()
    links_ms = sum(network.link(*path[hop : hop + 2]).delay_ms for hop in range(len(path) - 1))
    if service.max_delay_ms is None or links_ms <= service.max_delay_ms:
        return None
    detail = f"the quickest path takes {links_ms:.4g} ms, but the bound is {service.max_delay_ms:g} ms"
    return Refusal("DELAY_BOUND", detail)


def _ways(policy: Policy, ledger: Ledger, service: Service, deadline: float) -> Iterator[Moves | Refusal]:
    yield (direct := policy.admit(ledger, service, NO_SEARCH))
    rest = ledger.without(service.id)
    cost_ms = _costs_ms(rest, service)
    for allocation in _quickest(rest, service, cost_ms):
        yield [{service.id: allocation}]
    if deadline == NO_SEARCH:
        return
    if isinstance(direct, Refusal):
        yield policy.admit(ledger, service, deadline)
    movable = [booking for booking in ledger.movable() if booking.service.id != service.id]
    firm = rest.copy()
    firm.apply(dict.fromkeys(booking.service.id for booking in movable))
    for allocation in _quickest(firm, service, cost_ms) if movable else ():
        if moves := _clearing_the_way(policy, ledger, Booking(service, service, allocation), movable):
            yield [*moves, {service.id: allocation}]


def _costs_ms(ledger: Ledger, service: Service) -> Vector:
    """A guess at each arc's delay: its length, and the bursts of the express services that are on it."""
    queued_kbit = np.full(len(ledger.capacity_mbps), FRAME_KBIT + service.burst_kbit(service.mbps) / 4)
    for name, booking in ledger.bookings.items():
        for arc, mbps in ledger.usage[name].working.items() if booking.service.express else ():
            queued_kbit[arc] += booking.service.burst_kbit(mbps)
    return np.repeat([link.delay_ms for link in ledger.network.links], 2) + queued_kbit / ledger.capacity_mbps


def _quickest(ledger: Ledger, service: Service, cost_ms: Vector) -> Iterator[Allocation]:
    """Single tunnels in free capacity, the quickest first. Detours count with their delay too."""
    network = ledger.network
    tolls = {f: cost_ms for arc in network.arcs[::2] for f in service.failures_at(network, link_key(*arc))}
    tried: list[Route] = []
    room, prices = Room(ledger), Prices(cost_ms, ledger, tolls)
    while len(tried) < ROUTES_TRIED:
        search = RouteSearch(room, service, service.mbps, prices, Effort(), {})
        if (route := search.cheapest(tried, compare=3 if tolls else 1)) is None:
            return
        tried.append(route)
        yield allocation_of([(route, service.mbps)], service.mbps)


def _clearing_the_way(policy: Policy, ledger: Ledger, wanted: Booking, movable: list[Booking]) -> Moves:
    """Moves into free capacity, one flow at a time, after which `wanted` fits. Empty if there are none."""
    trial = ledger.copy()
    moves: list[Mapping[str, Allocation]] = []
    name = wanted.service.id
    trial.apply({f"\n{name}": wanted})  # beside what the flow holds now; no real id has a line break

    def overbooked() -> set[int]:
        final = trial.without(name)
        return set(np.flatnonzero(final.working_mbps + final.backup_mbps > final.capacity_mbps + EPSILON))

    in_the_way = overbooked()
    for booking in sorted(movable, key=lambda booking: -booking.service.mbps):
        other, usage = booking.service.id, ledger.usage[booking.service.id]
        if any(not in_the_way.isdisjoint(load) for load in (usage.working, *usage.extra.values())):
            found = policy.admit(trial, booking.service, NO_SEARCH)
            if not isinstance(found, Refusal) and [list(move) for move in found] == [[other]]:
                moves += found
                trial.apply({other: Booking(booking.request, booking.service, found[0][other])})
                in_the_way = overbooked()
    return [] if in_the_way else moves
