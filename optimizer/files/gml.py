"""GML. networkx's own reader refuses most of the Topology Zoo, for repeated labels and parallel links."""

import html
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from optimizer.errors import InputError
from optimizer.files import limits
from optimizer.files.attributes import GraphBuilder
from optimizer.files.draft import Draft
from optimizer.files.messages import shown
from optimizer.files.text import Text

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")


@dataclass(slots=True)
class _Block:
    """What stands between brackets. A key may come many times."""

    place: str
    values: dict[str, list[Any]] = field(default_factory=dict)

    def blocks(self, key: str) -> list["_Block"]:
        found = self.values.get(key, [])
        if not all(isinstance(value, _Block) for value in found):
            raise InputError(f"{self.place}: {key} must be followed by [")
        return found

    def take(self, key: str) -> str:
        found = self.values.pop(key, [])
        if len(found) != 1 or isinstance(found[0], _Block):
            raise InputError(f"{self.place}: key {key!r} is {'repeated' if found[1:] else 'missing'}")
        return found[0]

    def attributes(self) -> dict[str, Any]:
        plain = {
            key: [value for value in found if isinstance(value, str)] for key, found in self.values.items()
        }
        return {key: found if found[1:] else found[0] for key, found in plain.items() if found}


def read_gml(text: Text) -> Draft:
    graphs = _parse(text).blocks("graph")
    if len(graphs) != 1:
        raise InputError(f"{text.name}: expected one graph, and found {len(graphs)}")
    graph = graphs[0]
    about = graph.attributes()
    directed = True if about.get("directed") == "1" else False if about.get("multigraph") == "1" else None
    builder = GraphBuilder(Draft(text.name, Path(text.name).stem, directed=directed))
    for node in graph.blocks("node"):
        drawn = next((block.attributes() for block in node.blocks("graphics")), {})
        builder.node(
            node.take("id"), {"x": drawn.get("x"), "y": drawn.get("y"), **node.attributes()}, node.place
        )
    for edge in graph.blocks("edge"):
        builder.link(edge.take("source"), edge.take("target"), edge.attributes(), edge.place)
    return builder.finish()


def _parse(text: Text) -> _Block:
    opened = [_Block(text.name)]
    key = None
    line, counted_to = 1, 0
    for count, found in enumerate(_TOKEN.finditer(text.content)):
        token = found[0]
        line += text.content.count("\n", counted_to, found.start())
        counted_to = found.start()
        limits.check_count(count // 2, limits.ELEMENTS, "elements", text.name)
        if token.startswith("#"):
            continue
        if key is None:
            if token == "]" and len(opened) > 1:
                opened.pop()
            elif _KEY.fullmatch(token):
                key = token
            else:
                raise InputError(f"{text.name}:{line}: not valid GML: expected a key, not {shown(token)}")
            continue
        values = opened[-1].values.setdefault(key, [])
        if token == "[":
            opened.append(_Block(f"{text.name}:{line}"))
            limits.check_count(len(opened), limits.NESTING, "levels of nesting", opened[-1].place)
            values.append(opened[-1])
            limits.check_listed(key, len(values), opened[-1].place)
        elif token == "]":
            raise InputError(f"{text.name}:{line}: not valid GML: {shown(key)} has no value")
        elif not token.startswith('"'):
            values.append(token)
        elif len(token) > 1 and token.endswith('"'):
            values.append(re.sub(r"&#?\w{1,32};", lambda entity: html.unescape(entity[0]), token[1:-1]))
        else:
            raise InputError(f"{text.name}:{line}: not valid GML: a quote is never closed")
        key = None
    if len(opened) > 1:
        raise InputError(f"{opened[-1].place}: not valid GML: the file ends before this [ is closed")
    if key is not None:
        raise InputError(f"{text.name}:{line}: not valid GML: {shown(key)} has no value")
    return opened[0]
