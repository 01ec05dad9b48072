"""GraphML, as the Topology Zoo, networkx, Gephi and yEd write it, and as we do."""

import json
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from optimizer.errors import InputError
from optimizer.files.attributes import GraphBuilder
from optimizer.files.draft import Draft, validated
from optimizer.files.markup import Element
from optimizer.files.own import Failures, network_to_data
from optimizer.files.text import Text
from optimizer.files.tree import parse_json
from optimizer.model import Network

_TYPES = {str: "string", int: "long", float: "double"}


def read_graphml(root: Element, source: str) -> Draft:
    graph = root.one("graph")
    if hyperedge := graph.first("hyperedge"):
        raise InputError(f"{hyperedge.place}: a <hyperedge> joins many nodes; draw it as a node with links")
    keys = _Keys(root)
    about = keys.of(graph)
    edges = list(graph.all("edge"))
    by_default = "true" if graph.attributes.get("edgedefault") == "directed" else "false"
    directed = {edge.attributes.get("directed", by_default) == "true" for edge in edges}
    draft = Draft(
        source,
        about.get("name") or Path(source).stem,
        directed=directed.pop() if len(directed) == 1 else None,
    )
    stated = {
        key: parse_json(Text(about[key], f"{source}: {key}")) for key in Failures.model_fields if key in about
    }
    validated(Failures, graph.place, **stated).apply_to(draft)
    builder = GraphBuilder(draft)
    for node in graph.all("node"):
        builder.node(node.attribute("id"), keys.of(node), node.place)
    for edge in edges:
        builder.link(edge.attribute("source"), edge.attribute("target"), keys.of(edge), edge.place)
    return builder.finish()


def graphml_text(network: Network) -> str:
    """GraphML that reads back equal. Values that are lists or mappings are written as JSON."""
    data = network_to_data(network)
    root = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    graph = ElementTree.Element("graph", edgedefault="undirected")
    declared: set[str] = set()

    def describe(element: ElementTree.Element, values: dict[str, Any]) -> None:
        for name, value in values.items():
            value = json.dumps(value) if isinstance(value, list | dict) else value
            if (key := f"{element.tag}_{name}") not in declared:
                declared.add(key)
                about = {"id": key, "for": element.tag, "attr.name": name, "attr.type": _TYPES[type(value)]}
                ElementTree.SubElement(root, "key", about)
            ElementTree.SubElement(element, "data", key=key).text = str(value)

    nodes, links = data.pop("nodes"), data.pop("links")
    describe(graph, data)
    for node in nodes:
        name = node.pop("name")
        describe(ElementTree.SubElement(graph, "node", id=name), {"label": name, **node})
    for link in links:
        describe(ElementTree.SubElement(graph, "edge", source=link.pop("a"), target=link.pop("b")), link)
    root.append(graph)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'


class _Keys:
    """The declared attributes: their names by id, and their defaults."""

    def __init__(self, root: Element) -> None:
        self.names: dict[str, str] = {}
        self.defaults: dict[str, dict[str, str]] = {}
        for key in root.all("key"):
            name = self.names[key.attribute("id")] = key.attributes.get("attr.name") or key.attribute("id")
            if default := key.first("default"):
                self.defaults.setdefault(key.attributes.get("for", "all"), {})[name] = default.text

    def of(self, element: Element) -> dict[str, str]:
        values: dict[str, str] = {}
        drawn: dict[str, str] = {}
        for data in element.children:
            if data.tag != "data":
                continue
            name = self.names.get(data.attribute("key"), data.attribute("key"))
            if name in values:
                raise InputError(f"{data.place}: key {name[:80]!r} is repeated")
            values[name] = data.text
            if label := data.first("NodeLabel"):  # yEd keeps what it shows in markup of its own.
                drawn["label"] = label.text
            if box := data.first("Geometry"):
                drawn.update({axis: box.attributes.get(axis, "") for axis in "xy"})
        return {**self.defaults.get("all", {}), **self.defaults.get(element.tag, {}), **drawn, **values}
