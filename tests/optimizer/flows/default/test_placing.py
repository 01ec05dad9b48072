"""Direct placement, resizing and refusals."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from optimizer.admission import Admission
from optimizer.flows.default import distances
from optimizer.model import Link, Network, Node
from optimizer.paths import cheapest_path
from tests.helpers import admit, flow, network_of
from tests.optimizer.flows.default.oracles import book, rates


@pytest.mark.parametrize("split", [False, True])
def test_a_flow_that_fits_on_one_path_gets_one_tunnel(split):
    admission = Admission(network_of("a-b:5 a-c c-b"))
    admit(admission, flow("x", "a", "b", 8, split=split))
    assert rates(admission, "x") == {"acb": 8}


def test_migration_costs_choose_the_path():
    network = network_of("a-b a-c c-b")
    dear = network.links[0].model_copy(update={"migration_cost": 5})
    admission = Admission(replace(network, links=(dear, *network.links[1:])))
    assert admit(admission, flow("x", "a", "b", 1)).migration_cost == 2
    assert rates(admission, "x") == {"acb": 1}


def test_a_split_flow_takes_two_wide_paths_rather_than_three_short_ones():
    admission = Admission(network_of("s-t:2 s-a:2 a-t:2 s-b b-c c-t s-d d-e e-t"))
    admit(admission, flow("x", "s", "t", 14, split=True))
    assert rates(admission, "x").keys() == {"sbct", "sdet"}


def test_a_widest_path_that_blocks_the_others_is_not_taken():
    admission = Admission(network_of("s-a a-b b-t s-b:9 a-t:9"))
    admit(admission, flow("x", "s", "t", 18, split=True))
    assert rates(admission, "x") == {"sat": 9, "sbt": 9}


def test_a_split_flow_can_fill_many_thin_paths():
    admission = Admission(network_of(" ".join(f"s-m{n} m{n}-t" for n in range(20)), 1))
    admit(admission, flow("x", "s", "t", 20, split=True))
    assert list(rates(admission, "x").values()) == [1] * 20


def test_a_trifle_too_much_for_one_path_still_gives_a_tunnel_worth_having():
    admission = Admission(network_of("a-b a-c c-b"))
    admit(admission, flow("x", "a", "b", 10.0001, split=True))
    assert min(rates(admission, "x").values()) >= 10 / 32


def test_no_tunnel_is_smaller_than_a_hash_bucket():
    admission = Admission(network_of("a-b:1000 a-c:0.5 c-b"))
    assert admit(admission, flow("x", "a", "b", 1000.5, split=True)).refusal.reason == "NO_CAPACITY"


@pytest.mark.parametrize("split", [False, True])
def test_a_refusal_names_the_cut_even_with_no_time_to_search(split):
    admission = Admission(network_of("s-a:99 a-b a-c b-t:99 c-t:99"), deadline_s=0)
    admit(admission, flow("x", "s", "t", 10))
    admit(admission, flow("y", "a", "t", 5))
    refusal = admit(admission, flow("z", "s", "t", 6, split=split)).refusal
    assert (refusal.reason, set(refusal.bottleneck)) == ("NO_CAPACITY", {("a", "b"), ("a", "c")})


def test_splitting_needs_no_time_to_search():
    admission = Admission(network_of("s-a a-b b-t s-b:9 a-t:9"), deadline_s=0)
    assert admit(admission, flow("x", "s", "t", 19, split=True)).refusal is None


def test_links_that_are_down_are_avoided():
    admission = Admission(network_of("a-b a-c c-b"))
    admission.set_outage([("a", "b")])
    admit(admission, flow("x", "a", "b", 1))
    assert rates(admission, "x") == {"acb": 1}
    admission.set_outage([("a", "b"), ("a", "c")])
    assert admit(admission, flow("y", "a", "b", 1)).refusal.reason == "NO_PATH"


def test_a_resized_flow_keeps_its_path_while_it_fits():
    admission = Admission(network_of("a-b:20 a-c c-b"))
    book(admission, flow("x", "a", "b", 4), "acb")
    admit(admission, flow("x", "a", "b", 10))
    assert rates(admission, "x") == {"acb": 10}
    admit(admission, flow("x", "a", "b", 11))
    assert rates(admission, "x") == {"ab": 11}


def test_a_walk_that_goes_there_and_back_is_straightened():
    admission = Admission(network_of("a-b a-c c-d a-d"))
    book(admission, flow("x", "a", "d", 4), "abacd")
    admit(admission, flow("x", "a", "d", 4))
    assert rates(admission, "x") == {"acd": 4}


def test_the_search_for_large_networks_finds_equally_cheap_paths():
    graph = nx.grid_2d_graph(12, 12)
    links = tuple(Link(a=str(a), b=str(b), capacity_mbps=1) for a, b in graph.edges)
    network = Network(tuple(Node(name=str(node)) for node in [*graph, "alone"]), links)
    assert len(network.arcs) >= distances.LARGE_ARCS
    draw = np.random.default_rng(1)

    def total(path, cost):
        return path and sum(cost[network.arc_index[arc]] for arc in nx.utils.pairwise(path))

    for dst in network.nodes[::4]:
        cost = draw.choice([0, 1, 7, np.inf], len(network.arcs))
        ours = distances.cheapest(network, "(5, 5)", dst.name, cost)
        assert total(ours, cost) == total(cheapest_path(network, "(5, 5)", dst.name, cost.tolist()), cost)
