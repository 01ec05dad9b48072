"""The `.mn` files that MiniEdit, Mininet's editor, saves."""

from ipaddress import IPv4Interface
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from optimizer.files.document import Document
from optimizer.files.draft import Draft
from optimizer.files.messages import shown
from optimizer.files.topo import TopoBuilder
from optimizer.model.fields import Name

_OF_THE_EDITOR = ("hostname", "nodeNum", "switchType", "controllers", "sched")
"""Options that MiniEdit writes for every node."""


class _Item(BaseModel):
    model_config = ConfigDict(coerce_numbers_to_str=True, allow_inf_nan=False, str_strip_whitespace=True)
    opts: dict[str, Any] = Field(default_factory=dict)


class _Node(_Item):
    number: Annotated[int, Field(ge=0)]
    x: float | None = None
    y: float | None = None

    def name(self, letter: str) -> str:
        return str(self.opts.get("hostname") or "").strip() or f"{letter}{self.number}"

    @property
    def options(self) -> dict[str, Any]:
        return {key: value for key, value in self.opts.items() if key not in _OF_THE_EDITOR}


class _Link(_Item):
    src: Name
    dest: Name


def is_miniedit(document: Document) -> bool:
    keys = document.data.keys()
    return "nodes" not in keys and "switches" in keys and bool(keys & {"hosts", "links", "application"})


def read_miniedit(document: Document) -> Draft:
    builder = TopoBuilder(document.name, Path(document.name).stem)
    for index, node in _in_order(document, "switches"):
        name, place, kind = node.name("s"), f"{document.name}: switches[{index}]", node.opts.get("switchType")
        if kind == "legacyRouter":
            builder.leave_out(name, "the legacy router", place)
            continue
        if kind == "legacySwitch":
            builder.note("legacy switches become OpenFlow switches", name)
        builder.switch(name, node.options, place, node.x, None if node.y is None else -node.y)
    base = _ip_base(document)
    for index, node in _in_order(document, "hosts"):
        if node.number >= base.network.num_addresses and not node.opts.get("ip"):
            raise document.error(f"host number {node.number} has no address in {base}", "hosts", index)
        offset = node.number % base.network.num_addresses
        address = IPv4Interface((base.network.network_address + offset, base.network.prefixlen))
        builder.host(node.name("h"), node.options, f"{document.name}: hosts[{index}]", address)
    for index, link in enumerate(document.parse(list[_Link] | None, "links") or ()):
        builder.link(link.src, link.dest, link.opts, f"{document.name}: links[{index}]")
    for section, target in (("sflow", "sflowTarget"), ("netflow", "nflowTarget")):
        if document.get("application", section, target):
            builder.note("traffic sampling is not kept", section)
    if document.get("controllers"):
        builder.note("the lab starts a controller of its own", "the file's are not used")
    return builder.finish()


def _in_order(document: Document, key: str) -> list[tuple[int, _Node]]:
    """Nodes by their numbers, each with its index in the file, where MiniEdit keeps no order."""
    nodes = document.parse(list[_Node] | None, key) or []
    return sorted(enumerate(nodes), key=lambda entry: entry[1].number)


def _ip_base(document: Document) -> IPv4Interface:
    typed = str(document.get("application", "ipBase") or "10.0.0.0/8").strip()
    try:
        return IPv4Interface(typed if "/" in typed else f"{typed}/24")
    except ValueError:
        cause = f"expected a network such as 10.0.0.0/8, not {shown(typed)}"
        raise document.error(cause, "application", "ipBase") from None
