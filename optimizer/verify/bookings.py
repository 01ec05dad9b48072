"""The check of one booking on its own, and the count of what it uses."""

import math
from collections import Counter
from collections.abc import Iterable, Set
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

from optimizer.model import (
    Allocation,
    Arc,
    Booking,
    Detour,
    Failure,
    Network,
    PartlyProtected,
    Placement,
    Service,
    Tunnel,
)
from optimizer.verify.functions import check_walk
from optimizer.verify.violation import TOLERANCE, Violation, units

DEDICATED = ""
"""Stands in for a function's name where the amount is dedicated cores, not a rate."""
_NO_FUNCTIONS: Counter[tuple[str, str]] = Counter()


@dataclass(slots=True)
class Footprint:
    """What a booking uses, in units. `extra` is what a failure adds to an arc beyond the working load."""

    working: Counter[Arc] = field(default_factory=Counter)
    extra: dict[tuple[Arc, Failure], int] = field(default_factory=dict)
    functions: Counter[tuple[str, str]] = field(default_factory=Counter)
    crossed: Set[Arc] = frozenset()
    holds_in_updates: bool = False
    survivable: Booking | None = None
    """The booking itself, if it has that guarantee."""
    express: Booking | None = None
    """The booking itself, if it uses the express queue."""


def examine(network: Network, booking: Booking) -> Footprint:
    """Check that the tunnels and backups really deliver the service. Raises Violation if they do not."""
    service, allocation = booking.service, booking.allocation
    footprint = Footprint(holds_in_updates=service.guarantee in ("migratable", "survivable"))
    if not allocation.tunnels and booking.degraded:
        return footprint
    working = _check_tunnels(network, service, allocation.tunnels)
    footprint.crossed = working.keys()
    footprint.survivable = booking if service.guarantee == "survivable" else None
    footprint.express = booking if service.express else None
    footprint.functions = _function_units(allocation.tunnels) if service.functions else _NO_FUNCTIONS
    if service.guarantee != "best-effort":
        footprint.working = working
    failures = _failures_to_outlive(network, service, working)
    if service.guarantee != "survivable" and (
        allocation.recovery or any(t.detours for t in allocation.tunnels)
    ):
        raise Violation(f"{service.id} has backups, for which only a survivable service reserves capacity")
    if service.protect == "switches" and allocation.recovery:
        raise Violation(f"{service.id} must outlive a switch with no controller, but has recovery tunnels")
    for failure in failures:
        walks = _walks_during(service, allocation, failure)
        recovery = _check_tunnels(network, service, walks)
        for arc, amount in recovery.items():
            if _is_in(arc, failure):
                raise Violation(f"{service.id} has a backup that crosses the failed link {arc}")
            if amount > working[arc]:
                footprint.extra[_one_key(arc, failure)] = amount - working[arc] if arc in working else amount
        footprint.crossed = {*footprint.crossed, *recovery}
        if service.functions:
            footprint.functions = footprint.functions | _function_units(walks)
    _refuse_stray_backups(service, allocation, failures)
    return footprint


@lru_cache(maxsize=32_768)
def _one_key(arc: Arc, failure: Failure) -> tuple[Arc, Failure]:
    """The same object for all footprints, which saves memory."""
    return arc, failure


def _check_tunnels(network: Network, service: Service, tunnels: tuple[Tunnel, ...]) -> Counter[Arc]:
    if not tunnels or (len(tunnels) > 1 and not service.split):
        raise Violation(f"{service.id} has {len(tunnels)} tunnels, and split is {str(service.split).lower()}")
    load: Counter[Arc] = Counter()
    for tunnel in tunnels:
        if len(tunnel.path) < 2 or (tunnel.path[0], tunnel.path[-1]) != (service.src, service.dst):
            raise Violation(
                f"{service.id} has a tunnel that does not run from {service.src} to {service.dst}"
            )
        if not math.isfinite(tunnel.mbps) or tunnel.mbps < 0 or (tunnel.mbps == 0 and service.mbps > 0):
            raise Violation(f"{service.id} has a tunnel with a rate of {tunnel.mbps}")
        if tunnel.functions or service.functions:
            check_walk(network, service, tunnel)
        amount = units(tunnel.mbps)
        for arc in pairwise(tunnel.path):
            if arc not in network.arc_index:
                raise Violation(f"{service.id} uses {arc}, which is no link")
            arc = network.arcs[network.arc_index[arc]]  # the network's own key, which all share
            load[arc] = load[arc] + amount if arc in load else amount
    total = math.fsum(tunnel.mbps for tunnel in tunnels)
    if abs(units(total) - units(service.mbps)) > TOLERANCE:
        raise Violation(f"{service.id} gets {total} Mbit/s instead of {service.mbps}")
    return load


