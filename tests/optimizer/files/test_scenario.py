import sys
from types import SimpleNamespace

import pytest
from pydantic import ValidationError

from optimizer.errors import InputError
from optimizer.files import Document, explain, load_network, load_scenario, read_document
from optimizer.model import Service
from tests.optimizer.files.samples import SAMPLES

SCENARIO = """\
version: 1
network:
  nodes: [{name: Oslo}, {name: Bonn, cores: 16}, {name: Rome}]
  links:
    - {a: Oslo, b: Bonn, capacity_mbps: 20, delay_ms: 1}
    - {a: Bonn, b: Rome, capacity_mbps: 20}
events:
  - {at: 5, remove: video}
  - {at: 2, fail: [Oslo, Bonn]}
  - at: 2
    add:
      id: video
      src: Oslo
      dst: Rome
      mbps: 8
  - {at: 3, resize: {id: video, mbps: 9}}
"""


def test_events_are_sorted_and_equal_times_keep_their_order(write):
    scenario = load_scenario(write("s.yaml", SCENARIO))
    assert [event.action for event in scenario.events] == ["fail", "add", "resize", "remove"]
    assert scenario.warnings == []


@pytest.mark.parametrize(
    "name", ["NO", "10", "010", "1e3", "1.10", "0x1F", "on", "12:30", "2024-01-02", "Nan"]
)
def test_names_stay_as_typed(write, name):
    scenario = load_scenario(write("s.yaml", SCENARIO.replace("Oslo", name).replace("video", name)))
    assert scenario.network.nodes[0].name == scenario.events[1].add.src == scenario.events[3].remove == name


@pytest.mark.parametrize("rate", ["1e3", "1000.0", "01000", "1 Gbps", "'1000'", "1E+3"])
def test_rates_as_typed(write, rate):
    assert (
        load_scenario(write("s.yaml", SCENARIO.replace("mbps: 8", f"mbps: {rate}"))).events[1].add.mbps
        == 1000
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mbps: 8", "mpbs: 8", "15: events[2].add.mpbs: unknown key 'mpbs'; did you mean 'mbps'?"),
        ("mbps: 8", "mbps: -8", "15: events[2].add.mbps: must be greater than or equal to 0, not -8"),
        ("mbps: 8", "mbps: .nan", "15: events[2].add.mbps: expected a number"),
        ("mbps: 8", "mbps: NaN", "15: events[2].add.mbps: "),
        (
            "mbps: 8",
            "mbps: 8,5",
            "15: events[2].add.mbps: expected a number, not '8,5'; write a decimal point",
        ),
        ("mbps: 9", "mbps: 9,5", "16: events[3].resize: a comma cuts a number"),
        ("mbps: 9", "mbps: 0", "16: events[3].resize: mbps must be given"),
        ("mbps: 8", "mbps: 8\n      mbps: 9", "16: key 'mbps' is repeated"),
        (
            "mbps: 8",
            "mbps: 8\n      guarantee: basik",
            "16: events[2].add.guarantee: unknown value 'basik'; did",
        ),
        ("      mbps: 8", "\tmbps: 8", "15: not valid YAML: a tab"),
        ("dst: Rome", "dst: Rom", "14: events[2].add.dst: unknown node 'Rom'; did you mean 'Rome'?"),
        ("      src: Oslo\n", "", "11: events[2].add: key 'src' is missing"),
        ("id: video\n", "id: true\n", "12: events[2].add.id: expected text, not true; put it in quotes"),
        ("[Oslo, Bonn]", "[Oslo, Rome]", "9: events[1].fail: there is no link between 'Oslo' and 'Rome'"),
        ("[Oslo, Bonn]", "Olso", "9: events[1].fail: unknown node 'Olso'; did you mean 'Oslo'?"),
        (
            "mbps: 8",
            "mbps: 8\n      protect: switches",
            "11: events[2].add: protect needs guarantee: survivable",
        ),
        (
            "remove: video",
            "remove: vidoe",
            "8: events[0].remove: unknown service 'vidoe'; did you mean 'video'?",
        ),
        ("at: 5", "at: 1", "8: events[0].remove: service 'video' is added only later"),
        ("at: 3", "at: 6", "16: events[3].resize: service 'video' has been removed by then"),
        (
            "remove: video",
            "add: {id: video, src: Oslo, dst: Bonn, mbps: 1}",
            "8: events[0].add.id: service 'vi",
        ),
        ("events:", "event:", "7: event: unknown key 'event'; did you mean 'events'?"),
        ("version: 1", "version: 2", "1: version: this release reads version 1, not 2"),
        ("version: 1", "policy: mfcp", "1: policy: unknown policy 'mfcp'; did you mean"),
        ("version: 1", "chains: {functions: {FW: {coers: 1}}}", "1: chains.functions.FW.coers: unknown key"),
        ("version: 1", "lab: 3", "1: lab: expected a mapping"),
        ("version: 1", "lab: !!python/object:os.system {}", "1: the YAML tag"),
        ("version: 1", "demands: network", "1: demands: the network lists no demands"),
        ("b: Rome", "b: Roma", "6: network.links[1].b: unknown node 'Roma'; did you mean 'Rome'?"),
        ("{name: Rome}", "{name: Oslo}", "3: network.nodes[2]: node 'Oslo' is listed twice"),
        ("cores: 16", "lon: 16", "3: network.nodes[1]: give both lon and lat"),
        ("  links:", "  key_links: [[Oslo, Rome]]\n  links:", "4: network.key_links[0]: there is no link"),
    ],
)
def test_a_mistake_gets_its_line_place_and_cause(refusal, old, new, message):
    assert old in SCENARIO
    assert refusal("s.yaml", SCENARIO.replace(old, new)).startswith(f"s.yaml:{message}")


