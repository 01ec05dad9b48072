"""Kernel: placing and lifting one demand, and the cost of the whole."""

from math import inf

from optimizer.slices.problem import DELAY_SEGMENTS, SLACK
from optimizer.slices.search.routes import Router, find_route
from optimizer.slices.search.tables import MODULUS, Choices, Given, Sums

LOOK_AHEAD_MS = 1.0
"""A demand's price of delay is averaged over this much more, so that it rises before a threshold is hit."""
USUAL_TRANSIT_MS = 3.0


def uniform(sums: Sums) -> float:
    """A random number between 0 and 1, both excluded."""
    sums.random[0] = sums.random[0] * 48271 % MODULUS
    return sums.random[0] / MODULUS


def _queueing_ms(utilisation: float) -> float:
    delay = 0.0
    for slope, intercept in DELAY_SEGMENTS:
        delay = max(delay, slope * utilisation + intercept)
    return delay


def _computing_cost(given: Given, excess_ms: float, free_cores: float) -> float:
    """The cost of cores beyond the minimum and of the violation that remains, on one host."""
    cost = 0.0
    for service in range(len(given.min_cores)):
        if excess_ms > 0 and given.spare_cores[service] > 0:
            more = min(given.spare_cores[service], excess_ms / given.ms_per_core[service], free_cores)
            cost += more * given.core_cost
            excess_ms -= more * given.ms_per_core[service]
            free_cores -= more
    return cost + max(excess_ms, 0.0)


def book(given: Given, sums: Sums, now: Choices, demand: int, sign: int) -> None:
    """Add a demand's choices to the sums (sign 1) or take them out (sign -1)."""
    arcs = now.arcs[demand]
    for hop in range(now.hops[demand]):
        arc = arcs[hop]
        sums.users[arc] += sign
        sums.arc_price[arc] += sign * sums.price[demand]
        load = sums.load_mbps[arc] + sign * given.mbps[demand] if sums.users[arc] else 0.0
        sums.load_mbps[arc] = load
        sums.delay_ms[arc] = given.propagation_ms[arc] + _queueing_ms(load / given.capacity_mbps[arc])
    for service in range(len(given.min_cores) if now.hops[demand] else 0):
        host = now.hosts[demand][service]
        sums.guests[host] += sign
        sums.used_cores[host] += sign * now.cores[demand][service]
        sums.needed_cores[host] += sign * given.min_cores[service]


def copy_choice(source: Choices, target: Choices, demand: int) -> None:
    target.hops[demand] = source.hops[demand]
    for hop in range(source.hops[demand]):
        target.arcs[demand][hop] = source.arcs[demand][hop]
    for service in range(len(source.hosts[demand])):
        target.hosts[demand][service] = source.hosts[demand][service]
        target.cores[demand][service] = source.cores[demand][service]


def place(given: Given, router: Router, sums: Sums, now: Choices, demand: int, noise: float) -> bool:
    """Give an unplaced demand the path and hosts that add least cost, with arc costs blurred by `noise`."""
    mbps, price = given.mbps[demand], sums.price[demand]
    for arc in range(len(sums.users)):
        load = sums.load_mbps[arc] + mbps
        if load > given.capacity_mbps[arc] + SLACK:
            router.arc_cost[arc] = inf
            continue
        delay = given.propagation_ms[arc] + _queueing_ms(load / given.capacity_mbps[arc])
        cost = SLACK + given.mbps_cost * mbps + price * delay
        if sums.users[arc]:
            cost += max(0.0, sums.arc_price[arc] * (delay - sums.delay_ms[arc]))
        else:
            cost += (given.link_cost + SLACK) * sums.link_share[arc]
        router.arc_cost[arc] = cost * (1 + noise * uniform(sums)) if noise else cost
    _price_hosts(given, router, sums, given.excess_ms[demand] + USUAL_TRANSIT_MS)
    hops = find_route(router, given.src[demand], given.dst[demand])
    if hops == 0 or not _choose_hosts(given, router, sums, now, demand, hops, noise):
        return False
    for hop in range(hops):
        now.arcs[demand][hop] = router.found[hop]
    now.hops[demand] = hops
    book(given, sums, now, demand, 1)
    return True


def _waking_cost(given: Given, sums: Sums, node: int) -> float:
    if sums.guests[node] or given.node_cores[node] == inf:
        return 0.0
    return (given.server_cost + sums.surcharge[0] + SLACK) * sums.server_share[node]


def _price_hosts(given: Given, router: Router, sums: Sums, excess_ms: float) -> None:
    """What each node costs as a demand's only host, beyond what a data centre would."""
    least_cores = 0.0
    for cores in given.min_cores:
        least_cores += cores
    plenty = _computing_cost(given, excess_ms, inf)
    for node in range(len(given.node_cores)):
        room = given.node_cores[node] - sums.needed_cores[node] + SLACK
        free = given.node_cores[node] - sums.used_cores[node] - least_cores
        cost = _waking_cost(given, sums, node) + _computing_cost(given, excess_ms, max(free, 0.0)) - plenty
        if room < least_cores:  # it can take only some services; the path may have room for the others
            cost += given.link_cost if room >= given.min_cores[0] else inf
        router.host_cost[node] = max(cost, 0.0)


