"""A network as its file states it, before the rules turn it into the model. Every reader returns one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from optimizer.errors import InputError
from optimizer.files import limits
from optimizer.files.cabling import Cabling
from optimizer.files.messages import explain
from optimizer.model import Network
from optimizer.model.fields import Mbps, Name, Record

Model = TypeVar("Model", bound=BaseModel)
Ends = tuple[str, str]


class Demand(Record):
    """Traffic that a file lists between two nodes. It runs one way."""

    id: Name
    src: Name
    dst: Name
    mbps: Mbps


@dataclass(frozen=True)
class NetworkFile:
    """A network and what came with it.

    `warnings` has one line for each rule or default that was applied. `positions` holds coordinates that are
    good only for drawing. `listed_links` is how many links the source listed, before any were merged.
    `cabling` has the hosts and cables of a network that comes from Mininet.
    """

    network: Network
    demands: tuple[Demand, ...] = ()
    warnings: tuple[str, ...] = ()
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    listed_links: int = 0
    cabling: Cabling | None = None


@dataclass(slots=True)
class DraftNode:
    """Links refer to `id`. The node's name is its `label`, where it has one. `more` is passed to Node."""

    id: str
    place: str
    label: str | None = None
    x: float | None = None
    y: float | None = None
    more: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True)
class DraftLink:
    """None stands for what the file does not say."""

    a: str
    b: str
    place: str
    capacity_mbps: float | None = None
    delay_ms: float | None = None
    length_km: float | None = None
    migration_cost: float | None = None


@dataclass(slots=True)
class DraftDemand:
    id: str | None
    src: str
    dst: str
    mbps: float
    place: str


@dataclass
class Draft:
    """`directed` and `geographic` are None where the file does not declare them.

    `quiet` is for our own format and the generators, where a link without a delay is nothing to warn of.
    """

    source: str
    name: str = ""
    nodes: list[DraftNode] = field(default_factory=list)
    links: list[DraftLink] = field(default_factory=list)
    demands: list[DraftDemand] = field(default_factory=list)
    directed: bool | None = None
    geographic: bool | None = None
    quiet: bool = False
    key_links: Sequence[Ends] | None = None
    fail_together: Sequence[Sequence[Ends]] = ()
    warnings: list[str] = field(default_factory=list)
    capacity_warnings: dict[str, None] = field(default_factory=dict)
    """Lines that hold only while the file's own capacities are used."""
    cabling: Cabling | None = None

    def add_node(self, node: DraftNode) -> None:
        limits.check_count(len(self.nodes) + 1, limits.NODES, "nodes", self.source)
        self.nodes.append(node)

    def add_link(self, link: DraftLink) -> None:
        limits.check_count(len(self.links) + 1, limits.LINKS, "links", self.source)
        self.links.append(link)

    def warn(self, line: str) -> None:
        if line not in self.warnings:
            self.warnings.append(line)


def validated(model: type[Model], place: str, **values: Any) -> Model:
    """A record from the values that are not None, or an InputError at that place."""
    try:
        return model(**{key: value for key, value in values.items() if value is not None})
    except ValidationError as error:
        raise InputError(f"{place}: {explain(error, model)}") from None
