"""Our own network format: `nodes` and `links`, in a scenario or in a file of their own."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from optimizer.errors import unknown
from optimizer.files import limits
from optimizer.files.document import Document
from optimizer.files.draft import Demand, Draft, DraftDemand, DraftLink, DraftNode
from optimizer.files.tree import Key
from optimizer.model import Link, Network, Node, link_key
from optimizer.model.fields import Name, Record

Links = tuple[tuple[Name, Name], ...]


class Failures(Record):
    """What survivable services must outlive: see Network."""

    key_links: Links | None = None
    fail_together: tuple[Annotated[Links, Field(min_length=1)], ...] | None = None

    def apply_to(self, draft: Draft) -> None:
        draft.key_links, draft.fail_together = self.key_links, self.fail_together or ()

    def check(
        self, links: set[tuple[str, str]], nodes: Sequence[str], document: Document, *keys: Key
    ) -> None:
        groups: list[tuple[tuple[Key, ...], Links]] = [(("key_links",), self.key_links or ())]
        groups += [(("fail_together", index), group) for index, group in enumerate(self.fail_together or ())]
        for below, group in groups:
            for index, (a, b) in enumerate(group):
                if link_key(a, b) not in links:
                    strangers = (unknown("node", end, nodes) for end in (a, b) if end not in nodes)
                    cause = next(strangers, f"there is no link between {a!r} and {b!r}")
                    raise document.error(cause, *keys, *below, index)


class _Listing(Failures):
    version: Any = None
    name: Annotated[str, Field(max_length=200)] | None = None
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    demands: tuple[Demand, ...] = ()
    # `topology --json` adds these two, and its output is a network file.
    summary: Any = None
    warnings: Any = None


def read_own(document: Document, keys: Sequence[Key] = ()) -> Draft:
    document.check_version(*keys)
    for what, limit in (("nodes", limits.NODES), ("links", limits.LINKS), ("demands", limits.DEMANDS)):
        if isinstance(items := document.get(*keys, what), list) and len(items) > limit:
            limits.check_count(len(items), limit, what, document.place(*keys, what))
    listing = document.parse(_Listing, *keys)
    names = _check(listing, document, keys)
    listing.check({link.key for link in listing.links}, names, document, *keys)
    place = document.name or "network"
    draft = Draft(place, Path(document.name).stem if listing.name is None else listing.name, quiet=True)
    for node in listing.nodes:
        more = node.model_dump(exclude={"name", "lon", "lat"})
        draft.add_node(DraftNode(node.name, place, None, node.lon, node.lat, more))
    draft.links = [DraftLink(place=place, **link.model_dump(exclude_unset=True)) for link in listing.links]
    draft.demands = [DraftDemand(place=place, **dict(demand)) for demand in listing.demands]
    listing.apply_to(draft)
    return draft


def network_to_data(network: Network, demands: Sequence[Demand] = ()) -> dict[str, Any]:
    """The network as JSON data that reads back equal. The catalogue belongs to the scenario's `chains`."""
    data: dict[str, Any] = {
        "name": network.name,
        "nodes": [node.model_dump(exclude_defaults=True) for node in network.nodes],
        "links": [
            {**link.model_dump(exclude_defaults=True), "delay_ms": link.delay_ms} for link in network.links
        ],
    }
    if network.key_links is not None:
        data["key_links"] = [list(key) for key in sorted(network.key_links)]
    if network.fail_together:
        data["fail_together"] = [[list(key) for key in sorted(group)] for group in network.fail_together]
    if demands:
        data["demands"] = [demand.model_dump() for demand in demands]
    return data


def _check(listing: _Listing, document: Document, keys: Sequence[Key]) -> list[str]:
    """Find here, where the line is known, what the model would refuse. Returns the nodes' names."""
    if not listing.nodes:
        raise document.error("the network has no nodes", *keys, "nodes")
    names: dict[str, None] = {}
    dpids: set[int | None] = set()
    for index, node in enumerate(listing.nodes):
        if node.name in names:
            raise document.error(f"node {node.name!r} is listed twice", *keys, "nodes", index)
        if node.dpid and node.dpid in dpids:
            raise document.error(f"dpid {node.dpid} is used twice", *keys, "nodes", index, "dpid")
        if (node.lon is None) != (node.lat is None):
            raise document.error("give both lon and lat, or neither", *keys, "nodes", index)
        names[node.name] = None
        dpids.add(node.dpid)
    for what, ends in (("links", ("a", "b")), ("demands", ("src", "dst"))):
        for index, item in enumerate(getattr(listing, what)):
            for end in ends:
                if getattr(item, end) not in names:
                    raise document.error(unknown("node", getattr(item, end), names), *keys, what, index, end)
    return list(names)
