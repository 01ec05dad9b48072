import gzip

import pytest

from optimizer.errors import InputError
from optimizer.files import Document, limits, load_scenario, write_text
from tests.optimizer.files.samples import SAMPLES

DEEP = 100_000


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.yaml", "network: " + "[" * DEEP),
        ("a.json", "[" * DEEP),
        ("a.json", "[" * 70 + "]" * 70),
        ("a.gml", "graph [ " + "x [ " * DEEP),
        ("a.graphml", "<graphml>" + "<x>" * DEEP),
        ("a.yaml", "k0: &k0 []\n" + "".join(f"k{n + 1}: &k{n + 1} [*k{n}]\n" for n in range(100))),
    ],
    ids=range(6),
)
def test_nesting(refusal, name, content):
    assert "limit of 64 levels" in refusal(name, content)


def test_aliases_that_multiply_or_loop(refusal):
    levels = "".join(f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]\n" for n in range(30))
    assert "values from YAML aliases" in refusal("a.yaml", f"k0: &k0 [x]\n{levels}")
    assert "no finished anchor" in refusal("a.yaml", "network: &n [*n]")


def test_xml_entities_are_never_resolved(write, refusal):
    write("note.txt", "private")
    for entity in ('"text"', 'SYSTEM "note.txt"'):
        graph = '<graphml><graph><node id="a"><data key="label">&e;</data></node></graph></graphml>'
        assert "declares XML entities" in refusal(
            "a.graphml", f"<!DOCTYPE graphml [<!ENTITY e {entity}>]>{graph}"
        )


def test_size_counts_after_unpacking(refusal, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    for content in (b"#" * 1001, gzip.compress(b"#" * 100_000)):
        assert refusal("a.yaml", content) == "a.yaml: more than the limit of 1,000 bytes"


def test_request_size():
    with pytest.raises(InputError, match="limit of 1,048,576 bytes"):
        Document.from_json(b" " * limits.BODY_BYTES + b"{}")


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(("what", "count"), [("nodes", 3), ("links", 2)])
def test_nodes_and_links(write, refusal, monkeypatch, name, what, count):
    monkeypatch.setattr(limits, what.upper(), count)
    assert len(getattr(load_scenario(write(name, SAMPLES[name])).network, what)) == count
    monkeypatch.setattr(limits, what.upper(), count - 1)
    assert f"limit of {count - 1} {what}" in refusal(name, SAMPLES[name])


def test_events(refusal, monkeypatch):
    monkeypatch.setattr(limits, "EVENTS", 2)
    assert "limit of 2 events" in refusal("a.json", '{"network": "ring", "events": [{}, {}, {}]}')
    # The parser stops at the limit, and never sees the fault that follows.
    assert refusal("a.yaml", "events:\n- 1\n- 2\n- 3\n- [") == "a.yaml:4: more than the limit of 2 events"


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    (tmp_path / "folder").mkdir()
    for target in ("folder", "missing/a.yaml"):
        with pytest.raises(InputError, match="cannot be written"):
            write_text(tmp_path / target, "x")
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]
