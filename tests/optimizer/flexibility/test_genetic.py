from itertools import islice, pairwise, product

import networkx as nx
import numpy as np
import pytest

from optimizer.flexibility.example import demands, readiness_cost
from optimizer.flexibility.genetic import Router, State, check_state, search
from optimizer.model import link_key
from optimizer.verify import Violation
from tests.helpers import flow, network_of

NETWORK = network_of("a-b b-c c-d d-e e-f f-a b-e a-d c-f", capacity_mbps=1)
GRAPH = nx.Graph(link.key for link in NETWORK.links)


def some_demands(count):
    return islice(demands(NETWORK, 3, np.random.default_rng(1)), 0, 7 * count, 7)


def fewest_links(flows):
    best = None
    for paths in product(*(nx.all_simple_paths(GRAPH, one.src, one.dst) for one in flows)):
        load = {}
        for one, path in zip(flows, paths, strict=True):
            for arc in pairwise(path):
                load[arc] = load.get(arc, 0) + one.mbps
        if all(mbps <= 1 for mbps in load.values()):
            links = len({link_key(*arc) for arc in load})
            best = links if best is None else min(best, links)
    return best


def test_the_search_finds_what_brute_force_does():
    small = [flows for flows in some_demands(12) if len(flows) <= 3]
    assert len(small) >= 5
    for flows in small:
        state = search(NETWORK, flows, 100, np.random.default_rng(0))
        assert (len(state.paths), len(state.links)) == (len(flows), fewest_links(flows))


def test_routing_many_at_once_gives_each_a_shortest_path_with_room():
    flags = np.random.default_rng(0).random((21, len(NETWORK.links))) < 0.6
    for flows in some_demands(4):
        router = Router(NETWORK, flows)
        for candidate, score in zip(flags, router.score(flags), strict=True):
            on = [link.key for link, flag in zip(NETWORK.links, candidate, strict=True) if flag]
            room, paths = dict.fromkeys([*on, *(key[::-1] for key in on)], 1.0), router.paths(candidate)
            assert score == len(on) + (len(flows) - len(paths)) * (len(NETWORK.links) + 1)
            for one in sorted(flows, key=lambda one: -one.mbps):
                graph = nx.DiGraph([arc for arc, mbps in room.items() if mbps >= one.mbps])
                graph.add_node(one.src)
                hops = nx.shortest_path_length(graph, one.src).get(one.dst, -1)
                assert len(paths.get(one.id, ())) - 1 == hops
                for arc in pairwise(paths.get(one.id, ())):
                    room[arc] -= one.mbps


@pytest.mark.parametrize(
    ("paths", "message"),
    [({"x": ("a", "b"), "y": ("a", "b")}, "1.2 of 1"), ({"x": ("a", "d", "c", "b")}, "is down")],
)
def test_a_wrong_state_is_caught(paths, message):
    flows = [flow("x", "a", "b", 0.6), flow("y", "a", "b", 0.6)]
    with pytest.raises(Violation, match=message):
        check_state(NETWORK, flows, State(frozenset([("a", "b")]), paths))


def test_demands_change_by_one_flow_and_keep_their_mean():
    sizes = [len(flows) for flows in islice(demands(NETWORK, 2, np.random.default_rng(0)), 4000)]
    assert set(np.abs(np.diff(sizes))) == {1}
    assert np.mean(sizes) == pytest.approx(2, abs=0.15)


def test_eq_34():
    state = State(frozenset([("a", "b"), ("b", "c")]), {"x": ("a", "b", "c")})
    assert readiness_cost(state, [flow("x", "a", "c", 1), flow("new", "a", "b", 1)]) == -71 + 22 + 10
