import codecs
import gzip
import json
import unicodedata

import networkx as nx
import pytest

from optimizer.files import load_network
from tests.optimizer.files.samples import SAMPLES, capacities, warned

SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
    "no-break space": lambda text: text.replace("São Paulo", "São\xa0Paulo").encode(),
    "blank lines": lambda text: f"\n\n{text}\n\n".encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_gives_the_same_network(write, name):
    found = load_network(write(name, SAMPLES[name]))
    city = "São_Paulo" if name == "net.txt" else "São Paulo"
    assert list(found.network.node_index) == [city, "NO", "010"]
    assert capacities(found) == {(city, "NO"): 1000, ("NO", "010"): 2.5}
    ocean, local = found.network.links
    assert ocean.delay_ms == pytest.approx(0 if name == "net.csv" else 53.1, abs=0.1)
    assert local.delay_ms == 0
    assert [demand.mbps for demand in found.demands] == [1.5] * (name in ("net.json", "net.xml", "net.txt"))


@pytest.mark.parametrize("name", SAMPLES)
def test_how_a_file_was_saved_makes_no_difference(write, name):
    clean = load_network(write(name, SAMPLES[name]))
    for how, save in SAVED.items():
        found = load_network(write(name, save(SAMPLES[name])))
        assert (found.network, found.demands) == (clean.network, clean.demands), how
    for other in (name.replace(name[3:], name[3:].upper()), "net.dat", "net"):
        assert load_network(write(other, SAMPLES[name])).network == clean.network


def test_a_code_page_is_shown_refused_or_named(write, refusal):
    assert warned(load_network(write("a.csv", SAMPLES["net.csv"].encode("cp1252"))), "Windows-1252", "'São'")
    for city, page in (("Wrocław", "cp1250"), ("Москва", "cp1251"), ("São Paulo", "mac-roman")):
        saved = f"source,target\n{city},x\n".encode(page)
        assert refusal("a.csv", saved).startswith("a.csv:2: the encoding is not UTF-8")
        assert load_network("a.csv", encoding=page).network.nodes[0].name == city


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "a,b\nSão,Zürich\n".encode() + b"x,y\xe9\n", "a.csv:3: a byte that is not UTF-8"),
        ("a.csv", b"PK\x03\x04", "workbook"),
        ("a.csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        ("a.txt", "This is not a network at all.", "a.txt: the format is not known"),
        ("a.gml", b" \n", "a.gml: the file is empty"),
        ("a.gml.gz", gzip.compress(b"graph [ ]")[:-9], "cannot be read"),
        ("a.graphml", "<!DOCTYPE html>\n<html></html>", "a.graphml:2: expected <graphml>"),
        ("a.graphml", "<graphml>\n<graph>\n</graphml>", "a.graphml:3: not valid XML: mismatched tag"),
        ("a.graphml", "<graphml><graph/><graph/></graphml>", "needs one <graph>, and has 2"),
        ("a.graphml", "<graphml><graph><hyperedge/></graph></graphml>", "<hyperedge>"),
        ("a.gml", "graph [\nnode [ id 1 ]\nnode [ id 1 ]\n]", "a.gml:3: node '1' is listed twice"),
        ("a.gml", "graph [\nnode [ id 1 id 2 ] ]", "a.gml:2: key 'id' is repeated"),
        ("a.gml", "graph [\nnode [ id 1 ", "a.gml:2: not valid GML: the file ends"),
        ("a.gml", SAMPLES["net.gml"].replace("target 2", "target 7"), "a.gml:7: unknown node '7'"),
        (
            "a.gml",
            SAMPLES["net.gml"].replace("1000000000.0", "-1"),
            "a.gml:6: LinkSpeedRaw: cannot be negative",
        ),
        ("a.gml", SAMPLES["net.gml"].replace("59.9", "NAN"), "a.gml:4: Latitude: expected a number"),
        ("a.txt", SAMPLES["net.txt"].replace("( NO 010 ) 1", "( NO 0100 ) 1"), "did you mean '010'?"),
        (
            "a.txt",
            SAMPLES["net.txt"].replace("1.50", "-1.50"),
            "a.txt:13: a capacity or a demand cannot be neg",
        ),
        (
            "a.txt",
            SAMPLES["net.txt"].replace("LINKS", "LINK"),
            "a.txt:8: unknown section 'LINK'; did you mean",
        ),
        ("a.txt", SAMPLES["net.txt"].partition("  L2")[0], "a.txt:8: the file ends before the section LINKS"),
        ("a.json", SAMPLES["net.json"].replace("1e3", "NaN"), "a.json:4: NaN"),
        ("a.json", SAMPLES["net.json"].replace("1e3", "1e10"), "a.json: edges[0]: capacity 1e10 has no unit"),
        (
            "a.json",
            SAMPLES["net.json"].replace('"source": 1,', ""),
            "a.json:4: edges[1]: key 'source' is missing",
        ),
    ],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(refusal, name, content, message):
    assert message in refusal(name, content)


