"""Small networks with servers, and the optimum by enumeration."""

import math
import random
from collections import Counter
from itertools import pairwise, product

import networkx as nx

from optimizer.model import Link, Network, Node, Service
from optimizer.model.functions import Catalogue

POLICIES = ("default", "holu", "cpvnf", "bcsp")


def served(links, cores, capacity_mbps=100, resources=None, key_links=None, fail_together=(), **catalogue):
    """A network from text such as "a-b b-c:20 c-d@5", with a capacity after `:` and a delay after `@`."""
    built = []
    for item in links.split():
        rest, _, delay_ms = item.partition("@")
        ends, _, capacity = rest.partition(":")
        a, b = ends.split("-")
        built.append(Link(a=a, b=b, capacity_mbps=capacity or capacity_mbps, delay_ms=delay_ms or 1))
    names = dict.fromkeys(end for link in built for end in (link.a, link.b))
    nodes = [Node(name=n, cores=cores.get(n, 0), resources=(resources or {}).get(n, {})) for n in names]
    return Network(tuple(nodes), tuple(built), "", key_links, fail_together, Catalogue(**catalogue))


def chain(name, src, dst, functions, mbps=1, **more):
    return Service(id=name, kind="chain", src=src, dst=dst, mbps=mbps, functions=functions.split(), **more)


def tunnel_of(admission, name):
    [tunnel] = admission.ledger.bookings[name].allocation.tunnels
    return tunnel


def servers_of(walk):
    return [walk.path[place.hop] for place in walk.functions]


def random_case(seed, nodes, chains, longest):
    """Tight enough that cores, memory, bandwidth and delay each decide some cases."""
    chance, names = random.Random(seed), "abcdefgh"[:nodes]
    pairs = {(chance.choice(names[:index]), names[index]) for index in range(1, nodes)}
    pairs |= {tuple(sorted(chance.sample(names, 2))) for _ in range(nodes // 2 + 1)}
    links = " ".join(f"{a}-{b}:{chance.choice([4, 7, 20])}@{chance.randint(0, 4)}" for a, b in sorted(pairs))
    network = served(
        links,
        {name: chance.choice([0, 3, 4, 8]) for name in names},
        resources={name: {"ram_gb": chance.choice([0, 4, 8])} for name in names},
        functions={
            "P": {"cores": 3, "mbps": 6},
            "Q": {"cores": 1, "mbps": 4, "resources": {"ram_gb": 3}, "delay_ms": 0.5},
        },
    )
    return network, [
        chain(
            f"c{number}",
            *chance.sample(names, 2),
            " ".join(chance.choices("PQ", k=chance.randint(1, longest))),
            mbps=chance.randint(1, 4),
            max_delay_ms=chance.choice([None, 6, 9, 14]),
        )
        for number in range(chains)
    ]


def least_power_w(network, chains):
    """Try every server for every function and every simple path between. Infinite if nothing fits."""
    options = [_options(network, service) for service in chains]
    return min((_power_w(network, choice) for choice in product(*options)), default=math.inf)


def _options(network, service):
    graph, functions = nx.Graph(link.key for link in network.links), network.catalogue.functions
    inside_ms = sum(functions[f].delay_ms + service.mbps / functions[f].mbps for f in service.functions)
    found = []
    for hosts in product([node.name for node in network.nodes if node.cores], repeat=len(service.functions)):
        stops = pairwise([service.src, *hosts, service.dst])
        for paths in product(*([[a]] if a == b else nx.all_simple_paths(graph, a, b) for a, b in stops)):
            arcs = [arc for path in paths for arc in pairwise(path)]
            delay_ms = inside_ms + sum(network.link(*arc).delay_ms for arc in arcs)
            option = (service.mbps, arcs, list(zip(hosts, service.functions, strict=True)))
            if delay_ms <= (service.max_delay_ms or math.inf) and _power_w(network, [option]) < math.inf:
                found.append(option)
    return found


def _power_w(network, choice):
    on_arc, on_site, cores, memory = Counter(), Counter(), Counter(), Counter()
    for mbps, arcs, sites in choice:
        for arc in arcs:
            on_arc[arc] += mbps
        for site in sites:
            on_site[site] += mbps
    for (node, name), mbps in on_site.items():
        function = network.catalogue.functions[name]
        cores[node] += math.ceil(mbps / function.mbps) * function.cores
        memory[node] += math.ceil(mbps / function.mbps) * function.resources.get("ram_gb", 0)
    if any(mbps > network.link(*arc).capacity_mbps for arc, mbps in on_arc.items()) or any(
        cores[node.name] > node.cores or memory[node.name] > node.resources["ram_gb"]
        for node in network.nodes
    ):
        return math.inf
    links = set(map(frozenset, on_arc))
    return 110 * len(links) + 315 * len(set().union(*links)) + 299 * len(cores) + 13.875 * cores.total()
