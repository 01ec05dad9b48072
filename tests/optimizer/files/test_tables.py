import csv
import io

import pytest

from optimizer.files import load_demands, load_network
from optimizer.files.table import csv_text, read_table
from tests.helpers import network_of
from tests.optimizer.files.samples import capacities, warned


@pytest.mark.parametrize(
    "content",
    [
        "a,b,capacity_mbps\na,b,1000\nb,c,2.5",
        "Links of 2024, with speeds\n\n,,\nFrom;To;Capacity (Mbit/s)\na;b;1.000,0\n;;\nb;c;2,5\n\n",
        "sep=;\nNode A;Node B;Speed\na;b;1 Gbps\nb;c;2,5 Mbit/s",
        'Source,Target,Bandwidth [Gbps]\n"a","b","1"\nb , c , "0,0025"',
        'src,dst,capacity\na,b,"1,000"\nb,c,2.5',
        "capacity_kbps\ttarget\tsource\tnote\n1e6\tb\ta\tnew, fast\n2500\tc\tb",
        "# source,target,mbps\n,source,target,mbps,,\n,a,b,1 000,,\n,source,target,mbps\n,b,c,2.5,,",
        "# source target\nsource  target  capacityMbps\na  b  1000\n#a c 5\nb  c  2.5",
        "a,b,1G\nb,c,2.5M",
        "a b 1000\nb c 2.5",
    ],
)
def test_an_edge_list_as_people_write_it(write, content):
    assert capacities(load_network(write("a.csv", content))) == {("a", "b"): 1000, ("b", "c"): 2.5}


def test_nothing_in_a_table_is_skipped_in_silence(write):
    found = load_network(write("a.csv", "x,y,1\nsource,target,cost\nOslo,b,1\n#b,c,1\noslo,b,1"))
    assert warned(found, "1 column not used", "'cost'")
    assert warned(found, "1 row starting with #", "line 4")
    assert warned(found, "1 full row above the header")
    assert warned(found, "'Oslo' and 'oslo'")
    assert warned(load_network(write("a.csv", "1,2,3\n2,3,1\n3,1,2")), "no header row")
    assert list(capacities(load_network(write("a.csv", "a,b\na,b\nb,c")))) == [("a", "b"), ("b", "c")]


def test_units_of_delay_and_length(write):
    found = load_network(write("a.csv", "a,b,latency (us),Distance [m]\nx,y,1500,\ny,z,,4e5\nz,x,2 ms,1 km"))
    assert [(link.delay_ms, link.length_km) for link in found.network.links] == [
        (1.5, None),
        (2, 400),
        (2, 1),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b;mbps\nx;y;1.000", "a.csv:2: capacity_mbps: '1.000' is ambiguous"),
        ('a,b,mbps\nx,y,"1,250"', "a.csv:2: capacity_mbps: '1,250' is ambiguous"),
        ("a,b,mbps\nx,y,2,5", "a.csv:2: 4 cells, for 3 columns"),
        ("a,b,mbps\nx,y,-5", "a.csv:2: capacity_mbps: cannot be negative"),
        ("a,b,mbps\nx,y,NaN", "a.csv:2: capacity_mbps: expected a number, not 'NaN'"),
        ("a,b,mbps\nx,y,1e999", "a finite number"),
        ("a,b,mbps\nx,y,0", "a.csv:2: a capacity must be above 0"),
        ("a,b,mbps\nx,y,5 MB/s", "bytes per second"),
        ("a,b,capacity (furlongs)\nx,y,5", "not a known unit of rate"),
        ("a,b,mbps\n\nx,,5", "a.csv:3: b: the cell is empty"),
        ('a,b,mbps\n"x,y,5\ny,z,5\n', "a.csv:2: a quote is never closed"),
        ("a,b,capacty\nx,y,5", "a.csv:1: unknown column 'capacty'; did you mean 'capacity_mbps'?"),
        (
            "sorce,target\nx,y\ny,z",
            "a.csv:1: the header has no column 'a'; did you mean 'source' for 'sorce'?",
        ),
        ("a,b,speed,capacity\nx,y,5,6", "a.csv:1: two columns give capacity_mbps"),
        ("a,b\nb,c\nc,a", "a.csv:1: this row could be the header or a link"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0", "this is a matrix"),
    ],
)
def test_a_bad_or_ambiguous_table_is_refused(refusal, content, message):
    assert message in refusal("a.csv", content)


@pytest.mark.parametrize("network", [network_of("a-b b-c"), None])
@pytest.mark.parametrize(
    "content",
    [
        "src,dst,mbps\na,b,1000\nc,a,2.5\nb,b,4\nb,c,0",
        "Demand (Gbps);From;To\n1;a;b\n0,0025;c;a",
        ",a,b,c\na,0,1000,0\nb,0,0,0\nc,2.5,0,0",
        "demand,a,b,c\na,-,1 Gbps,\nb,,7,\nc,2.5,,-",
        "Busy hour\n\nGbps;c;b;a\na;0;1;0\nb;0;0;0\n;;;\nc;0;0;0,0025",
        '"a" "b" "c"\n"a" 0 1000 0\n"b" 0 0 0\n"c" 2.5 0 0',
        ",,a,b,c\n,a,0,1000,0\n,b,0,0,0\n,c,2.5,0,0",
    ],
)
def test_demand_lists_and_matrices(write, content, network):
    demands = load_demands(write("d.csv", content), network).demands
    assert [tuple(dict(demand).values()) for demand in demands] == [
        ("a-b", "a", "b", 1000),
        ("c-a", "c", "a", 2.5),
    ]


def test_numbered_nodes_tell_a_list_from_a_matrix(write):
    network = network_of("1-2 2-3")
    for content in ("src,dst,mbps\n1,2,3\n2,3,1\n3,1,2", ",1,2,3\n1,0,3,0\n2,0,0,1\n3,2,0,0"):
        demands = load_demands(write("d.csv", content), network).demands
        assert [(demand.id, demand.mbps) for demand in demands] == [("1-2", 3), ("2-3", 1), ("3-1", 2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("src,dst,mbps\nOslo,Bonm,1", "d.csv:2: unknown node 'Bonm'; did you mean 'Bonn'?"),
        (",Oslo,Bonm,Rome\nOslo,0,1,1", "d.csv:1: unknown node 'Bonm'; did you mean 'Bonn'?"),
        (",Oslo,Bonn\nOslo,0,1\nOslo,0,1", "d.csv:3: node 'Oslo' is repeated"),
        (",Oslo,Bonn\nOslo,0,-1\nBonn,1,0", "d.csv:2: column 'Bonn': cannot be negative"),
        ("0,1\n1,0", "found no header row"),
    ],
)
def test_bad_demands(refusal, content, message):
    assert message in refusal(
        "d.csv", content, lambda name: load_demands(name, network_of("Oslo-Bonn Bonn-Rome"))
    )


def test_written_names_stay_text(write):
    names = ["=1+1", "+x", "-x", "@x", "'=x", "x;=1+1", "#1", 'a,"b"', "O'Hare", "São Paulo"]
    text = csv_text(["name", "gain"], [[name, -1.5] for name in names])
    for separator in ",;":
        first = [row[0] for row in csv.reader(io.StringIO(text), delimiter=separator)]
        assert not any(cell.startswith(tuple("=+-@")) for cell in first)
    rows = read_table(write("out.csv", text), {"name": (), "gain": ()}).rows
    assert [(row.text("name"), row.number("gain", signed=True)) for row in rows] == [
        (name, -1.5) for name in names
    ]