def test_what_networkx_writes_is_read(write):
    graph = nx.MultiGraph()
    graph.add_node('São & "Paulo"', pos=[-46.6, -23.5])
    graph.add_edge('São & "Paulo"', "b", bandwidth=10, latency=2.5)
    graph.add_edge('São & "Paulo"', "b", bandwidth=5, latency=1.0)
    files = [write("a.gml", "\n".join(nx.generate_gml(graph)))]
    files += [
        write(f"{key}.json", json.dumps(nx.node_link_data(graph, edges=key))) for key in ("links", "edges")
    ]
    for name in files:
        found = load_network(name)
        assert capacities(found) == {('São & "Paulo"', "b"): 15}
        assert (found.network.links[0].delay_ms, found.network.nodes[0].lat) == (2.5, -23.5)


def test_a_layout_is_not_taken_for_a_map(write):
    graph = nx.grid_2d_graph(2, 2)
    nx.set_node_attributes(graph, {node: list(map(float, node)) for node in graph}, "pos")
    found = load_network(write("a.json", json.dumps(nx.node_link_data(graph, edges="links"))))
    assert found.positions["0-1"] == (0, 1)
    assert {link.delay_ms for link in found.network.links} == {0}


def test_yed_labels_and_directed_edges(write):
    node = '<node id="{0}"><data key="g"><y:Geometry x="{0}" y="9"/>'
    node += "<y:NodeLabel>R{0}</y:NodeLabel></data></node>"
    edges = '<edge source="1" target="2"/><edge source="2" target="1"/>'
    graph = f'<graph edgedefault="directed">{node.format(1)}{node.format(2)}{edges}</graph>'
    found = load_network(write("a.graphml", f'<graphml xmlns:y="y">{graph}</graphml>'))
    assert capacities(found) == {("R1", "R2"): 1000}
    assert found.positions == {"R1": (1, 9), "R2": (2, 9)}


def test_sndlib_says_what_it_assumed(write):
    found = load_network(write("a.txt", SAMPLES["net.txt"]))
    assert warned(found, "1 link without installed capacity")
    assert warned(found, "admissible paths")
    assert not warned(load_network("a.txt", capacity_mbps=5), "installed")
    in_gbps = SAMPLES["net.txt"].replace("NODES (", "META (\n unit = GBITPERSEC\n)\nNODES (")
    assert load_network(write("a.txt", in_gbps)).demands[0].mbps == 1500
    pixels = load_network(write("a.xml", SAMPLES["net.xml"].replace("geographical", "pixel")))
    assert (pixels.network.nodes[0].lon, pixels.network.links[0].delay_ms) == (None, 0)


def test_repeated_demand_ids_are_kept_apart(write):
    line = "  D ( NO 010 ) 1 1.50 UNLIMITED\n"
    found = load_network(write("a.txt", SAMPLES["net.txt"].replace(line, line * 2)))
    assert [demand.id for demand in found.demands] == ["D", "D-2"]
    assert warned(found, "repeated demand ids", "'D'")
