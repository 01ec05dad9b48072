"""Makes the network that services are booked on from the cables that have been found, and the settings."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from controller.settings import Settings
from controller.wiring import End
from optimizer.model import Link, LinkKey, Network, Node, link_key
from optimizer.model.fields import MAX_MBPS
from optimizer.nameplate import Nameplate

ROUNDING = 0.998
"""A nameplate has four digits. One that is only so much below the settings agrees with them."""


class Cable(NamedTuple):
    """One of the cables between two nodes, in sorted order. They are numbered from 1."""

    a: str
    b: str
    number: int = 1

    @property
    def name(self) -> str:
        return f"{self.a} - {self.b}" + (f" (cable {self.number})" if self.number > 1 else "")

    @property
    def path(self) -> tuple[str, ...]:
        """Its nodes in the network. Each cable after the first has a midpoint, named as the cable is."""
        return (self.a, self.b) if self.number == 1 else (self.a, self.name, self.b)

    @property
    def links(self) -> frozenset[LinkKey]:
        return frozenset(map(link_key, self.path, self.path[1:]))


def cables_of(network: Network, link: LinkKey | None = None) -> list[Cable]:
    """The cables of a network that `Cabling` has made, or those of one of its links."""
    cables = [Cable(*each.key) for each in network.links if network.midpoints.isdisjoint(each.key)]
    for midpoint in network.midpoints:
        number = midpoint.rpartition(" ")[2].removesuffix(")")
        a, b = sorted(network.switches_around([midpoint]))
        cables.append(Cable(a, b, int(number)))
    return sorted(cable for cable in cables if link in (None, (cable.a, cable.b)))


class Rating(NamedTuple):
    """What is known of a cable beside the settings. Behind a learning switch, `sharers` links use a port."""

    plate: Nameplate | None = None
    sharers: int = 1


class Run(NamedTuple):
    """Two ports between which frames pass: `near` at the node that sorts first, and `far` at the other."""

    nodes: LinkKey
    near: End
    far: End


class Cabling:
    """`known` has every cable that is part of the network, also while it is down or has not been found.

    `runs` says which ports each has now, and `missing_since` from when it has had none. `last_runs` has
    those that it had before.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._configured = settings, settings.network
        self._declared_mbps: dict[Cable, float] = {}
        if self._configured:
            shares = dict(self._configured.cable_shares)
            for link in self._configured.links:
                for number, share in enumerate(shares.get(link.key, [1.0]), start=1):
                    self._declared_mbps[Cable(*link.key, number)] = round(link.capacity_mbps * share, 9)
        self.known: dict[Cable, Rating] = dict.fromkeys(self._declared_mbps, Rating())
        self.runs: dict[Cable, Run] = {}
        self.last_runs: dict[Cable, Run] = {}
        self.missing_since: dict[Cable, float] = {}
        self._network = self._configured or Network((), (), catalogue=settings.chains)
        self._made_from: object = None

    def lay(self, found: Mapping[Run, Rating | None], now: float, in_use: bool) -> None:
        """Take in the runs that there are now. A rating of None leaves a cable's as it was.

        Cables are numbered in the order of their ports. While the network is `in_use`, each keeps its number,
        and none leaves the network by itself.
        """
        earlier = self.last_runs | self.runs
        kept = {run: cable for cable, run in self.runs.items() if in_use and run in found}
        self.runs = {cable: run for run, cable in kept.items()}
        for run in sorted(found.keys() - kept.keys()):
            if not self._configured or run.nodes in self._configured.arc_index:
                numbered = (Cable(*run.nodes, number) for number in count(1))
                self.runs[next(cable for cable in numbered if cable not in self.runs)] = run
        for cable, run in self.runs.items():
            self.known[cable] = found[run] or self.known.get(cable, Rating())
        self.last_runs = {cable: run for cable, run in earlier.items() if cable not in self.runs}
        self.missing_since = {c: self.missing_since.get(c, now) for c in self.known if c not in self.runs}
        if not in_use:
            self.forget(list(self.missing_since))

    def removable(self, cables: Iterable[Cable]) -> set[Cable]:
        """Those of these that the settings lack. A link's first cable stays for as long as any other does."""
        gone = set(cables) - self._declared_mbps.keys()
        return gone and gone - {cable._replace(number=1) for cable in self.known.keys() - gone}

    def forget(self, cables: Iterable[Cable]) -> None:
        """Take the removable ones of these cables out of the network."""
        for cable in self.removable(cables):
            for table in (self.known, self.runs, self.last_runs, self.missing_since):
                table.pop(cable, None)

    def network(self, dpids: Mapping[str, int]) -> Network:
        """The network of these switches. It is the same object for as long as nothing in it changes."""
        if (made_from := (dict(dpids), dict(self.known))) != self._made_from:
            self._made_from = made_from
            if (network := self._build(dpids, self._capacity_mbps)) != self._network:
                self._network = network
        return self._network

    def as_configured(self, dpids: Mapping[str, int]) -> Network:
        """The network without the limits that have been learnt, which may have shrunk under its services."""

        def capacity_mbps(cable: Cable) -> float:
            if self._configured:
                is_first = cable.number == 1
                return self._configured.link(cable.a, cable.b).capacity_mbps if is_first else MAX_MBPS
            return self._settings.default_capacity_mbps if self.known[cable] == Rating() else MAX_MBPS

        return self._build(dpids, capacity_mbps)

    def below_settings(self) -> list[Cable]:
        """The cables that are shaped to less than the settings say."""
        declared = self._declared_mbps.items()
        return [
            cable
            for cable, mbps in declared
            if self.known[cable].sharers == 1 and self._capacity_mbps(cable) < mbps
        ]

    def remembered(self) -> list[list[Any]]:
        """The cables as JSON data."""
        return [
            [*cable, plate and plate.as_mac(), sharers, [*run.near, *run.far] if run else None]
            for cable, (plate, sharers) in sorted(self.known.items())
            for run in [self.runs.get(cable) or self.last_runs.get(cable)]
        ]

    def recall(self, data: Iterable[list[Any]], nodes: Collection[str]) -> None:
        for a, b, number, mac, sharers, ends in data:
            if (a, b) in self._configured.arc_index if self._configured else a in nodes and b in nodes:
                cable = Cable(a, b, number)
                self.known[cable] = Rating(Nameplate.from_mac(mac) if mac else None, sharers)
                if ends:
                    self.runs[cable] = Run((a, b), (ends[0], ends[1]), (ends[2], ends[3]))

    def _capacity_mbps(self, cable: Cable) -> float:
        """Port speeds say nothing about emulated links. A nameplate does, and can only lower the settings."""
        plate, sharers = self.known[cable]
        mbps = self._declared_mbps.get(cable)
        if plate and (mbps is None or plate.capacity_mbps < ROUNDING * mbps):
            return plate.capacity_mbps / sharers
        if mbps:
            return mbps
        return (
            self._declared_mbps.get(cable._replace(number=1), self._settings.default_capacity_mbps) / sharers
        )

    def _build(self, dpids: Mapping[str, int], capacity_mbps: Callable[[Cable], float]) -> Network:
        base = self._configured or self._discovered(dpids)
        declared = {link.key: link for link in base.links}
        links = dict(declared)
        further = sorted(cable for cable in self.known if cable.number > 1)
        for cable in [*sorted(self.known.keys() - further), *further]:
            like = declared.get((cable.a, cable.b))
            plate = self.known[cable].plate
            delay_ms = like.delay_ms if like else plate.delay_ms if plate else 0.0
            changes = {"capacity_mbps": capacity_mbps(cable), "delay_ms": delay_ms / len(cable.links)}
            if like and cable.number == 1:
                links[like.key] = like.model_copy(update=changes)
            else:
                links.update((key, Link(a=key[0], b=key[1], **changes)) for key in sorted(cable.links))
        if not further:
            return replace(base, links=tuple(links.values()))
        return _with_midpoints(base, links, further)

    def _discovered(self, dpids: Mapping[str, int]) -> Network:
        nodes = tuple(Node(name=name, dpid=dpid) for name, dpid in dpids.items())
        return Network(nodes, (), catalogue=self._settings.chains)


def _with_midpoints(base: Network, links: Mapping[LinkKey, Link], further: list[Cable]) -> Network:
    """Each further cable fails on its own, and with any group that has the link between its ends."""
    halves = frozenset().union(*(cable.links for cable in further))
    keys = frozenset(links) - halves if base.key_links is None else base.key_links
    groups = [group.union(*(c.links for c in further if (c.a, c.b) in group)) for group in base.fail_together]
    groups += [c.links for c in further if base.key_links is None or (c.a, c.b) in base.key_links]
    return replace(
        base,
        nodes=(*base.nodes, *(Node.model_construct(name=cable.name) for cable in further)),
        links=tuple(links.values()),
        key_links=keys,
        fail_together=tuple(groups),
        midpoints=frozenset(cable.name for cable in further),
    )
