"""From a draft to the model: one rule, and one line of warning, for each quirk of real files."""

import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from optimizer.errors import InputError, unknown
from optimizer.files import limits
from optimizer.files.draft import Demand, Draft, DraftDemand, DraftLink, DraftNode, NetworkFile, validated
from optimizer.files.messages import counted, some
from optimizer.geo import FIBRE_KM_PER_MS, great_circle_km
from optimizer.model import Link, LinkKey, Network, Node, link_key, link_name

DEFAULT_CAPACITY_MBPS = 1000.0


def build(draft: Draft, default_capacity_mbps: float | None = None, replaced: bool = False) -> NetworkFile:
    """Apply the rules. `replaced` says that the caller will set every capacity, so none is assumed."""
    if not draft.nodes:
        raise InputError(f"{draft.source}: the network has no nodes")
    names = _names(draft)
    nodes, positions = _nodes(draft, names)
    links = _without_loops(draft, names)
    _fill_capacities(draft, links, default_capacity_mbps, replaced)
    _fill_delays(draft, links, {node.name: node for node in nodes})
    merged, shares = _merge(draft, links, replaced)
    title = "".join(filter(str.isprintable, draft.name[:200]))
    try:
        failures = failure_keys(draft.key_links, draft.fail_together)
        network = Network(nodes, merged, title, cable_shares=tuple(shares.items()), **failures)
    except InputError as error:
        raise InputError(f"{draft.source}: {error}") from None
    if len(sizes := [len(part) for part in parts(network)]) > 1:
        listed = some([str(size) for size in sizes])
        draft.warn(f"the network is disconnected: all {len(sizes)} parts are kept (nodes in each: {listed})")
    demands = build_demands(draft.demands, names, draft.warnings)
    return NetworkFile(network, demands, tuple(draft.warnings), positions, len(draft.links))


def failure_keys(
    key_links: Iterable[LinkKey] | None, fail_together: Iterable[Iterable[LinkKey]] | None
) -> dict[str, Any]:
    """Those of Network's two arguments about failures that are given."""
    given: dict[str, Any] = {}
    if key_links is not None:
        given["key_links"] = frozenset(link_key(*ends) for ends in key_links)
    if fail_together is not None:
        given["fail_together"] = tuple(
            frozenset(link_key(*ends) for ends in group) for group in fail_together
        )
    return given


