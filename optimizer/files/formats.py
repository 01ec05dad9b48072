"""Which reader a file goes to. The content decides, so a wrong or upper-case extension does no harm."""

import re
from collections.abc import Callable
from typing import Literal

from optimizer.errors import InputError
from optimizer.files.document import Document
from optimizer.files.draft import Draft
from optimizer.files.edgelist import read_edge_list
from optimizer.files.gml import read_gml
from optimizer.files.gnpy import is_gnpy, read_gnpy
from optimizer.files.graphml import read_graphml
from optimizer.files.markup import parse_xml
from optimizer.files.miniedit import is_miniedit, read_miniedit
from optimizer.files.nodelink import is_node_link, read_node_link
from optimizer.files.own import read_own
from optimizer.files.sndlib import read_native, read_sndlib_xml
from optimizer.files.text import Text

Syntax = Literal["document", "xml", "sndlib", "gml", "table"]

DOCUMENT_FORMATS: list[tuple[Callable[[Document], bool], Callable[[Document], Draft]]] = [
    (is_miniedit, read_miniedit),
    (is_node_link, read_node_link),
    (is_gnpy, read_gnpy),
]
"""Networks in a JSON or YAML mapping, as (recognise, read). One that none recognises is in our own format."""


def syntax_of(text: Text) -> Syntax:
    start = text.content.lstrip()[:100_000]
    name = text.name.lower().removesuffix(".gz")
    if not start:
        raise InputError(f"{text.name}: the file is empty")
    if re.search(r"^(from mininet\S* import|import mininet)\b", start, re.MULTILINE):
        raise InputError(
            f"{text.name}: this is a Mininet program; `lab` and `topology` run it only after --custom"
        )
    if re.match(r"<[?!]|<[\w:]+[\s>]", start) and not (name.endswith(".csv") and "</" not in start):
        return "xml"
    if start.startswith("?SNDlib") or re.search(r"^[ \t]{0,80}NODES[ \t]*\([ \t]*$", start, re.MULTILINE):
        return "sndlib"
    if re.search(r'(?:^|")[ \t]{0,80}graph\s*\[', start, re.MULTILINE) and not name.endswith(".json"):
        return "gml"
    keyed = re.search(r"^(network|nodes|links|version):(\s|$)", start, re.MULTILINE)
    if name.endswith((".yaml", ".yml", ".json", ".mn")) or start.startswith("{") or keyed:
        return "document"
    if name.endswith((".graphml", ".xml")):
        return "xml"
    return "gml" if name.endswith(".gml") else "table"


def read_any(text: Text) -> Draft | Document:
    """The network in a file, or else the YAML or JSON document that it is: a scenario, for one."""
    syntax = syntax_of(text)
    if syntax == "document":
        document = Document.from_text(text)
        if not isinstance(document.data, dict) or "network" in document.data:
            return document
        read = next((read for known, read in DOCUMENT_FORMATS if known(document)), None)
        if read is None and not {"nodes", "links"} & document.data.keys():
            return document
        draft = (read or read_own)(document)
    else:
        draft = {"xml": _read_xml, "sndlib": read_native, "gml": read_gml, "table": read_edge_list}[syntax](
            text
        )
    draft.warnings = list(dict.fromkeys([*text.warnings, *draft.warnings]))
    return draft


def _read_xml(text: Text) -> Draft:
    root = parse_xml(text)
    if root.tag == "graphml":
        return read_graphml(root, text.name)
    if root.tag == "network":
        return read_sndlib_xml(root, text.name)
    page = "; this is a web page: download the raw file" if root.tag == "html" else ""
    raise InputError(f"{root.place}: expected <graphml> or SNDlib's <network>, not <{root.tag[:80]}>{page}")
