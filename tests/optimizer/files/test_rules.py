from itertools import combinations

import networkx as nx
import pytest

from optimizer.errors import InputError
from optimizer.files import load_network
from optimizer.files.survey import bridges, protectable_share
from optimizer.geo import great_circle_km
from optimizer.model import Link, Network, Node, link_key
from tests.optimizer.files.samples import capacities, warned


@pytest.fixture
def gml(write):
    def gml(nodes, edges, about="multigraph 1", **options):
        body = [f"node [ id {index} {node} ]" for index, node in enumerate(nodes)]
        for edge in edges:
            a, b, *speed = edge.split()
            body.append(f"edge [ source {a} target {b} {'capacity_mbps ' + speed[0] if speed else ''} ]")
        return load_network(write("a.gml", "\n".join(["graph [", about, *body, "]"])), **options)

    return gml


def test_repeated_labels_get_names_that_no_other_node_has(gml):
    found = gml(['label "x"', 'label "x"', 'label "x-2"', ""], ["0 1 5", "1 2 5", "2 3 5"])
    assert list(capacities(found)) == [("x", "x-3"), ("x-3", "x-2"), ("x-2", "3")]
    assert warned(found, "1 repeated label", "'x'")
    assert warned(found, "1 node without a label")


def test_parallel_links_are_summed_and_loops_left_out(gml):
    found = gml([""] * 3, ["0 1 5", "1 0 5", "0 1 2", "1 2 4", "2 2 9"])
    assert capacities(found) == {("0", "1"): 12, ("1", "2"): 4}
    assert found.listed_links == 5
    assert warned(found, "2 parallel links", "summed")
    assert warned(found, "1 self-loop")


@pytest.mark.parametrize("about", ["", "directed 1", "multigraph 1"])
def test_a_link_listed_for_each_direction_is_not_doubled(gml, about):
    found = gml([""] * 3, ["0 1 5", "1 0 5", "1 2 4", "2 1 3"], about)
    assert capacities(found) == {("0", "1"): 5, ("1", "2"): 3}
    assert warned(found, "2 links listed once for each direction", "differ (1)")


def test_where_only_some_links_are_listed_both_ways(gml):
    edges = ["0 1 5", "1 0 5", "1 2 4", "2 1 3", "0 2 1"]
    assert list(capacities(gml([""] * 3, edges, about="")).values()) == [5, 7, 1]
    directed = gml([""] * 3, edges, about="directed 1")
    assert list(capacities(directed).values()) == [5, 3, 1]
    assert warned(directed, "1 link listed in one direction only")


def test_a_missing_speed(gml):
    edges = ["0 1 5", "1 2 7", "2 3 90", "3 0"]
    assert capacities(gml([""] * 4, edges))["3", "0"] == 7
    assert warned(gml([""] * 4, edges), "1 link without a speed", "7 Mbit/s")
    assert list(capacities(gml([""] * 4, edges, default_capacity_mbps=2)).values()) == [5, 7, 90, 2]
    assert warned(gml([""] * 2, ["0 1"]), "1,000 Mbit/s, the default")
    everywhere = gml([""] * 4, [*edges, "0 1"], capacity_mbps="1 Gbps")
    assert set(capacities(everywhere).values()) == {1000}
    assert not warned(everywhere, "without a speed")


def test_delay_comes_from_distance_only_on_a_map(gml):
    found = gml(["lon 0 lat 0", "lon 9 lat 0", "lon 9 lat 0", ""], ["0 1 5", "1 2 5", "2 3 5"])
    assert [link.length_km for link in found.network.links] == [pytest.approx(1000.76, abs=0.01), 0, None]
    assert [link.delay_ms for link in found.network.links] == [pytest.approx(5.004, abs=0.001), 0, 0]
    assert warned(found, "2 links without a delay", "1 of length zero")
    assert warned(found, "1 node without coordinates")
    pixels = gml(["lon 0 lat 0", "lon 283 lat 248"], ["0 1 5"])
    assert (pixels.network.links[0].delay_ms, pixels.network.nodes[0].lon) == (0, None)
    assert warned(pixels, "not longitude and latitude")