def _failures_to_outlive(network: Network, service: Service, arcs: Iterable[Arc]) -> set[Failure]:
    if service.guarantee != "survivable":
        return set()
    failures = {failure for arc in arcs for failure in network.failures_with[min(arc), max(arc)]}
    if service.protect == "switches":
        transit = {node for arc in arcs for node in arc} - {service.src, service.dst} - network.midpoints
        failures.update(network.switch_failures[node] for node in transit)
        failures.update(network.cable_of((min(arc), max(arc))) for arc in arcs if not transit.isdisjoint(arc))
    return {failure for failure in failures if is_covered(service, failure)}


def is_covered(service: Service, failure: Failure) -> bool:
    """Whether a survivable service's terms leave this failure among those that it must outlive."""
    if isinstance(service, PartlyProtected) and (
        failure in service.exempt or (service.only is not None and failure not in service.only)
    ):
        return False
    return not any(link in failure for link in service.unprotected)


def _walks_during(service: Service, allocation: Allocation, failure: Failure) -> tuple[Tunnel, ...]:
    """Follow the packets: each goes on until it meets a dead link, and there takes that hop's detour."""
    if failure in allocation.recovery:
        return allocation.recovery[failure]
    walks = []
    for tunnel in allocation.tunnels:
        dead = [hop for hop, arc in enumerate(pairwise(tunnel.path)) if _is_in(arc, failure)]
        if not dead:
            walks.append(tunnel)
            continue
        hop = dead[0]
        detours = [detour for detour in tunnel.detours if detour.hop == hop]
        if len(detours) != 1 or detours[0].path[:1] != (tunnel.path[hop],):
            raise Violation(f"{service.id} has no backup for the failure of {sorted(failure)}")
        walks.append(walk_along(tunnel, detours[0]))
    return tuple(walks)


def walk_along(tunnel: Tunnel, detour: Detour) -> Tunnel:
    """The whole walk of the packets that leave a tunnel by one of its detours."""
    hop = detour.hop
    passed = tuple(place for place in tunnel.functions if place.hop <= hop)
    ahead = tuple(Placement(place.name, hop + place.hop, place.cores) for place in detour.functions)
    return Tunnel(tunnel.path[:hop] + detour.path, tunnel.mbps, passed + ahead)


def _refuse_stray_backups(service: Service, allocation: Allocation, failures: set[Failure]) -> None:
    """A backup that no checked failure calls on would carry traffic without a reservation."""
    if not failures.issuperset(allocation.recovery):
        raise Violation(f"{service.id} has recovery tunnels for a failure that does not concern it")
    for tunnel in allocation.tunnels:
        if tunnel.detours:
            arcs = list(pairwise(tunnel.path))
            checked = {
                next((hop for hop, arc in enumerate(arcs) if _is_in(arc, failure)), None)
                for failure in failures
                if failure not in allocation.recovery
            }
            if any(detour.hop not in checked for detour in tunnel.detours):
                raise Violation(f"{service.id} has a detour for a failure that does not concern it")


def _is_in(arc: Arc, failure: Failure) -> bool:
    return arc in failure or arc[::-1] in failure


def _function_units(tunnels: tuple[Tunnel, ...]) -> Counter[tuple[str, str]]:
    load: Counter[tuple[str, str]] = Counter()
    for tunnel in tunnels:
        for place in tunnel.functions:
            if not 0 <= place.cores < math.inf:
                raise Violation(f"{place.name} is given {place.cores} cores")
            name, amount = (DEDICATED, place.cores) if place.cores else (place.name, tunnel.mbps)
            load[tunnel.path[place.hop], name] += units(amount)
    return load
