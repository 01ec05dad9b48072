"""SNDlib's native and XML formats, with their demands."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from optimizer.errors import InputError, unknown
from optimizer.files.draft import Draft, DraftDemand, DraftLink, DraftNode
from optimizer.files.markup import Element
from optimizer.files.messages import counted, shown
from optimizer.files.quantities import quantity
from optimizer.files.text import Text

_ENTRIES = {  # Over a line's words, joined by single spaces.
    "NODES": (r"([^ ()]+)(?: \( (?:(\S+?),? (\S+) )?\))?", "NAME ( LONGITUDE LATITUDE )"),
    "LINKS": (
        r"[^ ()]+ \( (\S+) (\S+) \) (\S+) \S+ \S+ \S+ \(((?: [^ ()]+ [^ ()]+)*) \)",
        "ID ( SOURCE TARGET ) CAPACITY COST ROUTING_COST SETUP_COST ( MODULE_CAPACITY MODULE_COST ... )",
    ),
    "DEMANDS": (
        r"([^ ()]+) \( (\S+) (\S+) \) \S+ (\S+) (\S+)",
        "ID ( SOURCE TARGET ) UNIT VALUE MAX_PATH_LENGTH",
    ),
}
_SECTIONS = ("META", *_ENTRIES, "ADMISSIBLE_PATHS")


class _Instance:
    """What the two formats share: how capacities and demands are read."""

    def __init__(self, source: str) -> None:
        self.draft = Draft(source, Path(source).stem)
        self.unit: str | None = None
        self.from_modules = 0
        self.restricts_paths = False

    def node(self, name: str, x: str | None, y: str | None, place: str) -> None:
        lon, lat = (None if value is None else _number(value, place) for value in (x, y))
        self.draft.add_node(DraftNode(name, place, None, lon, lat))

    def link(self, a: str, b: str, installed: str, modules: Sequence[str], place: str) -> None:
        installed_mbps = self._rate(installed, place)
        largest_mbps = max((self._rate(module, place) for module in modules), default=0.0)
        self.from_modules += not installed_mbps and largest_mbps > 0
        self.draft.add_link(DraftLink(a, b, place, installed_mbps or largest_mbps or None))

    def demand(self, name: str, src: str, dst: str, value: str, place: str) -> None:
        self.draft.demands.append(DraftDemand(name, src, dst, self._rate(value, place), place))

    def finish(self) -> Draft:
        if self.unit is None:
            self.draft.warn("capacities and demands have no unit: read as Mbit/s")
        if self.from_modules:
            links = counted(self.from_modules, "link")
            line = f"{links} without installed capacity: given that of the largest module on offer"
            self.draft.capacity_warnings[line] = None
        if self.restricts_paths:
            self.draft.warn("admissible paths and limits on path length are not used")
        return self.draft

    def _rate(self, typed: str, place: str) -> float:
        if (mbps := _number(typed, place, "mbps", self.unit)) < 0:
            raise InputError(f"{place}: a capacity or a demand cannot be negative, but is {typed}")
        return mbps


def read_native(text: Text) -> Draft:
    instance = _Instance(text.name)
    for section, entry, place in _entries(text):
        if section == "META":
            if found := re.fullmatch(r"unit ?= ?(\w+)", entry):
                instance.unit = found[1]
            continue
        if section == "ADMISSIBLE_PATHS":
            instance.restricts_paths = True
            continue
        pattern, form = _ENTRIES[section]
        if not (found := re.fullmatch(pattern, entry)):
            raise InputError(f"{place}: expected {form}, not {shown(entry)}")
        if section == "NODES":
            instance.node(found[1], found[2], found[3], place)
        elif section == "LINKS":
            instance.link(found[1], found[2], found[3], found[4].split()[::2], place)
        else:
            instance.demand(found[1], found[2], found[3], found[4], place)
            instance.restricts_paths |= found[5].upper() != "UNLIMITED"
    return instance.finish()


def read_sndlib_xml(root: Element, source: str) -> Draft:
    instance = _Instance(source)
    if (meta := root.first("meta")) and (unit := meta.first("unit")):
        instance.unit = unit.text or None
    structure = root.one("networkStructure")
    nodes = structure.one("nodes")
    instance.draft.geographic = False if nodes.attributes.get("coordinatesType") == "pixel" else None
    for node in nodes.all("node"):
        point = node.first("coordinates")
        x, y = (point.one(axis).text if point else None for axis in "xy")
        instance.node(node.attribute("id"), x, y, node.place)
    for link in structure.all("link"):
        installed = next((module.one("capacity").text for module in link.all("preInstalledModule")), "0")
        modules = [module.one("capacity").text for module in link.all("addModule")]
        instance.link(link.one("source").text, link.one("target").text, installed, modules, link.place)
    for demand in root.all("demand"):
        src, dst, value = (demand.one(tag).text for tag in ("source", "target", "demandValue"))
        instance.demand(demand.attribute("id"), src, dst, value, demand.place)
    instance.restricts_paths = bool(root.first("admissiblePath") or root.first("maxPathLength"))
    return instance.finish()


def _entries(text: Text) -> Iterator[tuple[str, str, str]]:
    """Each line inside a section, as (section, entry, place)."""
    section, opened_at, depth = "", "", 0
    for number, line in enumerate(text.content.split("\n"), 1):
        words = re.findall(r"[()]|[^\s()]+", re.split(r"(?:^|\s)#", line, maxsplit=1)[0])
        place = f"{text.name}:{number}"
        if not words or words[0].startswith("?"):
            continue
        if depth == 0:
            section, opened_at = words[0].upper(), place
            if words[1:] not in (["("], ["(", ")"]):
                raise InputError(f"{place}: expected a section such as 'NODES (', not {shown(line.strip())}")
            if section not in _SECTIONS:
                raise InputError(f"{place}: {unknown('section', section, _SECTIONS)}")
        elif words != [")"]:
            yield section, " ".join(words), place
        depth += words.count("(") - words.count(")")
        if depth < 0:
            raise InputError(f"{place}: a bracket is closed that was never opened")
    if depth:
        raise InputError(f"{opened_at}: the file ends before the section {section} is closed")


def _number(typed: str, place: str, unit: str | None = None, stated: str | None = None) -> float:
    try:
        return quantity(typed, unit, stated)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