def build_demands(
    listed: Sequence[DraftDemand], names: Mapping[str, str], warnings: list[str]
) -> tuple[Demand, ...]:
    """Demands between the nodes that `names` maps to, each with an id of its own."""
    if listed:
        limits.check_count(len(listed), limits.DEMANDS, "demands", listed[-1].place)
    named = [
        replace(demand, src=_end(names, demand.src, demand.place), dst=_end(names, demand.dst, demand.place))
        for demand in listed
    ]
    kept = [demand for demand in named if demand.src != demand.dst and demand.mbps != 0]
    if dropped := len(named) - len(kept):
        warnings.append(f"{counted(dropped, 'demand')} of zero, or from a node to itself: left out")
    if repeats := _repeated([demand.id for demand in kept if demand.id]):
        warnings.append(f"repeated demand ids ({some(repeats)}): all are kept, later ones with a suffix, -2")
    ids = distinct([demand.id or f"{demand.src[:90]}-{demand.dst[:90]}" for demand in kept])
    return tuple(
        validated(Demand, demand.place, id=name, src=demand.src, dst=demand.dst, mbps=demand.mbps)
        for name, demand in zip(ids, kept, strict=True)
    )


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a suffix on each repeat that no other name has.

    >>> distinct(["a", "a", "a-2"])
    ['a', 'a-3', 'a-2']
    """
    taken = set(names)
    suffixes: dict[str, count[int]] = {}
    result = []
    for name in names:
        if name in suffixes:
            name = next(new for suffix in suffixes[name] if (new := f"{name}-{suffix}") not in taken)
            taken.add(name)
        else:
            suffixes[name] = count(2)
        result.append(name)
    return result


def parts(network: Network, without: frozenset[LinkKey] = frozenset()) -> list[list[str]]:
    """The connected parts, largest first. This spares `check` the import of networkx."""
    seen: set[str] = set()
    found = []
    for start in network.node_index:
        if start in seen:
            continue
        part = [start]
        seen.add(start)
        for node in part:
            for neighbour, _ in network.arcs_from[node]:
                if neighbour not in seen and link_key(node, neighbour) not in without:
                    seen.add(neighbour)
                    part.append(neighbour)
        found.append(part)
    return sorted(found, key=len, reverse=True)


def _repeated(names: Sequence[str]) -> list[str]:
    return [repr(name) for name, times in Counter(names).items() if times > 1]


def _end(names: Mapping[str, str], node: str, place: str) -> str:
    if node not in names:
        raise InputError(f"{place}: {unknown('node', node, names)}")
    return names[node]


def _names(draft: Draft) -> dict[str, str]:
    """Each node's name, by its id."""
    labels: dict[str, str] = {}
    for node in draft.nodes:
        if node.id in labels:
            raise InputError(f"{node.place}: node {node.id[:80]!r} is listed twice")
        label = node.label if node.label and node.label != node.id else ""
        labels[node.id] = (label.strip() if label.isprintable() else " ".join(label.split())) or node.id
    if 0 < (unnamed := sum(not (node.label or "").strip() for node in draft.nodes)) < len(draft.nodes):
        draft.warn(f"{counted(unnamed, 'node')} without a label: named by id")
    if repeats := _repeated(list(labels.values())):
        renamed = counted(len(labels) - len(set(labels.values())), "repeated label")
        draft.warn(f"{renamed} ({some(repeats)}): later nodes get a suffix, -2, -3 and so on")
    return dict(zip(labels, distinct(list(labels.values())), strict=True))


def _nodes(draft: Draft, names: Mapping[str, str]) -> tuple[tuple[Node, ...], dict[str, tuple[float, float]]]:
    points = {names[n.id]: (n.x, n.y) for n in draft.nodes if n.x is not None and n.y is not None}
    geographic = draft.geographic is not False and all(
        abs(x) <= 180 and abs(y) <= 90 for x, y in points.values()
    )
    if points and not geographic and not draft.quiet:
        draft.warn("the coordinates are not longitude and latitude: used only for drawing")
    missing = [names[node.id] for node in draft.nodes if names[node.id] not in points]
    if missing and not draft.quiet and any(link.delay_ms is None for link in draft.links):
        draft.warn(f"{counted(len(missing), 'node')} without coordinates ({some(missing)}): kept, unplaced")

    def built(node: DraftNode) -> Node:
        lon, lat = points.get(names[node.id], (None, None)) if geographic else (None, None)
        return validated(Node, node.place, name=names[node.id], lon=lon, lat=lat, **node.more)

    return tuple(built(node) for node in draft.nodes), {} if geographic else points


def _without_loops(draft: Draft, names: Mapping[str, str]) -> list[DraftLink]:
    links = [
        replace(link, a=_end(names, link.a, link.place), b=_end(names, link.b, link.place))
        for link in draft.links
    ]
    if loops := [link.a for link in links if link.a == link.b]:
        draft.warn(f"{counted(len(loops), 'self-loop')} (at {some(loops)}): left out")
    return [link for link in links if link.a != link.b]


def _fill_capacities(
    draft: Draft, links: list[DraftLink], default_mbps: float | None, replaced: bool
) -> None:
    if not replaced:
        draft.warnings += draft.capacity_warnings
    stated = [link.capacity_mbps for link in links if link.capacity_mbps is not None]
    if len(stated) == len(links):
        return
    assumed = default_mbps or (statistics.median_low(stated) if stated else DEFAULT_CAPACITY_MBPS)
    if not replaced:
        why = "as asked" if default_mbps else "the median of the others" if stated else "the default"
        missing = counted(len(links) - len(stated), "link")
        draft.warn(f"{missing} without a speed: given a capacity of {assumed:,.10g} Mbit/s, {why}")
    for link in links:
        if link.capacity_mbps is None:
            link.capacity_mbps = assumed


