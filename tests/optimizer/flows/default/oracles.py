"""Tiny random instances, and what exhaustive methods say about them. Nothing here uses the policy."""

import heapq
import random
from collections import Counter
from itertools import count, pairwise, product

import networkx as nx

from optimizer.admission import Admission
from optimizer.lp import Program
from optimizer.model import Allocation, Booking, Link, Network, Node, Tunnel, link_key
from tests.helpers import flow


def network_from(graph, draw, capacities=(4, 6, 8, 10), **more):
    links = (
        Link(
            a=f"n{a}", b=f"n{b}", capacity_mbps=draw.choice(capacities), migration_cost=draw.choice((1, 1, 3))
        )
        for a, b in graph.edges
    )
    return Network(tuple(Node(name=f"n{node}") for node in graph), tuple(links), **more)


def paths_between(network, src, dst):
    return [tuple(path) for path in nx.all_simple_paths(nx.DiGraph(network.arcs), src, dst)]


def book(admission, service, path, **more):
    """Put a flow on a path of the test's choosing."""
    allocation = Allocation((Tunnel(tuple(path), service.mbps),))
    admission.commit([{service.id: Booking(service, service, allocation, **more)}])


def rates(admission, name):
    """A flow's rate on each path, where nodes are named by one letter."""
    return {
        "".join(tunnel.path): tunnel.mbps for tunnel in admission.ledger.bookings[name].allocation.tunnels
    }


def crowded(seed, split_share=0.0, flows=4):
    """A small network with flows on arbitrary paths, and a newcomer for which no one path has room."""
    draw = random.Random(seed)
    while True:
        graph = nx.gnm_random_graph(draw.randint(4, 5), draw.randint(5, 7), seed=draw.randrange(2**30))
        if not nx.is_connected(graph):
            continue
        network = network_from(graph, draw)
        admission, names = Admission(network, deadline_s=600), [node.name for node in network.nodes]
        sources, sinks = names[:2], names[2:4]
        for number in range(12):
            ends, split = (draw.choice(sources), draw.choice(sinks)), draw.random() < split_share
            service = flow(f"f{number}", *ends, draw.randint(2, 8), split=split)
            free = dict(zip(network.arcs, admission.ledger.free_mbps(), strict=True))
            paths = [
                p for p in paths_between(network, *ends) if all(free[a] >= service.mbps for a in pairwise(p))
            ]
            if not paths and admission.ledger.bookings:
                return admission, service
            if paths and len(admission.ledger.bookings) < flows:
                book(admission, service, draw.choice(paths))


def least_movement(ledger, newcomer):
    """The least migration cost of moving unsplit flows, one at a time, until the newcomer fits; or None."""
    network, bookings = ledger.network, list(ledger.bookings.values())
    services = [booking.service for booking in bookings]
    choices = [
        [frozenset(pairwise(path)) for path in paths_between(network, service.src, service.dst)]
        for service in (*services, newcomer)
    ]
    order, seen = count(), set()
    queue = [(0, next(order), tuple(frozenset(pairwise(b.allocation.tunnels[0].path)) for b in bookings))]
    while queue:
        cost, _, state = heapq.heappop(queue)
        if state in seen:
            continue
        seen.add(state)
        free = {arc: network.link(*arc).capacity_mbps for arc in network.arcs}
        for service, arcs in zip(services, state, strict=True):
            free.update({arc: free[arc] - service.mbps for arc in arcs})
        if any(all(free[arc] >= newcomer.mbps for arc in arcs) for arcs in choices[-1]):
            return cost
        for index, service in enumerate(services):
            for arcs in choices[index]:
                if all(free[arc] >= service.mbps for arc in arcs - state[index]):
                    more = service.mbps * sum(
                        network.link(*arc).migration_cost for arc in arcs ^ state[index]
                    )
                    heapq.heappush(
                        queue, (cost + more, next(order), (*state[:index], arcs, *state[index + 1 :]))
                    )
    return None


def fits_after(ledger, newcomer, steps):
    """Whether so many steps make room: a literal program over all paths, integer for unsplit flows."""
    network, program = ledger.network, Program()

    def state(service):
        paths = paths_between(network, service.src, service.dst)
        shares = {path: program.add_column(upper=1, integer=not service.split) for path in paths}
        program.add_row(dict.fromkeys(shares.values(), 1), 1, 1)
        return shares

    def load(service, shares, arc):
        return {column: service.mbps for path, column in shares.items() if arc in pairwise(path)}

    rows = {key: {} for key in product(range(steps + 1), network.arcs)}
    lasts = [(newcomer, state(newcomer))]
    for booking in ledger.bookings.values():
        service = booking.service
        states = [state(service) for _ in range(steps + 1)]
        program.add_row({states[0][booking.allocation.tunnels[0].path]: 1}, 1, 1)
        lasts.append((service, states[-1]))
        for step, arc in product(range(steps), network.arcs):
            peak = program.add_column()
            rows[step, arc][peak] = 1
            for shares in states[step : step + 2]:
                program.add_row({**load(service, shares, arc), peak: -1}, upper=0)
    for (service, shares), arc in product(lasts, network.arcs):
        rows[steps, arc].update(load(service, shares, arc))
    for (_, arc), terms in rows.items():
        program.add_row(terms, upper=network.link(*arc).capacity_mbps)
    return program.solve().found


def can_be_protected(network, service):
    """Whether an empty network has a path with a detour at each hop that some failure stops first."""

    def fits(walk):
        return all(
            service.mbps * n <= network.link(*arc).capacity_mbps for arc, n in Counter(pairwise(walk)).items()
        )

    def links(walk):
        return [link_key(*arc) for arc in pairwise(walk)]

    def has_detour(path, hop):
        met = [f for f in network.failures if links(path)[hop] in f and f.isdisjoint(links(path)[:hop])]
        dead = {link for failure in met if service.must_outlive(failure) for link in failure}
        ways = paths_between(network, path[hop], service.dst)
        return not dead or any(fits(path[:hop] + way) and dead.isdisjoint(links(way)) for way in ways)

    paths = filter(fits, paths_between(network, service.src, service.dst))
    return any(all(has_detour(path, hop) for hop in range(len(path) - 1)) for path in paths)
