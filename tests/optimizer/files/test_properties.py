"""Seeded round trips and mutations, for every parser."""

import html
import json
import random
import re
import unicodedata
from itertools import combinations
from xml.sax.saxutils import escape, quoteattr

import networkx as nx
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from optimizer.errors import InputError
from optimizer.files import NetworkFile, load_demands, load_network, load_scenario, write_network
from optimizer.files.table import csv_text
from optimizer.model import Link, Network, Node
from tests.optimizer.files.samples import SAMPLES, capacities

seeded = settings(derandomize=True, max_examples=40, deadline=None, suppress_health_check=list(HealthCheck))
AWKWARD = [
    "NO",
    "10",
    "010",
    "1e3",
    "true",
    "null",
    "~",
    "=1+1",
    "#1",
    "<<",
    "a",
    "b",
    "source",
    "&amp;",
    "0x1F",
]
names = st.sampled_from(AWKWARD) | st.text("aã0 ,;:'\"<>&[]()#-=Ł東", min_size=1, max_size=6).map(
    lambda name: unicodedata.normalize("NFC", name).strip() or "x"
)
rates = st.floats(0.001, 1e6)


@st.composite
def networks(draw, names=names):
    listed = draw(st.lists(names, min_size=3, max_size=6, unique=True))
    pairs = draw(st.lists(st.sampled_from(list(combinations(listed, 2))), min_size=2, unique=True))
    nodes = [
        Node(
            name=name,
            lon=draw(st.floats(-180, 180)),
            lat=draw(st.floats(-90, 90)),
            cores=draw(st.integers(0, 2)),
        )
        for name in listed
    ]
    nodes[0] = Node(name=listed[0], dpid=2**63 + 1, resources={"ram_gb": 1.5})
    links = [
        Link(a=a, b=b, capacity_mbps=draw(rates), delay_ms=index, length_km=draw(rates), migration_cost=index)
        for index, (a, b) in enumerate(pairs)
    ]
    keys = [link.key for link in links]
    key_links = draw(st.none() | st.frozensets(st.sampled_from(keys)))
    return Network(tuple(nodes), tuple(links), draw(names), key_links, (frozenset(keys[:2]),))


@seeded
@given(network=networks())
def test_what_we_write_reads_back_equal(tmp_path, network):
    for suffix in ("yaml", "json", "graphml"):
        write_network(NetworkFile(network), tmp_path / f"out.{suffix}")
        assert load_network(tmp_path / f"out.{suffix}").network == network
    listed = list(network.node_index)
    assert list(nx.read_graphml(tmp_path / "out.graphml")) == listed
    assert [node["name"] for node in yaml.safe_load((tmp_path / "out.yaml").read_bytes())["nodes"]] == listed


@seeded
@given(network=networks())
def test_round_trips_through_other_formats(write, network):
    expected = capacities(NetworkFile(network))
    rows = [(a, b, mbps) for (a, b), mbps in expected.items()]
    index = network.node_index
    texts = {
        "a.csv": csv_text(["source", "target", "capacity_mbps"], rows),
        "a.gml": "graph [\n"
        + "".join(f'node [ id {number} label "{html.escape(name)}" ]\n' for name, number in index.items())
        + "".join(f"edge [ source {index[a]} target {index[b]} capacity {mbps} ]\n" for a, b, mbps in rows)
        + "]",
        "a.json": json.dumps(
            {
                "nodes": [{"id": name} for name in index],
                "links": [{"source": a, "target": b, "bw": c} for a, b, c in rows],
            }
        ),
        "a.xml": "<network><networkStructure><nodes>"
        + "".join(f"<node id={quoteattr(name)}/>" for name in index)
        + "</nodes>"
        + "".join(
            f"<link><source>{escape(a)}</source><target>{escape(b)}</target>"
            f"<addModule><capacity>{mbps}</capacity></addModule></link>"
            for a, b, mbps in rows
        )
        + "</networkStructure></network>",
    }
    for name, text in texts.items():
        assert capacities(load_network(write(name, text))) == expected, name
    matrix = csv_text(["", *index], [[a, *(expected.get((a, b), 0) for b in index)] for a in index])
    for text in (matrix, csv_text(["src", "dst", "mbps"], rows)):
        assert {
            (d.src, d.dst): d.mbps for d in load_demands(write("d.csv", text), network).demands
        } == expected


@seeded
@given(network=networks(st.text("aã0-_.Ł", min_size=1, max_size=4)))
def test_round_trip_through_sndlib_native(write, network):
    expected = capacities(NetworkFile(network))
    nodes = "".join(f"{n.name} ( {n.lon or 0} {n.lat or 0} )\n" for n in network.nodes)
    links = "".join(f"L ( {a} {b} ) {mbps} 0 0 0 ( )\n" for (a, b), mbps in expected.items())
    demands = "".join(f"D ( {a} {b} ) 1 {mbps} UNLIMITED\n" for (a, b), mbps in expected.items())
    found = load_network(write("a.txt", f"NODES (\n{nodes})\nLINKS (\n{links})\nDEMANDS (\n{demands})"))
    assert capacities(found) == {(d.src, d.dst): d.mbps for d in found.demands} == expected
    assert [node.lat for node in found.network.nodes] == [node.lat or 0 for node in network.nodes]


MUTATED = {
    **SAMPLES,
    "scenario.yaml": "version: 1\nnetwork: {source: 'ring:3', capacity_mbps: [1, 2], key_links: [[n1, n2]]}\n"
    "events:\n- {at: 0, add: &a {id: x, src: n1, dst: n2, mbps: 1, match: {protocol: udp, dst_port: 5}}}\n"
    "- {at: 1, add: {<<: *a, id: y}}\n- {fail: [n1, n2]}\n- {at: 2, resize: {id: x, mbps: 2}}\n",
    "list.csv": "Title\nid;src;dst;mbps\nx;a;b;1,5\ny;b;c;2 Gbps\n",
    "matrix.csv": ",a,b,c\na,0,1,2\nb,3,0,4\nc,5,6,0\n",
}
PIECES = [
    *"[]{}()<>\"',;:#&*-\n\t\0 ",
    "",
    "-1",
    "1e999",
    "NaN",
    "null",
    "true",
    "[]",
    "{}",
    "9" * 5000,
    '"\\ud800"',
]


def mutate(text, rng):
    tokens = re.findall(r"[\w.]+|.", text, re.DOTALL)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(tokens) + 1)
        tokens[at : at + rng.choice((0, 1, 1, 1, 3, 30))] = [rng.choice(rng.choice((PIECES, tokens or [""])))]
    raw = bytearray("".join(tokens).encode())
    if raw and rng.random() < 0.1:
        raw[rng.randrange(len(raw))] = rng.randrange(256)
    return bytes(raw)


@pytest.mark.parametrize("name", MUTATED)
def test_a_damaged_file_is_read_or_refused_in_one_line(write, name):
    rng = random.Random(name)
    read = (lambda path: load_demands(path, None)) if name in ("list.csv", "matrix.csv") else load_scenario
    messages = []
    for _ in range(250):
        try:
            read(write(name, mutate(MUTATED[name], rng)))
        except InputError as error:
            messages.append(str(error))
    assert 0 < len(messages) < 250
    for message in messages:
        assert re.fullmatch(rf"{name}\b.{{1,400}}", message), message
