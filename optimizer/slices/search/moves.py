"""Kernel: simulated annealing over moves that lift a group of demands and place them again."""

from math import inf, log
from typing import Any

from optimizer.slices.search.routes import Router
from optimizer.slices.search.state import book, copy_choice, evaluate, place, uniform
from optimizer.slices.search.tables import Choices, Given, Sums, Tables


def anneal(tables: Tables, reroutes: int, temperature: float, restart: bool) -> int:
    """Make moves until at least `reroutes` demands have been routed, and return how many were.

    `restart` first goes back to the best solution so far.
    """
    given, router, sums, now, before, best = tables
    if restart:
        for demand in range(len(now.hops)):
            _revert(given, sums, now, best, demand)
    evaluate(given, sums, now, True)
    done = 0
    while done < reroutes:
        size = _pick_group(given, router, sums, now)
        done += max(size, 1)
        if size:
            _try_group(given, router, sums, now, before, size, temperature)
        if now.cost[0] < best.cost[0] - 1e-9:
            best.cost[0] = now.cost[0]
            for demand in range(len(now.hops)):
                copy_choice(now, best, demand)
    return done


def _revert(given: Given, sums: Sums, now: Choices, source: Choices, demand: int) -> None:
    book(given, sums, now, demand, -1)
    copy_choice(source, now, demand)
    book(given, sums, now, demand, 1)


def _try_group(
    given: Given, router: Router, sums: Sums, now: Choices, before: Choices, size: int, temperature: float
) -> None:
    """Place the group's demands afresh, and keep the result or undo it."""
    spare = 0  # how many may stay unplaced
    for member in range(size):
        demand = sums.group[member]
        spare += now.hops[demand] == 0
        copy_choice(now, before, demand)
        book(given, sums, now, demand, -1)
        now.hops[demand] = 0
    noise = uniform(sums) * uniform(sums) if uniform(sums) < (0.7 if spare else 0.2) else 0.0
    for member in range(size):
        if spare >= 0 and not place(given, router, sums, now, sums.group[member], noise):
            spare -= 1
    if spare >= 0 and evaluate(given, sums, now, False) < now.cost[1] - temperature * log(uniform(sums)):
        evaluate(given, sums, now, True)
    else:
        for member in range(size):
            _revert(given, sums, now, before, sums.group[member])


def _below(sums: Sums, count: int) -> int:
    return int(uniform(sums) * count)


def _any_arc(sums: Sums, on: bool) -> int:
    """An arc that is on or off as asked, if a few draws find one."""
    arc = 0
    for _ in range(20):
        arc = _below(sums, len(sums.users))
        if (sums.users[arc] > 0) == on:
            break
    return arc


def _arc_at(router: Router, sums: Sums, node: int, on: bool) -> int:
    """Likewise, among the arcs into and out of a node that has some."""
    arc = 0
    for _ in range(8):
        arc = router.leaving[router.first[node] + _below(sums, router.first[node + 1] - router.first[node])]
        arc ^= uniform(sums) < 0.5
        if (sums.users[arc] > 0) == on:
            break
    return arc


def _pick_group(given: Given, router: Router, sums: Sums, now: Choices) -> int:
    """Choose a move: set the shares of arcs and servers, fill `sums.group` in order, and return its size.

    A move may close arcs or a server, whose users must then leave, and may offer others for nothing, as no
    single demand would pay for waking them. Some of the demands that pass `near` join in, or some of all.
    """
    for arc in range(len(sums.link_share)):
        sums.link_share[arc] = 1.0
    for node in range(len(sums.server_share)):
        sums.server_share[node] = 1.0
    kind, near, joiners = uniform(sums), -1, 1 + 9 * uniform(sums)
    arc = _any_arc(sums, kind < 0.45 or kind > 0.6)
    end = router.head[arc ^ (uniform(sums) < 0.5)]
    if kind < 0.45:  # close an arc, and perhaps walk on, opening and closing others
        sums.link_share[arc], joiners = inf, 0.0
        opening = uniform(sums) < 0.8
        while uniform(sums) < 0.6:
            arc = _arc_at(router, sums, end, not opening)
            sums.link_share[arc] = inf if sums.users[arc] else 0.0
            if opening and uniform(sums) < 0.5:
                near, joiners = end, 40 * uniform(sums)
            if uniform(sums) < 0.7:
                end = router.head[arc] + router.head[arc ^ 1] - end
            opening = uniform(sums) < 0.5
    elif kind < 0.6:  # open an arc, or two in a row
        sums.link_share[arc], near, joiners = 0.0, end, 60 * uniform(sums)
        if uniform(sums) < 0.4:
            sums.link_share[_arc_at(router, sums, end, False)] = 0.0
    elif kind < 0.7:  # open a server, close one, or both
        sums.server_share[end], near, joiners = 0.0, end, 40 * uniform(sums)
        demand = _below(sums, len(now.hops))
        for _ in range(len(now.hops) if uniform(sums) < 0.5 else 0):
            demand = demand + 1 if demand + 1 < len(now.hops) else 0
            host = now.hosts[demand][_below(sums, len(given.min_cores))]
            if now.hops[demand] and given.node_cores[host] < inf:
                sums.server_share[host] = inf
                break
    elif kind < 0.9:
        near, joiners = end, 2 + 25 * uniform(sums)
    return _gather(given, router, sums, now, near, joiners)


def _gather(given: Given, router: Router, sums: Sums, now: Choices, near: int, joiners: float) -> int:
    passing = len(now.hops)
    if near >= 0:
        passing = 0
        for slot in range(router.first[near], router.first[near + 1]):
            passing += sums.users[router.leaving[slot]] + sums.users[router.leaving[slot] ^ 1]
        passing = passing // 2 + 1
    size, by_rate = 0, uniform(sums) < 0.6
    for demand in range(len(now.hops)):
        arcs, hops = now.arcs[demand], now.hops[demand]
        forced, passes = hops == 0, near < 0 or given.src[demand] == near
        for hop in range(hops):
            forced |= sums.link_share[arcs[hop]] == inf
            passes |= router.head[arcs[hop]] == near
        for host in now.hosts[demand]:
            forced |= sums.server_share[host] == inf
        if size < len(sums.group) and (forced or (passes and uniform(sums) * passing < joiners)):
            key = uniform(sums)
            _insert(
                sums.group, sums.group_key, size, demand, (1 + key) * given.mbps[demand] if by_rate else key
            )
            size += 1
    return size


def _insert(group: Any, keys: Any, size: int, demand: int, key: float) -> None:
    """Keep the group sorted by falling key."""
    while size and keys[size - 1] < key:
        group[size], keys[size] = group[size - 1], keys[size - 1]
        size -= 1
    group[size], keys[size] = demand, key
