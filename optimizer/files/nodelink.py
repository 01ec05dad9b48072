"""networkx's node-link JSON, with its links under `links` or `edges`."""

from pathlib import Path
from typing import Any

from optimizer.files.attributes import GraphBuilder
from optimizer.files.document import Document
from optimizer.files.draft import Draft, DraftDemand, validated
from optimizer.files.tree import Key
from optimizer.model.fields import Mbps, Record


class _Traffic(Record):
    demands: dict[str, dict[str, Mbps]]


def is_node_link(document: Document) -> bool:
    keys = document.data.keys()
    by_id = document.get("nodes", 0, "id") is not None and document.get("links", 0, "a") is None
    by_source = document.get("links", 0, "source") is not None
    return "nodes" in keys and (by_id or by_source or "multigraph" in keys or "edges" in keys)


def read_node_link(document: Document) -> Draft:
    if "links" in document.data and "edges" in document.data:
        raise document.error("give links or edges, not both", "edges")
    listed = "links" if "links" in document.data else "edges"
    if listed not in document.data:
        raise document.error("key 'links' (or 'edges') is missing")
    draft = Draft(document.name, Path(document.name).stem, directed=document.parse(bool | None, "directed"))
    builder = GraphBuilder(draft)
    for index, node in enumerate(document.parse(list[dict[str, Any]], "nodes")):
        # D3 and old networkx refer to nodes by position, and give them no id.
        node_id = _take(node, "id", document, "nodes", index) if "id" in node else str(index)
        builder.node(node_id, node, f"{document.name}: nodes[{index}]")
    for index, link in enumerate(document.parse(list[dict[str, Any]], listed)):
        a, b = (_take(link, end, document, listed, index) for end in ("source", "target"))
        builder.link(a, b, link, f"{document.name}: {listed}[{index}]")
    if isinstance(matrix := document.get("graph", "demands"), dict):  # As topohub writes them.
        place = f"{document.name}: graph"
        for src, row in validated(_Traffic, place, demands=matrix).demands.items():
            draft.demands += [
                DraftDemand(None, src, dst, mbps, f"{place}.demands") for dst, mbps in row.items()
            ]
    return builder.finish()


def _take(item: dict[str, Any], key: str, document: Document, *keys: Key) -> str:
    """An id as text. That of a grid's node is a list, such as [0, 1]."""
    value = item.pop(key, None)
    if value is None or isinstance(value, dict):
        raise document.error(f"key {key!r} is missing, or is not a name", *keys)
    return "-".join(map(str, value)) if isinstance(value, list) else str(value)
