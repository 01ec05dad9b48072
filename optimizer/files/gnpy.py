"""GNPy's topology JSON: ROADMs become nodes, and each line of fibres between two becomes a link."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from optimizer.errors import unknown
from optimizer.files.document import Document
from optimizer.files.draft import Draft, DraftLink, DraftNode
from optimizer.files.messages import counted, shown, some
from optimizer.model.fields import Amount, Number, Record

_WRAPPER = "gnpy-network-topology:topology"
_FIBRES = ("Fiber", "RamanFiber")
_ENDS = ("Roadm", "Transceiver")
_TYPES = (*_ENDS, *_FIBRES, "Edfa", "Multiband_amplifier", "Fused")
_Uid = Annotated[str, Field(min_length=1)]


class _Part(Record):
    """GNPy's files say much that a network has no place for."""

    model_config = ConfigDict(extra="ignore")


class _Location(_Part):
    city: str | None = None
    latitude: Number | None = None
    longitude: Number | None = None


class _Element(_Part):
    uid: _Uid
    type: str


class _Fibre(_Part):
    length: Amount
    length_units: Literal["km", "m"]


class _Connection(_Part):
    from_node: _Uid
    to_node: _Uid


def is_gnpy(document: Document) -> bool:
    return _WRAPPER in document.data or ("nodes" not in document.data and "elements" in document.data)


def read_gnpy(document: Document) -> Draft:
    return _Topology(document).draft()


class _Topology:
    """Elements go by their index in the file."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.root = (_WRAPPER,) if _WRAPPER in document.data else ()
        self.elements = document.parse(list[_Element], *self.root, "elements")
        index_of: dict[str, int] = {}
        for index, element in enumerate(self.elements):
            if element.type not in _TYPES:
                raise document.error(unknown("type", element.type, _TYPES), *self._keys(index), "type")
            if index_of.setdefault(element.uid, index) != index:
                raise document.error(f"{shown(element.uid)} is listed twice", *self._keys(index), "uid")
        self.following: list[dict[int, None]] = [{} for _ in self.elements]
        for number, connection in enumerate(document.parse(list[_Connection], *self.root, "connections")):
            for key, uid in connection:
                if uid not in index_of:
                    cause = unknown("element", uid, index_of)
                    raise document.error(cause, *self.root, "connections", number, key)
            self.following[index_of[connection.from_node]][index_of[connection.to_node]] = None
        self.walked: set[int] = set()

    def _keys(self, index: int) -> tuple[str | int, ...]:
        return (*self.root, "elements", index)

    def _place(self, index: int) -> str:
        """Without the line, which takes a pass over the file to find."""
        return f"{self.document.name}: elements[{index}]"

    def draft(self) -> Draft:
        draft = Draft(self.document.name, Path(self.document.name).stem, directed=True)
        kinds = [element.type for element in self.elements]
        lines = [
            line for index, kind in enumerate(kinds) if kind in _ENDS for line in self._lines_from(index)
        ]
        # A transceiver is a node of its own only where fibre reaches it with no ROADM between.
        sites = {index for index, kind in enumerate(kinds) if kind == "Roadm"}
        sites.update(end for start, stop, _ in lines for end in (start, stop))
        for node in self._nodes(sorted(sites)):
            draft.add_node(node)
        for start, stop, length_km in lines:
            ends = self.elements[start].uid, self.elements[stop].uid
            draft.add_link(DraftLink(*ends, self._place(start), length_km=round(length_km, 6)))
        loose = [
            shown(element.uid)
            for index, element in enumerate(self.elements)
            if element.type in _FIBRES and index not in self.walked
        ]
        if loose:
            draft.warn(f"{counted(len(loose), 'fibre')} that no ROADM feeds ({some(loose)}): left out")
        draft.warn("only the lengths of GNPy's fibres are read, not their losses or the amplifiers' sites")
        return draft

    def _lines_from(self, start: int) -> Iterator[tuple[int, int, float]]:
        for index in self.following[start]:
            lengths_km = []
            while (element := self.elements[index]).type not in _ENDS:
                if index in self.walked:
                    cause = f"{shown(element.uid)} is fed twice; only a ROADM can join lines"
                    raise self.document.error(cause, *self._keys(index))
                if len(self.following[index]) != 1:
                    cause = f"{shown(element.uid)} must lead to one element, not {len(self.following[index])}"
                    raise self.document.error(cause, *self._keys(index))
                self.walked.add(index)
                if element.type in _FIBRES:
                    fibre = self.document.parse(_Fibre, *self._keys(index), "params")
                    lengths_km.append(fibre.length / (1000 if fibre.length_units == "m" else 1))
                (index,) = self.following[index]
            if lengths_km or self.elements[start].type == element.type:
                yield start, index, sum(lengths_km)

    def _nodes(self, sites: list[int]) -> Iterator[DraftNode]:
        """A node is named by its city, unless it has none or shares it."""
        locations = [self.document.parse(_Location, *self._keys(i), "metadata", "location") for i in sites]
        cities = Counter(location.city for location in locations)
        for index, location in zip(sites, locations, strict=True):
            uid = self.elements[index].uid
            label = location.city if location.city and cities[location.city] == 1 else uid
            placed = location.longitude or location.latitude  # GNPy writes 0, 0 for an unknown place.
            point = (location.longitude, location.latitude) if placed else (None, None)
            yield DraftNode(uid, self._place(index), label, *point)
