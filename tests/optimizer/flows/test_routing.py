import random

import networkx as nx
import pytest

from optimizer.flows.routing import Shortfall, min_cost_flow, tunnels_of
from tests.helpers import flow, network_of


@pytest.mark.parametrize("seed", range(60))
def test_cost_and_cut_equal_those_of_networkx(seed):
    draw = random.Random(seed)
    shape = nx.connected_watts_strogatz_graph(9, 4, 0.5, seed=seed)
    network = network_of(" ".join(f"{a}-{b}" for a, b in shape.edges))
    room, cost = ([draw.randint(0, 6) for _ in network.arcs] for _ in range(2))
    held = {arc: draw.randint(1, 3) for arc in draw.sample(range(len(room)), 6)}
    service = flow("f", "0", "5", draw.randint(1, 12))
    graph = nx.DiGraph()
    for arc, (tail, head) in enumerate(network.arcs):
        graph.add_edge(tail, head, capacity=room[arc], weight=cost[arc])
        nx.add_path(graph, [tail, arc, head], capacity=held.get(arc, 0), weight=0)
    load = min_cost_flow(network, service, room, cost, held)
    most = nx.maximum_flow_value(graph, "0", "5")
    if most < service.mbps:
        assert load.mbps == most == sum(room[arc] + held.get(arc, 0) for arc in load.cut)
    else:
        nx.set_node_attributes(graph, {"0": -service.mbps, "5": service.mbps}, "demand")
        paid = sum(cost[arc] * max(0, mbps - held.get(arc, 0)) for arc, mbps in load.items())
        assert paid == nx.min_cost_flow_cost(graph)
        assert all(mbps <= room[arc] + held.get(arc, 0) for arc, mbps in load.items())


def test_a_refusal_names_the_cut():
    network, service = network_of("a-b b-c"), flow("f", "a", "c", 8)
    short = min_cost_flow(network, service, [10, 10, 3, 10], [1] * 4)
    assert short == Shortfall(3, (2,))
    refusal = short.refusal(network, service)
    assert (refusal.reason, refusal.bottleneck) == ("NO_CAPACITY", (("b", "c"),))


def test_tunnels_drop_cycles_and_dust_and_sum_exactly():
    network = network_of("s-a a-t s-t a-b b-c c-a s-c c-t s-b")
    rates = {"sa": 0.1, "at": 0.1, "st": 0.2, "ab": 5, "bc": 5, "ca": 5, "sc": 1e-9, "ct": 1e-9, "sb": 1e-7}
    load = {network.arc_index[tuple(arc)]: mbps for arc, mbps in rates.items()}
    tunnels = tunnels_of(network, flow("f", "s", "t", 0.3), load)
    assert {tunnel.path for tunnel in tunnels} == {("s", "t"), ("s", "a", "t")}
    assert sum(tunnel.mbps for tunnel in tunnels) == 0.3


def test_two_tunnels_never_form_a_cycle_together():
    network = network_of("s-a s-c a-b b-c c-a a-t c-t")
    rates = {"sa": 3, "ab": 2, "bc": 2, "ct": 3, "sc": 2, "ca": 1, "at": 2}
    load = {network.arc_index[tuple(arc)]: mbps for arc, mbps in rates.items()}
    tunnels = tunnels_of(network, flow("f", "s", "t", 5), load)
    assert {"".join(tunnel.path): tunnel.mbps for tunnel in tunnels} == {"sat": 2, "sct": 2, "sabct": 1}
