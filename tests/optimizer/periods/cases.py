"""Scenarios for the tests of `plan periods`."""

import math
import random

from optimizer.files import Document, read_scenario
from optimizer.planning import Budget
from steadyflow.planners import make_plan


def network_data(links, capacity_mbps=10, **cores):
    """A network from text such as "a-b b-c:20 c-d:20:3": ends, capacity and delay."""
    listed = []
    for item in links.split():
        ends, *numbers = item.split(":")
        capacity, delay = [*map(float, numbers), *(capacity_mbps, 0)[len(numbers) :]]
        listed.append(dict(zip("ab", ends.split("-"), strict=True), capacity_mbps=capacity, delay_ms=delay))
    names = dict.fromkeys(link[end] for link in listed for end in "ab")
    return {"nodes": [{"name": name, "cores": cores.get(name, 0)} for name in names], "links": listed}


def demand(name, src, dst, mbps, **more):
    return {"id": name, "src": src, "dst": dst, "mbps": mbps, **more}


def scenario_of(network, **section):
    return read_scenario(Document.from_data({"network": network, "periods": section}, "day.yaml"))


def planned(network, method="default", seed=0, **section):
    """A verified plan. No clock ends the search."""
    return make_plan("periods", scenario_of(network, **section), method, Budget(math.inf), seed)


def random_case(seed, links="a-b b-c c-d d-a a-c", periods=2, functions=1, extra_demands=1):
    """A network and a section on which capacities, delays, deviations and wake-ups all come to matter."""
    rng = random.Random(seed)
    text = " ".join(f"{link}:{rng.choice((16, 24, 32))}:{rng.randint(0, 3)}" for link in links.split())
    network = network_data(text)
    names = [node["name"] for node in network["nodes"]]
    servers = rng.sample(network["nodes"], max(2, functions - 1))
    for node in servers:
        node.update(cores=rng.choice((8, 16)), resources={"ram": rng.choice((6, 12)) + functions})

    def amounts(*choices):
        return [rng.choice(choices) for _ in range(periods)]

    stops = [rng.choice(names), *(f"f{number}" for number in range(functions)), rng.choice(names)]
    chained = [
        demand(f"c{n}", stops[n], stops[n + 1], amounts(1, 3, 5)) for n in range(functions + 1) if functions
    ]
    others = [demand(f"x{n}", *rng.sample(names, 2), amounts(0, 3, 6)) for n in range(extra_demands)]
    section = {
        "hours": amounts(1, 4, 8),
        "protection": ("none", "dedicated", "shared")[seed % 3],
        "deviation": rng.choice((0, 0.3)),
        "gamma": rng.choice((None, 0.5, 1)),
        "utilisation": rng.choice((0.5, 0.7)),
        "failure_utilisation": 0.7,
        "reactivations": rng.choice((0, 1)),
        "cards": {"count": rng.choice((1, 2))},
        "router": {
            "wake_h": rng.choice((0.25, 10)),
            "capacity_mbps": rng.choice((None, 14 + 12 * extra_demands)),
        },
        "nodes": {
            servers[0]["name"]: {"server": {"idle_w": 60, "max_w": 700}, "forwards": rng.random() < 0.7}
        },
        "functions": [
            {
                "id": name,
                "cores": amounts(2, 4, 6),
                "resources": {"ram": 4},
                "delay_ms": 1,
                "first": rng.choice((1, 1, periods)),
            }
            for name in stops[1:-1]
        ],
        "demands": chained + others,
    }
    if chained:
        bound_ms = rng.choice((None, 4 + 3 * functions))
        section["chains"] = [{"id": "web", "demands": [d["id"] for d in chained], "max_delay_ms": bound_ms}]
    return network, section
