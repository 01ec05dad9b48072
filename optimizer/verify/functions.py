"""Checks of functions: their order and delay along a walk, the servers that run them, and their power."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import chain, pairwise

from optimizer.model import Booking, Network, Service, Tunnel
from optimizer.verify.violation import TOLERANCE, Violation, units

_SLACK = 1e-6
"""In milliseconds, cores or the unit of another resource."""


def check_walk(network: Network, service: Service, walk: Tunnel) -> None:
    """A walk passes the service's functions, all of them and in order, within its delay bound (eq. 2.13)."""
    hops = [place.hop for place in walk.functions]
    if tuple(place.name for place in walk.functions) != service.functions or hops != sorted(hops):
        raise Violation(f"{service.id} does not pass its functions in order")
    if hops and not 0 <= hops[0] <= hops[-1] < len(walk.path):
        raise Violation(f"{service.id} has a function off its path")
    delay_ms = 0.0
    for place in walk.functions:
        if place.cores:  # a planner's own function, whose delay that planner's verifier checks
            continue
        if (function := network.catalogue.functions.get(place.name)) is None:
            raise Violation(f"{service.id} passes {place.name}, which is not in the catalogue")
        delay_ms += function.delay_ms + walk.mbps / function.mbps
    if service.max_delay_ms is None:
        return
    for arc in pairwise(walk.path):
        if (index := network.arc_index.get(arc)) is None:
            raise Violation(f"{service.id} uses {arc}, which is no link")
        delay_ms += network.links[index // 2].delay_ms
    if delay_ms > service.max_delay_ms + _SLACK:
        raise Violation(f"{service.id} takes {delay_ms:g} ms, over its bound of {service.max_delay_ms:g}")


def check_alive(booking: Booking, dead: Collection[tuple[str, str]]) -> None:
    """No walk or backup passes a function that is dead on its node."""
    for tunnel in chain(booking.allocation.tunnels, *booking.allocation.recovery.values()):
        for path, places in [
            (tunnel.path, tunnel.functions),
            *((d.path, d.functions) for d in tunnel.detours),
        ]:
            for place in places:
                if (node := path[place.hop], place.name) in dead:
                    raise Violation(f"{booking.service.id} passes {place.name} on {node}, which is dead")


def check_server(network: Network, node: str, load: Mapping[str, int], dedicated_cores: float = 0.0) -> None:
    """A node can run the instances that this load needs (eq. 2.6). The load is in units, by function name."""
    server = network.node(node)
    if not server.cores and (dedicated_cores or any(load.values())):
        raise Violation(f"{node} runs functions but has no cores")
    cores = dedicated_cores
    others: dict[str, float] = {}
    for name, amount in load.items():
        if amount:
            function, count = network.catalogue.functions[name], _instances(network, name, amount)
            cores += count * function.cores
            for resource, need in function.resources.items():
                others[resource] = others.get(resource, 0.0) + count * need
    if cores > server.cores + _SLACK:
        raise Violation(f"{node} needs {cores:g} cores and has {server.cores}")
    for resource, need in others.items():
        if need > (has := server.resources.get(resource, 0.0)) + _SLACK:
            raise Violation(f"{node} needs {need:g} {resource} and has {has:g}")


def check_power(network: Network, bookings: Iterable[Booking], claimed_w: float) -> None:
    """Chains whose backups keep their servers draw the power that is claimed for them (eqs. 2.4 and 2.5)."""
    links: set[frozenset[str]] = set()
    loads: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for booking in bookings:
        for tunnel in booking.allocation.tunnels if booking.service.kind == "chain" else ():
            for path in (tunnel.path, *(detour.path for detour in tunnel.detours)):
                links.update(map(frozenset, pairwise(path)))
            for place in tunnel.functions:
                loads[tunnel.path[place.hop]][place.name] += units(tunnel.mbps)
    power, functions = network.catalogue.power, network.catalogue.functions
    total_w = 2 * power.port_w * len(links) + power.switch_w * len(set().union(*links))
    for load in loads.values():
        cores = sum(_instances(network, name, load[name]) * functions[name].cores for name in load)
        total_w += power.server_w + power.core_w * cores
    if not math.isclose(total_w, claimed_w, rel_tol=1e-9, abs_tol=_SLACK):
        raise Violation(f"the chains draw {total_w:g} W, not {claimed_w:g}")


def _instances(network: Network, name: str, load: int) -> int:
    """Instances of one function on one server pool their capacity (eq. 2.7)."""
    return max(1, -((TOLERANCE - load) // units(network.catalogue.functions[name].mbps)))