def _fill_delays(draft: Draft, links: list[DraftLink], nodes: Mapping[str, Node]) -> None:
    derived = zero = unknown_length = 0
    for link in links:
        a, b = nodes[link.a], nodes[link.b]
        placed = a.lon is not None and a.lat is not None and b.lon is not None and b.lat is not None
        if link.length_km is None and placed:
            link.length_km = round(great_circle_km(a.lon, a.lat, b.lon, b.lat), 3)  # type: ignore[arg-type]
        if link.delay_ms is None:
            link.delay_ms = round((link.length_km or 0.0) / FIBRE_KM_PER_MS, 6)
            derived += link.length_km is not None
            zero += link.length_km == 0
            unknown_length += link.length_km is None
    if derived:
        rule = f"delay comes from distance, at {FIBRE_KM_PER_MS:g} km per ms"
        draft.warn(
            f"{counted(derived, 'link')} without a delay: {rule}" + f" ({zero} of length zero)" * (zero > 0)
        )
    if unknown_length and not draft.quiet:
        draft.warn(f"{counted(unknown_length, 'link')} with neither a delay nor a distance: delay is 0 ms")


def _merge(
    draft: Draft, links: list[DraftLink], replaced: bool
) -> tuple[tuple[Link, ...], dict[LinkKey, tuple[float, ...]]]:
    """One duplex link for each pair of nodes, with the longest delay and length of its strands.

    Also gives each strand's share of the capacity, for the links that have several.
    """
    shares: dict[LinkKey, tuple[float, ...]] = {}
    groups: dict[LinkKey, list[DraftLink]] = {}
    for link in links:
        groups.setdefault(link_key(link.a, link.b), []).append(link)
    ways = Counter((link.a, link.b) for link in links)
    mirrored = all(ways[a, b] == ways[b, a] for a, b in groups)
    directed = draft.directed or (mirrored and (draft.directed is None or len(groups) > 1))
    merged, parallel = [], []
    paired = uneven = one_way = extra = 0
    for key, group in groups.items():
        first = group[0]
        forth = [link.capacity_mbps or 0.0 for link in group if link.a == first.a]
        back = [link.capacity_mbps or 0.0 for link in group if link.a != first.a]
        if back and (directed or (draft.directed is None and sorted(forth) == sorted(back))):
            capacity_mbps, strands = min(sum(forth), sum(back)), max(len(forth), len(back))
            each = min(forth, back, key=sum)
            paired += 1
            uneven += sum(forth) != sum(back)
        else:
            capacity_mbps, strands = sum(forth) + sum(back), len(group)
            each = [link.capacity_mbps or 0.0 for link in group]
            one_way += bool(directed)
        if strands > 1:
            parallel.append(link_name(key))
            extra += strands - 1
            shares[key] = tuple(mbps / sum(each) if all(each) else 1 / len(each) for mbps in each)
        largest = {
            name: max((value for link in group if (value := getattr(link, name)) is not None), default=None)
            for name in ("delay_ms", "length_km", "migration_cost")
        }
        merged.append(
            validated(Link, first.place, a=first.a, b=first.b, capacity_mbps=capacity_mbps, **largest)
        )
    if paired:
        smaller = f", with the smaller capacity where the two differ ({uneven})" if uneven else ""
        draft.warn(
            f"{counted(paired, 'link')} listed once for each direction: each is one duplex link{smaller}"
        )
    if one_way:
        draft.warn(f"{counted(one_way, 'link')} listed in one direction only: made duplex")
    if parallel:
        rule = "merged" if replaced else "merged, with capacities summed"
        draft.warn(f"{counted(extra, 'parallel link')} ({some(parallel)}): {rule}")
    return tuple(merged), shares