def _choose_hosts(
    given: Given, router: Router, sums: Sums, now: Choices, demand: int, hops: int, noise: float
) -> bool:
    """Put each service in turn on the best node of the path that the router found."""
    hosts, cores = now.hosts[demand], now.cores[demand]
    excess_ms = given.excess_ms[demand]
    for hop in range(hops):
        excess_ms += sums.delay_ms[router.found[hop]]
    for service in range(len(hosts)):
        least, rate = given.min_cores[service], given.ms_per_core[service]
        wanted = min(given.spare_cores[service], max(excess_ms, 0.0) / max(rate, SLACK))
        lowest = inf
        for hop in range(hops + 1):
            node = router.head[router.found[hop - 1]] if hop else given.src[demand]
            room = given.node_cores[node] - sums.needed_cores[node] - least
            free = given.node_cores[node] - sums.used_cores[node] - least
            cost = _waking_cost(given, sums, node)
            for earlier in range(service):
                if hosts[earlier] == node:
                    room, free, cost = room - given.min_cores[earlier], free - cores[earlier], 0.0
            more = min(wanted, max(free, 0.0))
            cost += (wanted - more) * (rate - given.core_cost)
            if free < 0:  # its minimum comes out of another service's cores
                cost += min(-free, least) * max(given.ms_per_core[0] - given.core_cost, 0.0)
            if noise:
                cost *= 1 + 4 * noise * uniform(sums)
            if free < inf:  # among equals a data centre, and then the emptiest server
                cost += 1e-6 / (1 + max(free, 0.0))
            if room > -SLACK and cost < lowest:
                lowest, hosts[service], cores[service] = cost, node, least + more
        if lowest == inf:
            return False
        excess_ms -= (cores[service] - least) * rate
    return True


def evaluate(given: Given, sums: Sums, now: Choices, keep: bool) -> float:
    """The objective plus surcharges, with cores handed out by falling efficiency.

    `keep` stores the cost, the cores and new prices of delay.
    """
    cost, surcharges, late_ms, free = 0.0, 0.0, sums.late_ms, sums.free_cores
    for arc in range(len(sums.users)):
        if sums.users[arc]:
            cost += given.link_cost + given.mbps_cost * sums.load_mbps[arc]
    for node in range(len(free)):
        free[node] = max(0.0, given.node_cores[node] - sums.needed_cores[node])
        cost += given.core_cost * sums.needed_cores[node]
        if sums.guests[node] and given.node_cores[node] < inf:
            cost += given.server_cost
            surcharges += sums.surcharge[0]
    for demand in range(len(late_ms)):
        arcs, late = now.arcs[demand], given.excess_ms[demand]
        for hop in range(now.hops[demand]):
            late += sums.delay_ms[arcs[hop]]
        late_ms[demand] = late
        if keep:
            rise = _computing_cost(given, late + LOOK_AHEAD_MS, inf) - _computing_cost(given, late, inf)
            sums.price[demand] = rise / LOOK_AHEAD_MS
    for service in range(len(given.min_cores)):
        spare, rate = given.spare_cores[service], given.ms_per_core[service]
        for demand in range(len(late_ms)):
            more = 0.0
            if late_ms[demand] > SLACK and spare > 0 and now.hops[demand]:
                host = now.hosts[demand][service]
                more = min(spare, late_ms[demand] / rate, free[host])
                free[host] -= more
                late_ms[demand] -= more * rate
                cost += more * given.core_cost
            if keep:
                now.cores[demand][service] = given.min_cores[service] + more
    for demand in range(len(late_ms)):
        cost += max(late_ms[demand], 0.0) if now.hops[demand] else given.unplaced_cost
    if keep:
        now.cost[0], now.cost[1] = cost, cost + surcharges
        _refresh(sums, now)
    return cost + surcharges


def _refresh(sums: Sums, now: Choices) -> None:
    for arc in range(len(sums.arc_price)):
        sums.arc_price[arc] = 0.0
    for node in range(len(sums.used_cores)):
        sums.used_cores[node] = 0.0
    for demand in range(len(now.hops)):
        if now.hops[demand]:
            for service in range(len(now.hosts[demand])):
                host = now.hosts[demand][service]
                sums.used_cores[host] += now.cores[demand][service]
            if sums.late_ms[demand] > SLACK or sums.free_cores[now.hosts[demand][0]] < SLACK:
                sums.price[demand] = 1.0
            arcs = now.arcs[demand]
            for hop in range(now.hops[demand]):
                sums.arc_price[arcs[hop]] += sums.price[demand]