def test_json_has_lines_too(refusal):
    text = '{\n\t"network": "ring:3",\n\t"events": [\n\t\t{"at": 1, "fail": ["n1", "x"]}\n\t]\n}'
    assert refusal("s.json", text).startswith("s.json:4: events[0].fail: unknown node 'x'")
    assert refusal("s.json", text.replace('"at"', '"fail"')) == "s.json:4: key 'fail' is repeated"
    assert refusal("s.json", text.replace("]}", "]},")).startswith("s.json:")


def test_paths_count_from_the_scenario(write):
    write("nets/net.gml", SAMPLES["net.gml"])
    network = (
        "{source: ../nets/net.gml, cores: 4, key_links: [[010, NO]], fail_together: [[[NO, São Paulo]]]}"
    )
    write("runs/s.yaml", f"network: {network}")
    found = load_scenario("runs/s.yaml").network
    assert found == load_network("runs/s.yaml").network
    assert found.failures == (frozenset([("010", "NO")]), frozenset([("NO", "São Paulo")]))
    assert load_scenario(write("runs/s.yaml", r"network: ..\nets\net.gml")).network.links == found.links


def test_faults_in_the_source(write, refusal):
    write("net.csv", "a,b,mbps\nx,y,fast")
    assert refusal("s.yaml", "network: net.csv").startswith("s.yaml:1: network: net.csv:2: capacity_mbps: ")
    assert refusal("s.yaml", "network: nets.csv").endswith("no such file; did you mean 'net.csv'?")
    assert "names itself" in refusal("s.yaml", "network: s.yaml")
    assert "did you mean 'capacity_mbps'?" in refusal("s.yaml", "network: {source: ring, capacity: 5}")
    assert "network.capacity_mbps[1]: " in refusal(
        "s.yaml", "network: {source: ring, capacity_mbps: [1, -2]}"
    )


def test_a_network_is_a_scenario_without_events(write):
    for source in ("sndlib/polska", write("net.txt", SAMPLES["net.txt"])):
        scenario = load_scenario(source)
        assert scenario.events == ()
        assert scenario.demands == load_network(source).demands != ()


def test_demands_become_events(write):
    write("d.csv", "id,src,dst,mbps\nx,n1,n2,30\ntiny,n1,n3,0.001\ny,n2,n3,10")
    section = "{source: d.csv, scale: 0.1, guarantee: survivable, at: 1, every_s: 2}"
    scenario = load_scenario(
        write("s.yaml", f"network: ring:3\ndemands: {section}\nevents: [{{at: 2, remove: x}}]")
    )
    assert [(event.at, event.action) for event in scenario.events] == [(1, "add"), (2, "remove"), (3, "add")]
    assert scenario.events[0].add == Service(id="x", src="n1", dst="n2", mbps=3, guarantee="survivable")
    assert [demand.mbps for demand in scenario.demands] == [3, 1]
    assert any(line.startswith("1 demand below") for line in scenario.warnings)
    assert len(load_scenario(write("s.yaml", "network: sndlib/polska\ndemands: network")).events) == 66


def test_an_unknown_function_is_warned_of(write):
    text = SCENARIO.replace("mbps: 8", "mbps: 8\n      kind: chain\n      functions: [NATT]")
    (warning,) = load_scenario(write("s.yaml", text)).warnings
    assert warning.endswith("did you mean 'NAT'?")


def test_sections_are_read_when_present_or_asked_for(write, monkeypatch):
    reader = SimpleNamespace(read_section=lambda scenario: scenario.document.parse(dict[str, int], "slices"))
    monkeypatch.setitem(sys.modules, "optimizer.slices.section", reader)
    assert load_scenario(write("s.yaml", "network: ring\nslices: {n: 1}")).sections == {"slices": {"n": 1}}
    without = load_scenario("ring")
    assert without.sections == {}
    assert without.section("slices") == {}


def test_anchors_and_merges(write):
    data = read_document(write("a.yaml", "base: &b {x: 1, y: 2}\nmore: {y: 3, <<: *b}\nsame: *b")).data
    assert (data["more"], data["same"]) == ({"x": 1, "y": 3}, {"x": 1, "y": 2})


def test_request_bodies():
    body = b'{"id": 1e3, "src": "a", "dst": "b", "mbps": 1e3}'
    assert Document.from_json(body).parse(Service) == Service(id="1e3", src="a", dst="b", mbps=1000)
    for bad, cause in ((b'{"id": 1, "id": 2}', "repeated"), (b'{"mbps": NaN}', "NaN"), (b"\xff", "utf-8")):
        with pytest.raises(InputError, match=cause):
            Document.from_json(bad)


def test_explain_finds_the_arm_of_a_union_that_was_meant():
    with pytest.raises(
        InputError, match=r"^\[0\].match.dst_prot: unknown key 'dst_prot'; did you mean 'dst_port'"
    ):
        Document([{"id": "x", "match": {"dst_prot": 1}, "src": "a", "dst": "b"}]).parse(list[int | Service])
    with pytest.raises(ValidationError) as caught:
        Service(id="x", src="a", dst="a", mbps=1)
    assert explain(caught.value, Service) == "src and dst are both 'a'"
