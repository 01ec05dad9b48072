"""Nodes, duplex links and the failures that they can suffer."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any

from pydantic import Field, model_validator

from optimizer.errors import InputError, unknown
from optimizer.model.fields import Amount, Count, Mbps, Name, Number, Record
from optimizer.model.functions import Catalogue

Arc = tuple[str, str]
"""One direction of a link: (from, to)."""
LinkKey = tuple[str, str]
"""Both directions of a link: its two ends in sorted order."""
Failure = frozenset[LinkKey]
"""Links that go down together. Most failures hold one link."""


def link_key(a: str, b: str) -> LinkKey:
    return (a, b) if a <= b else (b, a)


def link_name(link: LinkKey) -> str:
    return f"{link[0]} - {link[1]}"


def describe_failure(failure: Failure, network: "Network") -> dict[str, Any]:
    """`link` names the link. A group also has `links`, and `link` is its first. A switch also has `node`."""
    links = [list(link) for link in sorted(failure)]
    described: dict[str, Any] = {"link": links[0]} if len(links) == 1 else {"link": links[0], "links": links}
    if node := network.switch_of(failure):
        described["node"] = node
    return described


def name_failures(network: "Network", failures: Iterable[Failure]) -> str:
    """Failures for people: their links, and a switch by its node unless one of its links is named anyway."""
    nodes = {failure: network.switch_of(failure) for failure in failures}
    links = {link for failure, node in nodes.items() if not node for link in failure}
    switches = [f"switch {node}" for failure, node in nodes.items() if node and links.isdisjoint(failure)]
    cables = (min(network.midpoints.intersection(link), default=link_name(link)) for link in sorted(links))
    return ", ".join([*dict.fromkeys(cables), *sorted(switches)])


class Node(Record):
    """A switch, with a server beside it where it has cores."""

    name: Name
    lon: Annotated[Number, Field(ge=-180, le=180)] | None = None
    lat: Annotated[Number, Field(ge=-90, le=90)] | None = None
    cores: Count = 0
    resources: dict[Name, Amount] = Field(default_factory=dict)
    dpid: Annotated[Count, Field(gt=0, lt=2**64)] | None = None


class Link(Record):
    """A duplex link: each direction has the whole capacity, and both fail together."""

    a: Name
    b: Name
    capacity_mbps: Mbps
    delay_ms: Amount = 0.0
    migration_cost: Amount = 1.0
    length_km: Amount | None = None

    @model_validator(mode="after")
    def _usable(self) -> "Link":
        if self.a == self.b:
            raise ValueError(f"a link cannot join {self.a!r} to itself")
        if self.capacity_mbps == 0:
            raise ValueError("capacity_mbps must be above 0")
        return self

    @property
    def key(self) -> LinkKey:
        return link_key(self.a, self.b)


@dataclass(frozen=True)
class Network:
    """An undirected simple graph, with the failures that survivable services must outlive.

    Those are each of `key_links` alone (every link, where it is None) and each set in `fail_together`.
    Raises InputError for a repeated node, link or datapath id, and for a reference to a missing one.

    A link that was merged from parallel cables has an entry in `cable_shares`: the part of its capacity that
    each gives. Where cables must be told apart, each after the first is two links that fail together, and
    meet at one of the `midpoints`: a node that has no switch.
    """

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    name: str = ""
    key_links: frozenset[LinkKey] | None = None
    fail_together: tuple[Failure, ...] = ()
    catalogue: Catalogue = field(default_factory=Catalogue)
    cable_shares: tuple[tuple[LinkKey, tuple[float, ...]], ...] = field(default=(), compare=False)
    midpoints: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        _refuse_repeats("node", [repr(node.name) for node in self.nodes])
        _refuse_repeats("dpid", [str(node.dpid) for node in self.nodes if node.dpid])
        _refuse_repeats("link", [f"{link.key[0]!r} - {link.key[1]!r}" for link in self.links])
        for link in self.links:
            self.node(link.a)
            self.node(link.b)
        for group in (self.key_links or (), *self.fail_together):
            for key in group:
                self.link(*key)

    def node(self, name: str) -> Node:
        """The node of that name, or an InputError that gives the nearest one."""
        if name not in self.node_index:
            raise InputError(unknown("node", name, self.node_index))
        return self.nodes[self.node_index[name]]

    def switch(self, name: str) -> Node:
        """The same as `node`, for a node that must have a switch."""
        if name in self.midpoints:
            raise InputError(f"{name!r} is a cable, not a switch")
        return self.node(name)

    def link(self, a: str, b: str) -> Link:
        """The link between two nodes, in either order, or an InputError."""
        if (a, b) not in self.arc_index:
            raise InputError(f"there is no link between {self.node(a).name!r} and {self.node(b).name!r}")
        return self.links[self.arc_index[a, b] // 2]

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.name: index for index, node in enumerate(self.nodes)}

    @cached_property
    def arcs(self) -> tuple[Arc, ...]:
        """Link i is arcs 2i (a to b) and 2i + 1 (b to a), so `index ^ 1` reverses an arc."""
        return tuple(arc for link in self.links for arc in ((link.a, link.b), (link.b, link.a)))

    @cached_property
    def arc_index(self) -> dict[Arc, int]:
        return {arc: index for index, arc in enumerate(self.arcs)}

    @cached_property
    def arcs_from(self) -> dict[str, list[tuple[str, int]]]:
        """For each node, its neighbours with the index of the arc that leads to each."""
        leaving: dict[str, list[tuple[str, int]]] = {node.name: [] for node in self.nodes}
        for index, (tail, head) in enumerate(self.arcs):
            leaving[tail].append((head, index))
        return leaving

    @cached_property
    def failures(self) -> tuple[Failure, ...]:
        keys = [link.key for link in self.links if self.key_links is None or link.key in self.key_links]
        return tuple(dict.fromkeys([*(frozenset([key]) for key in keys), *self.fail_together]))

    @cached_property
    def failures_with(self) -> dict[LinkKey, list[Failure]]:
        """For each link, the failures that take it down."""
        found: dict[LinkKey, list[Failure]] = {link.key: [] for link in self.links}
        for failure in self.failures:
            for key in failure:
                found[key].append(failure)
        return found

    @cached_property
    def switch_failures(self) -> dict[str, Failure]:
        """For each node, the links that go down when its switch fails."""
        return {
            node: frozenset(half for far, _ in arcs for half in self.cable_of(link_key(node, far)))
            for node, arcs in self.arcs_from.items()
        }

    def cable_of(self, link: LinkKey) -> Failure:
        """The links that are one cable with this one: itself, and its other half if it ends at a midpoint."""
        for node in link if self.midpoints else ():
            if node in self.midpoints:
                return frozenset(link_key(node, far) for far, _ in self.arcs_from[node])
        return frozenset([link])

    def switches_around(self, nodes: Iterable[str]) -> list[str]:
        """These nodes, with the two ends of its cable in place of each midpoint."""
        found: dict[str, None] = {}
        for node in nodes:
            ends = [far for far, _ in self.arcs_from[node]] if node in self.midpoints else [node]
            found.update(dict.fromkeys(ends))
        return list(found)

    def switch_of(self, failure: Failure) -> str | None:
        """The node whose switch fails in this failure. None for a link, and for a `fail_together` group."""
        if len(failure) == 1 or failure in self.fail_together:
            return None
        ends = self.switches_around(min(failure))
        return next((node for node in ends if self.switch_failures[node] == failure), None)

    @cached_property
    def dpids(self) -> dict[str, int]:
        """Each switch's datapath id: its own, or else the lowest free one from 1 up, in node order."""
        taken = {node.dpid for node in self.nodes}
        free = (dpid for dpid in range(1, 2 * len(self.nodes) + 1) if dpid not in taken)
        return {node.name: node.dpid or next(free) for node in self.nodes if node.name not in self.midpoints}


def _refuse_repeats(what: str, names: Sequence[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{what} {name} is listed twice")
        seen.add(name)
