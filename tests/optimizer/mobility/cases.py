"""Small mobility problems, and their optima by brute force."""

import math
import random
from collections import Counter
from itertools import pairwise, product

import networkx as nx

from optimizer.files import Document, read_scenario
from optimizer.geo import great_circle_km
from optimizer.planning import Budget
from steadyflow.planners import make_plan

PLACES = {"a": (0, 0), "b": (10, 0), "c": (10, 10), "d": (0, 10)}
SITES = [{"name": f"near-{name}", "lon": lon, "lat": lat} for name, (lon, lat) in PLACES.items()]


def scenario_of(links="ab bc cd da", mbps=100, delays=(3, 4, 5, 7), folder=".", **keys):
    """A square of nodes with a station at each."""
    nodes = [{"name": name, "lon": lon, "lat": lat} for name, (lon, lat) in PLACES.items()]
    links = [
        {"a": a, "b": b, "capacity_mbps": mbps, "delay_ms": ms}
        for (a, b), ms in zip(links.split(), delays, strict=False)
    ]
    defaults = {"stations": {"sites": SITES, "congestion": 0}, "datacenters": ["a", "c"]}
    data = {"network": {"nodes": nodes, "links": links}, "mobility": {**defaults, **keys}}
    return read_scenario(Document.from_data(data, "s.yaml", folder))


def europe(**keys):
    return read_scenario(Document.from_data({"network": "sndlib/cost266", "mobility": keys}))


def visiting(first_slot=0, **trips):
    """Tracks such as u="abc", with one node's place for each slot."""
    return [
        {"id": user, "time": 1800 * slot, "lon": PLACES[node][0], "lat": PLACES[node][1]}
        for user, nodes in trips.items()
        for slot, node in enumerate(nodes, first_slot)
    ]


def planned(scenario, method="default", seconds=1000):
    return make_plan("mobility", scenario, method, Budget(seconds))


def served_at(plan, user="u"):
    routes = (route for slot in plan.details["slots"] for route in slot["routes"] if route["user"] == user)
    return "".join(route["path"][-1] for route in routes)


def random_scenario(seed, objective):
    """Tight enough for every kind of constraint to bind now and then."""
    draw = random.Random(seed)
    if objective == "cost":
        users, keys = "uv", {"datacenter_cores": draw.choice([16, 24, None])}
        keys |= {"pricing": draw.choice(["per-link", "per-bandwidth"]), "link_cost": draw.choice([60, 600])}
        keys["migration_weight"] = draw.choice([0.05, 0.3, 2])
        keys["services"] = [
            {"name": "big", "mbps": 6, "vm_mbps": draw.choice([7, 20]), "vm_cost": 40},
            {"name": "quick", "mbps": 2, "max_delay_ms": draw.choice([14.5, 18, 60]), "vm_cost": 30},
        ]
        mbps = draw.choice([7, 9, 100])
    else:
        users, keys = "uvw", {"datacenter_capacity": draw.choice([2, 3])}
        keys["reconfiguration_factor"] = draw.uniform(0, 1)
        mbps = draw.choice([1, 1.5, 100])
    tracks = [
        fix
        for index, user in enumerate(users)
        for fix in visiting(index % 2 * (seed % 2), **{user: draw.choices("abbcdd", k=3 - index % 2)})
    ]
    delays = [draw.uniform(1, 4) for _ in range(4)]
    return scenario_of(mbps=mbps, delays=delays, objective=objective, tracks=tracks, **keys)


def optimum(network, problem):
    """Every route of every request in every slot, and then every sequence of the states that they leave."""
    graph = nx.Graph([(link.a, link.b, {"weight": link.delay_ms}) for link in network.links])
    sites = [datacenter.node for datacenter in problem.datacenters]
    best = {None: 0.0}
    for slot in range(problem.slot_count):
        requests = [(u, s) for u in problem.users if slot in u.slots for s in problem.services]
        options = [list(_routes(graph, problem, sites, slot, *request)) for request in requests]
        states = {}
        for routes in product(*options):
            for state, price in _states(network, problem, sites, requests, routes):
                states[state] = min(price, states.get(state, math.inf))
        best = {
            new: price + min(total + _step(graph, problem, old, new) for old, total in best.items())
            for new, price in states.items()
        }
        if not best:
            return None
    return min(best.values())


def _routes(graph, problem, sites, slot, user, service):
    point = user.positions[slot - user.first_slot]
    accesses = [("sky", problem.satellite.gateway, problem.satellite)]
    accesses += [
        (s.name, s.node, problem.station_radio)
        for s in problem.stations
        if great_circle_km(*point, s.lon, s.lat) < 1
    ]
    for (name, node, radio), site in product(accesses, sites):
        for path in [[node]] if node == site else nx.all_simple_paths(graph, node, site):
            delay_ms = radio.delay_ms + nx.path_weight(graph, path, "weight")
            if delay_ms <= (service.max_delay_ms or math.inf):
                yield (user.id, name), radio, list(pairwise(path)), site, delay_ms


def _states(network, problem, sites, requests, routes):
    loads, pools, offers = Counter(), Counter(), {}
    for (_, service), (hop, radio, arcs, site, _) in zip(requests, routes, strict=True):
        offers[hop] = radio.mbps, radio.cost
        offers |= dict.fromkeys(arcs, (network.links[0].capacity_mbps, problem.link_cost))
        for link in (hop, *arcs):
            loads[link] += service.mbps
            if loads[link] > offers[link][0]:
                return
        pools[site, service.name] += service.mbps
    if problem.objective == "delay":
        if max(pools.values()) <= problem.datacenters[0].mbps:
            homes = tuple((user.id, route[3]) for (user, _), route in zip(requests, routes, strict=True))
            yield homes, sum(route[4] for route in routes)
        return
    whole = problem.pricing == "per-link"
    price = sum(cost * (1 if whole else loads[link] / mbps) for link, (mbps, cost) in offers.items())
    kinds = list(product(sites, problem.services))
    cores = problem.datacenters[0].cores or math.inf
    for vms in product(*(range(math.ceil(pools[site, s.name] / s.vm_mbps), 3) for site, s in kinds)):
        if 8 * max(sum(vms[:2]), sum(vms[2:])) <= cores:
            yield vms, price + sum(count * s.vm_cost for count, (_, s) in zip(vms, kinds, strict=True))


def _step(graph, problem, old, new):
    if old is None:
        return 0
    if problem.objective == "delay":
        apart = (nx.dijkstra_path_length(graph, dict(old).get(user, site), site) for user, site in new)
        return problem.reconfiguration_factor * sum(apart)
    total = 0
    for k, service in enumerate(problem.services):
        changes = [after - before for before, after in zip(old[k::2], new[k::2], strict=True)]
        moved = sum(max(0, change) for change in changes) - max(0, sum(changes))
        total += moved * problem.migration_weight * (problem.link_cost + service.vm_cost)
    return total
