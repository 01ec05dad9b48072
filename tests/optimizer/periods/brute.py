"""The least energy of a tiny two-period problem, by trying every placement, path and count of cards."""

import math
from itertools import combinations, pairwise, product

import networkx as nx
import numpy as np


def least_energy(network, problem):
    graph = nx.Graph(
        (link.a, link.b, {"ms": link.delay_ms, "number": n}) for n, link in enumerate(network.links)
    )
    options = np.array(list(product(*(range(cards.count + 1) for cards in problem.cards))))
    routers = problem.routers.values()
    awake = np.array(
        [options[:, [n for *_, n in graph.edges(r, "number")]].any(1) for r in problem.routers]
    ).T
    power_w = options @ [2 * cards.power_w for cards in problem.cards] + awake @ [r.power_w for r in routers]
    day_wh = problem.hours[0] * power_w[:, None] + problem.hours[1] * power_w
    day_wh += (awake & ~awake[:, None]) @ [router.wake_h * router.power_w for router in routers]
    if not problem.reactivations:
        day_wh[(options > options[:, None]).any(2)] = math.inf
    best = math.inf
    for servers in product(problem.servers, repeat=len(problem.functions)):
        place = {function.id: server for function, server in zip(problem.functions, servers, strict=True)}
        enough = np.zeros((2, len(options)), dtype=bool)
        for period in (0, 1):
            for needed in _cards_needed(network, graph, problem, place, period):
                enough[period] |= (options >= needed).all(1)
        links_wh = day_wh[enough[0]][:, enough[1]].min(initial=math.inf)
        best = min(best, links_wh + _servers_wh(network, problem, place))
    return best


def _worst(problem, terms):
    rises = [amount * deviation for amount, deviation in terms] + [0.0] * 3
    nominal = sum(amount for amount, _ in terms)
    if problem.gamma is None:
        return nominal + sum(rises)
    whole, part = int(problem.gamma), problem.gamma % 1
    return nominal + max(sum(some) - (1 - part) * min(some) for some in combinations(rises, whole + 1))


def _servers_wh(network, problem, place):
    total = 0.0
    for name, server in problem.servers.items():
        node, was_on = network.node(name), True
        for period, hours in enumerate(problem.hours):
            here = [f for f in problem.functions if place[f.id] == name and f.needs["cores"][period]]
            cores, ram = (
                _worst(problem, [(f.needs[resource][period], f.deviation) for f in here])
                for resource in ("cores", "ram")
            )
            if cores > node.cores + 1e-9 or ram > node.resources["ram"] + 1e-9:
                return math.inf
            if here:
                total += hours * (server.idle_w + (server.max_w - server.idle_w) * cores / node.cores)
                total += 0 if was_on else server.wake_h * server.max_w
            was_on = bool(here)
    return total


def _cards_needed(network, graph, problem, place, period):
    demands = [demand for demand in problem.demands if demand.mbps[period]]
    chained = {name for chain in problem.chains for branch in chain.branches for name in branch}

    def delay(path):
        return sum(graph.edges[arc]["ms"] for arc in path)

    def crosses(path, link):
        return tuple(link) in path or tuple(link)[::-1] in path

    def choices(demand):
        src, dst = place.get(demand.src, demand.src), place.get(demand.dst, demand.dst)
        simple = [[src]] if src == dst else nx.all_simple_paths(graph, src, dst)
        paths = [list(pairwise(path)) for path in simple if set(path[1:-1]) <= set(problem.routers)]
        if problem.protection == "none":
            return [(path, []) for path in paths]
        return [
            (primary, backup)
            for primary, backup in product(paths, paths)
            if not any(crosses(backup, arc) for arc in primary)
            and (demand.id not in chained or delay(primary) <= delay(backup))
        ]

    def load(counts):
        terms = [(n * d.mbps[period], d.deviation) for d, n in zip(demands, counts, strict=True) if n]
        return _worst(problem, terms)

    def arc_cards(arc, routes, card_mbps):
        failures = [None] if problem.protection == "dedicated" else graph.edges
        failed = max(
            load([arc in p or (arc in b and (not down or crosses(p, down))) for p, b in routes])
            for down in failures
        )
        working = load([arc in primary for primary, _ in routes])
        mbps = max(working / problem.utilisation, failed / problem.failure_utilisation)
        return math.ceil(mbps / card_mbps - 1e-9)

    running_ms = sum(f.delay_ms for f in problem.functions if f.needs["cores"][period])
    for routes in product(*map(choices, demands)):
        chain_ms = sum(
            max(map(delay, route)) for d, route in zip(demands, routes, strict=True) if d.id in chained
        )
        if any(chain.max_delay_ms and chain_ms + running_ms > chain.max_delay_ms for chain in problem.chains):
            continue
        if any(
            router.capacity_mbps
            and load([sum(name in arc for arc in p + b) for p, b in routes]) > router.capacity_mbps + 1e-9
            for name, router in problem.routers.items()
        ):
            continue
        yield [
            max(
                arc_cards(arc, routes, link.capacity_mbps / cards.count) for arc in (link.key, link.key[::-1])
            )
            for link, cards in zip(network.links, problem.cards, strict=True)
        ]