def test_great_circles_cross_the_date_line():
    assert great_circle_km(179.5, 0, -179.5, 0) == pytest.approx(111.2, abs=0.1)
    assert great_circle_km(0, 0, 180, 0) == pytest.approx(20015, abs=1)


def test_disconnected_parts_are_kept(gml):
    found = gml([""] * 5, ["0 1 5", "2 3 5"])
    assert len(found.network.nodes) == 5
    assert warned(found, "disconnected", "3 parts")


def test_topohub_networks():
    nsfnet = load_network("SNDlib/nobel-us", capacity_mbps=20, cores=16, resources={"ram_gb": 64})
    assert (len(nsfnet.network.nodes), len(nsfnet.network.links), len(nsfnet.demands)) == (14, 21, 91)
    assert nsfnet.network.link("Palo-Alto", "San-Diego").delay_ms == pytest.approx(3.52, abs=0.01)
    assert {(node.cores, node.resources["ram_gb"]) for node in nsfnet.network.nodes} == {(16, 64)}
    for pixels in ("sndlib/atlanta", "sndlib/india35"):
        assert {link.length_km for link in load_network(pixels).network.links} == {None}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("polska", "did you mean 'sndlib/polska'?"),
        ("topozoo/Abilen", "did you mean 'topozoo/Abilene'?"),
        ("topozoo/Kdl", "no file, generator or topohub network has that name"),
        ("ring:2", "ring:2: nodes: must be greater than or equal to 3"),
        ("ring:5,sed=1", "did you mean 'seed'?"),
        ("ring:5,nodes=6", "nodes is given twice"),
        ("fat-tree:3", "multiple of 2"),
        ("grid:1000x1000", "limit of 20,000 nodes"),
    ],
)
def test_an_unknown_source_gets_the_nearest(source, message):
    with pytest.raises(InputError) as caught:
        load_network(source)
    assert message in str(caught.value)


def _graph(source, **options):
    return nx.Graph([link.key for link in load_network(source, **options).network.links])


def test_generated_shapes():
    assert nx.is_isomorphic(_graph("ring:7"), nx.cycle_graph(7))
    assert nx.is_isomorphic(_graph("grid:3x4"), nx.grid_2d_graph(3, 4))
    tree = _graph("fat-tree", k=6)
    assert (len(tree), len(tree.edges)) == (45, 108)
    assert len(list(nx.all_shortest_paths(tree, "edge1-1", "edge6-3"))) == 9


def test_waxman_is_seeded_and_always_connected():
    first = load_network("waxman", nodes=20, seed=3).network
    assert (
        first.links
        == load_network("waxman:20,seed=3").network.links
        != load_network("waxman:20").network.links
    )
    drawn = {link.capacity_mbps for link in first.links}
    assert 100 <= min(drawn) < 300 < 800 < max(drawn) <= 1000
    for seed in range(5):
        sparse = _graph("waxman", nodes=30, beta=0.05, seed=seed)
        assert len(sparse) == 30
        assert nx.is_connected(sparse)


def test_bridges_and_protectable_pairs_against_brute_force():
    for number, graph in enumerate(nx.graph_atlas_g()[3:209:2]):
        graph = nx.relabel_nodes(graph, str)
        keys = [link_key(*ends) for ends in graph.edges]
        network = Network(
            tuple(Node(name=name) for name in graph),
            tuple(Link(a=a, b=b, capacity_mbps=1) for a, b in keys),
            key_links=frozenset(keys[::2]) if number % 3 == 1 else None,
            fail_together=(frozenset(keys[:2]),) if number % 3 == 2 else (),
        )
        left = [nx.restricted_view(graph, [], failure) for failure in ((), *network.failures)]
        safe = [all(nx.has_path(rest, *pair) for rest in left) for pair in combinations(graph, 2)]
        assert protectable_share(network) == pytest.approx(sum(safe) / len(safe))
        cuts = [key for key in keys if not nx.has_path(nx.restricted_view(graph, [], [key]), *key)]
        assert bridges(network) == sorted(cuts)
