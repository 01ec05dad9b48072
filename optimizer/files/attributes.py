"""What the attributes of nodes and links mean, in GraphML, GML and node-link JSON alike."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from optimizer.errors import InputError
from optimizer.files.draft import Draft, DraftLink, DraftNode
from optimizer.files.messages import counted, shown, some
from optimizer.files.quantities import heading, quantity
from optimizer.files.table import BLANKS
from optimizer.files.text import Text
from optimizer.files.tree import parse_json

LINK_VALUES = {
    "capacity_mbps": ("bandwidth", "bw", "speed", "cap", "linkcapacity", "linkspeed", "rate", "mbps"),
    "delay_ms": ("latency",),
    "length_km": ("dist", "distance"),
    "migration_cost": (),
}
_NODE_VALUES = {
    "label": ("name",),
    "lon": ("longitude", "lng", "long"),
    "lat": ("latitude",),
    **dict.fromkeys(("x", "y", "pos", "cores", "dpid", "resources", "hyperedge"), ()),
}
_BITS_NOT_MBITS = 1e7
"""As Mbit/s this is more than any link carries, so a bare number this large may well be in bit/s."""


def check_capacity(draft: Draft, mbps: float | None, typed: str, unit: str | None, place: str) -> None:
    """Refuse a capacity that cannot be right, and say once that one without a unit counts as Mbit/s."""
    if mbps == 0:
        raise InputError(f"{place}: a capacity must be above 0; leave it out to get the default")
    if mbps is None or unit or typed.strip()[-1].isalpha():
        return
    if mbps >= _BITS_NOT_MBITS:
        raise InputError(f"{place}: capacity {typed} has no unit; call it capacity_bps or capacity_mbps")
    draft.capacity_warnings["capacities have no unit: read as Mbit/s"] = None


class GraphBuilder:
    """Collects nodes and links, each given with its attributes, into a draft."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self._unused: dict[str, None] = {}
        self._drawn: dict[int, tuple[float | None, float | None]] = {}
        self._from_pos = False
        self._junctions = 0

    def node(self, node_id: str, attributes: Mapping[str, Any], place: str) -> None:
        found = self._pick(attributes, "node")

        def number(name: str) -> float | None:
            return _number(*found[name], name, place, signed=True) if name in found else None

        label = found.get("label", ("", None))[1]
        if isinstance(label, list | dict):
            raise InputError(f"{place}: a node has one label, not {shown(label)}")
        node = DraftNode(node_id, place, None if label is None else str(label), number("lon"), number("lat"))
        if node.x is None and "pos" in found:
            node.x, node.y = _pair(found["pos"][1], place)
            self._from_pos = True
        self._drawn[len(self.draft.nodes)] = (number("x"), number("y"))
        node.more = {name: found[name][1] for name in ("cores", "dpid", "resources") if name in found}
        if isinstance(node.more.get("resources"), str):
            node.more["resources"] = parse_json(Text(node.more["resources"], f"{place}: resources"))
        self._junctions += str(found.get("hyperedge", ("", 0))[1]) == "1"
        self.draft.add_node(node)

    def link(self, a: str, b: str, attributes: Mapping[str, Any], place: str) -> None:
        attributes = dict(attributes)
        # The Topology Zoo gives a speed twice: in bit/s, and as a number and a prefix.
        prefix = attributes.pop("LinkSpeedUnits", None)
        if "LinkSpeedRaw" in attributes:
            attributes.pop("LinkSpeed", None)
        elif prefix and "LinkSpeed" in attributes:
            attributes["LinkSpeed"] = f"{attributes['LinkSpeed']} {prefix}"
        found = self._pick(attributes, "link")
        values = {name: _number(key, value, name, place) for name, (key, value) in found.items()}
        if "capacity_mbps" in found:
            key, typed = found["capacity_mbps"]
            check_capacity(self.draft, values["capacity_mbps"], str(typed), heading(key).unit, place)
        self.draft.add_link(DraftLink(a, b, place, **values))

    def finish(self) -> Draft:
        draft = self.draft
        points = [(node.x, node.y) for node in draft.nodes if node.x is not None and node.y is not None]
        if not points:
            for index, (x, y) in self._drawn.items():
                draft.nodes[index].x, draft.nodes[index].y = x, y
            draft.geographic = False
        elif self._from_pos:  # networkx's layouts fill the square from -1 to 1.
            draft.geographic = None if any(max(abs(x), abs(y)) > 1.001 for x, y in points) else False
            if draft.geographic is None and all(abs(x) <= 180 and abs(y) <= 90 for x, y in points):
                draft.warn("pos is read as longitude and latitude")
        if self._junctions:
            draft.warn(
                f"{counted(self._junctions, 'hyperedge node')} (a junction on the map): kept as switches"
            )
        if self._unused:
            draft.warn(f"{counted(len(self._unused), 'attribute')} not used: {some(list(self._unused))}")
        return draft

    def _pick(self, attributes: Mapping[str, Any], what: str) -> dict[str, tuple[str, Any]]:
        """For each value that we know, the attribute that gives it. Our own spelling wins over others."""
        found: dict[str, tuple[str, Any]] = {}
        for key, value in attributes.items():
            name = _meanings(what).get(heading(key).stem)
            if value is None or value == "" or key in ("id", "key"):
                continue
            if name is None or (name in found and key != name):
                self._unused[shown(key)] = None
                continue
            if name in found:
                self._unused[shown(found[name][0])] = None
            found[name] = (key, value)
        return found


@cache
def _meanings(what: str) -> dict[str, str]:
    known: Mapping[str, Sequence[str]] = LINK_VALUES if what == "link" else _NODE_VALUES
    return {heading(spelling).stem: name for name, others in known.items() for spelling in (name, *others)}


def _number(key: str, value: Any, name: str, place: str, signed: bool = False) -> float | None:
    if isinstance(value, list | dict):
        raise InputError(f"{place}: {key}: expected one number, not {shown(value)}")
    if str(value).strip().casefold() in BLANKS:
        return None
    try:
        number = quantity(str(value), heading(name).unit, heading(key).unit)
    except InputError as error:
        raise InputError(f"{place}: {key}: {error}") from None
    if number < 0 and not signed:
        raise InputError(f"{place}: {key}: cannot be negative, but is {value}")
    return number


def _pair(value: Any, place: str) -> tuple[float | None, float | None]:
    items = value.strip("()[]! ").replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(items, list) or len(items) not in (2, 3):
        raise InputError(f"{place}: pos: expected two numbers, not {shown(value)}")
    return _number("pos", items[0], "x", place, True), _number("pos", items[1], "y", place, True)
