"""Small problems, and their optimum by enumeration."""

import math
import random
from itertools import pairwise, product

import networkx as nx
from scipy.optimize import linprog

from optimizer.files import Document, read_scenario
from optimizer.planning import Budget
from steadyflow.planners import make_plan


def scenario_of(links, demands, cores=None, capacity_mbps=10, **section):
    """Links as in "a-b b-c:20", and demands as in "a>b:3 a>c:1", called d1, d2 and so on."""
    listed = []
    for item in links.split():
        ends, _, capacity = item.partition(":")
        a, b = ends.split("-")
        listed.append({"a": a, "b": b, "capacity_mbps": float(capacity or capacity_mbps), "delay_ms": 2})
    names = dict.fromkeys(link[end] for link in listed for end in "ab")
    nodes = [{"name": name, "cores": (cores or {}).get(name, 0)} for name in names]
    section["demands"] = [
        {"id": f"d{number}", "src": item[0], "dst": item[2], "mbps": float(item[4:])}
        for number, item in enumerate(demands.split(), 1)
    ]
    return read_scenario(
        Document.from_data({"network": {"nodes": nodes, "links": listed}, "slices": section})
    )


def paper_scenario(name, **section):
    return read_scenario(Document.from_data({"network": f"sndlib/{name}", "slices": section}))


def planned(scenario, method="default", seed=0):
    return make_plan("slices", scenario, method, Budget(600), seed)


def random_scenario(seed, model):
    """Tight on links and on cores, so that some have no plan, and many share or split over edge servers."""
    rng = random.Random(seed)
    links = " ".join(
        f"{link}:{rng.choice([6, 10])}" for link in ["a-b", "b-c", "c-d", rng.choice(["d-a", "d-b"])]
    )
    pairs = (rng.sample("abcd", 2) for _ in range(3 if model == "m1" else 2))
    return scenario_of(
        links,
        " ".join(f"{src}>{dst}:{rng.choice([2, 4, 6])}" for src, dst in pairs),
        {node: rng.choice([0, 2, 8, 17]) for node in "abcd"},
        model=model,
        datacenters=rng.sample("abcd", rng.choice([0, 1, 1])),
        propagation=rng.random() < 0.3,
        max_delay_ms=rng.choice([8, 20, 50]),
    )


def brute_force(problem):
    """Every path and host for each demand, in the paper's own numbers. Infinite if nothing fits."""
    graph = nx.Graph(link.key for link in problem.network.links)
    services = (
        [(3, 22, 69, 1.5)] if problem.model == "m1" else [(1, 2, 3, 0.5), (1, 4, 6, 0.5), (1, 16, 60, 0.5)]
    )
    limit = {n.name: math.inf if n.name in problem.datacenters else n.cores for n in problem.network.nodes}
    candidates = []
    for paths in product(*(nx.all_simple_paths(graph, d.src, d.dst) for d in problem.demands)):
        load = {}
        for demand, path in zip(problem.demands, paths, strict=True):
            for arc in pairwise(path):
                load[arc] = load.get(arc, 0) + demand.mbps
        use = {arc: mbps / problem.network.link(*arc).capacity_mbps for arc, mbps in load.items()}
        if max(use.values()) > 1:
            continue
        ms = {arc: max(u, 3 * u - 2 / 3, 10 * u - 16 / 3, 70 * u - 178 / 3) for arc, u in use.items()}
        transit = [sum(ms[arc] + 2 * problem.propagation for arc in pairwise(path)) for path in paths]
        unlimited = _cheapest_cores(services, transit, problem.max_delay_ms, (), {})
        for hosts in product(*([n for n in path if limit[n]] for path in paths for _ in services)):
            if all(hosts.count(node) * services[0][0] <= limit[node] for node in hosts):
                edges = set(hosts) - set(problem.datacenters)
                fixed = (180 * len(load) + 0.02 * sum(load.values()) + 150 * len(edges)) / 20
                candidates.append((fixed + unlimited, fixed, transit, hosts, {n: limit[n] for n in edges}))
    best = math.inf
    for at_least, fixed, transit, hosts, limits in sorted(candidates, key=lambda candidate: candidate[0]):
        if at_least < best - 1e-9:
            best = min(best, fixed + _cheapest_cores(services, transit, problem.max_delay_ms, hosts, limits))
    return best


def _cheapest_cores(services, transit, threshold_ms, hosts, limits):
    """An LP over each service's cores, then each demand's violation."""
    demands, slopes = len(transit), [(fast - slow) / (most - least) for least, most, slow, fast in services]
    base = sum(slow - slope * least for (least, _, slow, _), slope in zip(services, slopes, strict=True))
    rows = [
        [slope * (d == other) for other in range(demands) for slope in slopes]
        + [-(d == other) for other in range(demands)]
        for d in range(demands)
    ]
    rows += [[host == node for host in hosts] + [0] * demands for node in limits]
    sides = [threshold_ms - base - ms for ms in transit] + list(limits.values())
    bounds = [service[:2] for service in services] * demands + [(0, None)] * demands
    return linprog([5 / 20] * (len(services) * demands) + [1] * demands, rows, sides, bounds=bounds).fun
