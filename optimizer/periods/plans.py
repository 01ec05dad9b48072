"""A finished draft as a plan: the data that its verifier reads, and the stages that a controller plays."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations, count, pairwise
from typing import Any

from optimizer.model import Allocation, Booking, Match, Placement, Service, Tunnel, link_key
from optimizer.periods.draft import Draft, network_wh
from optimizer.periods.instance import Instance, members
from optimizer.periods.methods import Outcome
from optimizer.periods.problem import CORES
from optimizer.planning import Plan, Stage

KIND = "periods"
FIRST_PORT = 20_000
_MOST_FUNCTIONS = 32
"""Of one service."""

Paths = dict[str, list[str]]
"""`primary` and, with protection, `backup`, as nodes."""


def plan_of(outcome: Outcome, method: str) -> Plan:
    draft, instance = outcome.draft, outcome.draft.instance
    network, problem = instance.network, instance.problem
    matches, periods, timeline = _matches(draft), [], []
    for period, links_wh in enumerate(network_wh(instance, outcome.schedule)):
        cards = {link.key: n for link, n in zip(network.links, outcome.schedule[period], strict=True) if n}
        routes = {demand: _paths(draft, period, demand) for demand in sorted(draft.loads[period].routes)}
        servers_wh = [instance.server_period_wh(*hosting, period) for hosting in draft.hosted.items()]
        figures = {
            "hours": instance.hours[period],
            "energy_wh": (energy_wh := links_wh + math.fsum(servers_wh)),
            "power_w": energy_wh / instance.hours[period],
            "servers_awake": sum(bool(hosted & instance.running[period]) for hosted in draft.hosted.values()),
            "routers_awake": len({node for link in cards for node in link} & problem.routers.keys()),
            "links_awake": len(cards),
        }
        periods.append(
            {
                "energy_wh": energy_wh,
                "cards": [{"link": list(link), "awake": awake} for link, awake in cards.items()],
                "routes": {problem.demands[demand].id: paths for demand, paths in routes.items()},
            }
        )
        asleep = frozenset(link.key for link in network.links if link.key not in cards)
        timeline.append(
            Stage(f"period {period + 1}", _bookings(draft, period, routes, matches), asleep, figures)
        )
    details: dict[str, Any] = {
        "placement": {function.id: draft.server_of[n] for n, function in enumerate(problem.functions)},
        "figures": {
            name: math.fsum(stage.figures[name] * stage.figures["hours"] for stage in timeline)
            / sum(instance.hours)
            for name in ("servers_awake", "routers_awake", "links_awake")
        },
        "periods": periods,
        "inputs": problem.model_dump(mode="json"),
    }
    objective = math.fsum(stage.figures["energy_wh"] for stage in timeline)
    bound = None if outcome.bound is None else min(outcome.bound, objective)
    return Plan(KIND, method, network, objective, bound, details, timeline)


def clashes(plan: Plan) -> list[tuple[str, str]]:
    """The demands between the same two nodes whose matches a switch could not tell apart."""
    found = set()
    for stage in plan.timeline:
        between: dict[tuple[str, str], list[Service]] = {}
        for booking in stage.bookings:
            between.setdefault((booking.service.src, booking.service.dst), []).append(booking.service)
        for services in between.values():
            found |= {(a.id, b.id) for a, b in combinations(services, 2) if a.clashes_with(b)}
    return sorted(found)


def _paths(draft: Draft, period: int, demand: int) -> Paths:
    instance, route = draft.instance, draft.loads[period].routes[demand]
    src = str(draft.node_of(instance.ends[demand][0]))
    named = {"primary": route.primary, **({"backup": route.backup} if instance.protected else {})}
    return {name: [src, *(instance.network.arcs[arc][1] for arc in arcs)] for name, arcs in named.items()}


def _matches(draft: Draft) -> list[Match | None]:
    """Of the demands between two nodes that have no match, each gets a UDP port unless it is the only one."""
    demands = draft.instance.problem.demands
    pairs = [tuple(map(draft.node_of, ends)) for ends in draft.instance.ends]
    unmatched = Counter(pair for pair, demand in zip(pairs, demands, strict=True) if not demand.match)
    taken = {demand.match.dst_port for demand in demands if demand.match}
    ports = (port for port in count(FIRST_PORT) if port not in taken)
    return [
        demand.match or (Match(protocol="udp", dst_port=next(ports)) if unmatched[pair] > 1 else None)
        for pair, demand in zip(pairs, demands, strict=True)
    ]


def _bookings(
    draft: Draft, period: int, routes: Mapping[int, Paths], matches: Sequence[Match | None]
) -> list[Booking]:
    instance = draft.instance
    routes = {demand: paths for demand, paths in routes.items() if len(paths["primary"]) > 1}
    carried, traffic, bookings = _carriers(draft, period, routes), instance.traffic[period], []
    for demand, paths in routes.items():
        mbps = traffic.amounts[demand] + (traffic.rises[demand] if instance.problem.gamma is None else 0.0)
        functions = {function: draft.server_of[function] for function in carried.get(demand, ())}
        tunnels = {
            name: Tunnel(tuple(path), mbps, _placements(instance, period, functions, path))
            for name, path in paths.items()
        }
        primary = tunnels["primary"]
        service = Service(
            id=instance.problem.demands[demand].id,
            kind="chain" if functions else "flow",
            src=primary.path[0],
            dst=primary.path[-1],
            mbps=mbps,
            guarantee="survivable" if instance.protected else "migratable",
            match=matches[demand],
            functions=tuple(place.name for place in primary.functions),
        )
        links = pairwise(primary.path) if instance.protected else ()
        recovery = {frozenset([link_key(*link)]): (tunnels["backup"],) for link in links}
        bookings.append(Booking(service, service, Allocation((primary,), recovery)))
    return bookings


def _carriers(draft: Draft, period: int, routes: Mapping[int, Paths]) -> dict[int, list[int]]:
    """The functions that each service books: every function once, with traffic that reaches its server.

    That is a demand into the function if one crosses a link, or else the demand fewest steps away from it.
    """
    instance = draft.instance
    at_node: dict[str, list[int]] = {}
    for demand, paths in routes.items():
        for node in (paths["primary"][0], paths["primary"][-1]):
            at_node.setdefault(node, []).append(demand)
    carried: dict[int, list[int]] = {}
    for function in members(instance.running[period]):
        near, candidates = [function], []
        for other in near:
            demands = list(members(instance.demands_of[other] & instance.traffic[period].present))
            if candidates := sorted(routes.keys() & demands, key=lambda n: (instance.ends[n][1] != other, n)):
                break
            near += {end for n in demands for end in instance.ends[n] if isinstance(end, int)}.difference(
                near
            )
        if candidates := candidates or at_node.get(draft.server_of[function], []):
            carried.setdefault(candidates[0], []).append(function)
    return carried


def _placements(
    instance: Instance, period: int, functions: Mapping[int, str], path: list[str]
) -> tuple[Placement, ...]:
    """Where a service would have too many functions, the last at each end stands for the rest as well."""
    sums, soyster, places = instance.needs[CORES][period], instance.problem.gamma is None, []
    for hop in (0, len(path) - 1):
        here = [function for function, server in functions.items() if server == path[hop]]
        cores = [sums.amounts[n] + (sums.rises[n] if soyster else 0.0) for n in here]
        if len(functions) > _MOST_FUNCTIONS and len(here) > (last := _MOST_FUNCTIONS // 2 - 1):
            cores[last:] = [sum(cores[last:])]
        places += [
            Placement(instance.problem.functions[n].id, hop, c) for n, c in zip(here, cores, strict=False)
        ]
    return tuple(places)
