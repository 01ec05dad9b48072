"""What a service is given: tunnels, backups and functions on nodes, or a refusal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from optimizer.model.network import Failure, LinkKey, link_key
from optimizer.model.service import Service


@dataclass(frozen=True, slots=True)
class Placement:
    """A function that packets pass through at node `path[hop]` of their walk.

    It runs in the node's pooled instances of that function, unless it has `cores` of its own.
    """

    name: str
    hop: int
    cores: float = 0.0


@dataclass(frozen=True, slots=True)
class Detour:
    """Where a switch sends a tunnel's packets, on its own, when the link that leaves it at `hop` is down.

    `path` runs from that switch to the service's destination, and may lead back the way the packets came.
    `functions` are those still to be passed, with hops that count along this `path`.
    """

    hop: int
    path: tuple[str, ...]
    functions: tuple[Placement, ...] = ()


@dataclass(frozen=True, slots=True)
class Tunnel:
    """A walk through the network and a rate. The walk may cross a node or a link more than once."""

    path: tuple[str, ...]
    mbps: float
    functions: tuple[Placement, ...] = ()
    detours: tuple[Detour, ...] = ()

    @property
    def links(self) -> list[LinkKey]:
        return [link_key(a, b) for a, b in pairwise(self.path)]

    def during(self, down: Failure) -> "Tunnel | None":
        """The walk that packets take while these links are down, or None if they are lost."""
        hop = next((hop for hop, link in enumerate(self.links) if link in down), None)
        if hop is None:
            return Tunnel(self.path, self.mbps, self.functions)
        detour = next((detour for detour in self.detours if detour.hop == hop), None)
        if detour is None:
            return None
        functions = [place for place in self.functions if place.hop <= hop]
        functions += [Placement(place.name, place.hop + hop, place.cores) for place in detour.functions]
        walk = Tunnel(self.path[:hop] + detour.path, self.mbps, tuple(functions))
        return walk if down.isdisjoint(walk.links) else None

    def straightened(self) -> "Tunnel":
        """The tunnel without its useless loops: those that come back to a node and pass no function.

        Detours go with the hops that they start from.
        """
        if len(set(self.path)) == len(self.path):
            return self
        stops = {place.hop for place in self.functions}
        path: list[str] = []
        new_hop: dict[int, int] = {}
        left_at: list[int] = []  # for each node of `path`, the old hop at which packets leave it for good
        segment = 0
        for hop, node in enumerate(self.path):
            if node in path[segment:]:
                first_visit = path.index(node, segment)
                del path[first_visit:], left_at[first_visit:]
            new_hop[hop] = len(path)
            segment = len(path) if hop in stops else segment
            path.append(node)
            left_at.append(hop)
        functions = tuple(replace(place, hop=new_hop[place.hop]) for place in self.functions)
        detours = tuple(replace(way, hop=new_hop[way.hop]) for way in self.detours if way.hop in left_at)
        return Tunnel(tuple(path), self.mbps, functions, detours)

    def describe(self) -> dict[str, Any]:
        """The tunnel as traces and the API show it."""
        shown: dict[str, Any] = {"path": list(self.path), "mbps": self.mbps}
        if self.functions:
            shown["functions"] = [{"name": place.name, "hop": place.hop} for place in self.functions]
        return shown


@dataclass(frozen=True, slots=True)
class Allocation:
    """A service's working tunnels and backups.

    Backups come in two kinds. Switches take a tunnel's `detours` alone. `recovery` gives, for a failure, the
    tunnels that replace all working ones; they are installed ahead and the controller switches over.
    """

    tunnels: tuple[Tunnel, ...] = ()
    recovery: Mapping[Failure, tuple[Tunnel, ...]] = field(default_factory=dict)

    @property
    def links(self) -> set[LinkKey]:
        """The links that the working tunnels cross."""
        return {link for tunnel in self.tunnels for link in tunnel.links}

    def during(self, down: Failure) -> tuple[Tunnel, ...] | None:
        """The walks that carry the service while these links are down, or None if any traffic is lost."""
        if down in self.recovery:
            return self.recovery[down]
        walks = [tunnel.during(down) for tunnel in self.tunnels]
        return None if None in walks else tuple(walk for walk in walks if walk)

    def at_rate(self, mbps: float) -> "Allocation":
        """The same walks and backups for another total rate, of which each tunnel keeps its share."""

        def scaled(tunnels: tuple[Tunnel, ...]) -> tuple[Tunnel, ...]:
            total, unit = sum(tunnel.mbps for tunnel in tunnels), math.ulp(mbps)  # whole units add up exactly
            rates = [round(mbps * (tunnel.mbps / total) / unit) * unit for tunnel in tunnels[1:]]
            rates.insert(0, mbps - sum(rates))
            return tuple(replace(tunnel, mbps=rate) for tunnel, rate in zip(tunnels, rates, strict=False))

        return Allocation(scaled(self.tunnels), {f: scaled(ways) for f, ways in self.recovery.items()})


@dataclass(frozen=True, slots=True)
class Booking:
    """An admitted service.

    `request` is what the user asked for, and `service` what is promised now: the two differ under a policy
    with terms of its own, and while a failure has left the service `degraded` (the text says how). `home`
    is the allocation that a failure drove it from, which stays reserved for its return. `plan` names the plan
    that it belongs to, if any.
    """

    request: Service
    service: Service
    allocation: Allocation
    degraded: str | None = None
    home: Allocation | None = None
    plan: str | None = None


Step = Mapping[str, Booking | None]
"""Bookings that change together, in any order, by service id. None releases a service."""


@dataclass(frozen=True, slots=True)
class Refusal:
    """Why a request cannot be met.

    `reason` is a name for programs, such as NO_CAPACITY, and `detail` a sentence for people. `bottleneck`
    lists the links in the way, each as (from, to) where the direction matters.
    """

    reason: str
    detail: str
    bottleneck: tuple[tuple[str, str], ...] = ()

    def describe(self) -> dict[str, Any]:
        links = [list(link) for link in self.bottleneck]
        return {"reason": self.reason, "detail": self.detail, "bottleneck": links}
