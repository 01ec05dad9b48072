"""What is reserved on links and nodes."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from optimizer.model import Allocation, Booking, Detour, Failure, LinkKey, Network, Service, Step, Tunnel
from optimizer.switch_loads import SwitchLoads

Vector = NDArray[np.float64]
"""One number for each arc, in the order of `Network.arcs`."""
Site = tuple[str, str]
"""A function on a node: (node, function)."""
EPSILON = 1e-7
"""Rates in Mbit/s that differ by less than this are equal. The verifier allows ten times as much."""
_NONE: Mapping[Any, Any] = {}
"""Shared by all usages that have none of something, as an empty dictionary for each would add up."""


@dataclass(frozen=True, slots=True)
class Usage:
    """What one service reserves, by arc index. `extra` is max(0, recovery - working) for each failure."""

    working: dict[int, float]
    extra: Mapping[Failure, dict[int, float]]
    functions: Mapping[Site, float]
    cores: Mapping[Site, float]
    chain_arcs: Mapping[int, float]


@dataclass(frozen=True, slots=True)
class Hold:
    """Capacity that no booking uses and that a policy must leave free, and the bookings that must stay.

    A value in `extra_mbps` may be negative, where `working_mbps` covers what that failure needs.
    """

    working_mbps: Vector
    extra_mbps: Mapping[Failure, Vector]
    function_mbps: Mapping[Site, float]
    dedicated_cores: Mapping[Site, float]
    chain_walks: Vector
    is_fixed: Callable[[Booking], bool]


class Ledger:
    """The bookings on a network, and their sums.

    Policies read it and never change it. To try steps out they take a `copy`, which is cheap: arrays are
    replaced and never written in place, so copies share them.
    """

    def __init__(self, network: Network, down: Iterable[LinkKey] = ()) -> None:
        self.network = network
        self._origin: tuple[Ledger, str] | None = None  # what `without` made this ledger from
        self._derived: WeakSet[Ledger] = WeakSet()
        self.capacity_mbps: Vector = np.repeat([float(link.capacity_mbps) for link in network.links], 2)
        self.migration_cost: Vector = np.repeat([float(link.migration_cost) for link in network.links], 2)
        self.working_mbps: Vector = np.zeros(len(network.arcs))
        self.extra_mbps: dict[Failure, Vector] = {}
        self.function_mbps: dict[Site, float] = {}
        self.dedicated_cores: dict[Site, float] = {}
        self.chain_walks: Vector = np.zeros(len(network.arcs))  # how many chains cross an arc, or may
        self.switch_protected = 0  # how many services have `protect: switches`
        self.held: Hold | None = None  # the part of the sums that belongs to no booking
        self.dead: frozenset[Site] = frozenset()  # functions that cannot run on those nodes now
        self._backup_mbps: Vector | None = None
        self.set_down(down)

    def set_down(self, links: Iterable[LinkKey]) -> None:
        """Say which links are down. Bookings stay as they are."""
        self.down: Failure = frozenset(links)
        self.up: NDArray[np.bool_] = np.ones(len(self.network.arcs), dtype=bool)
        self.up[self.arcs_of(self.down)] = False

    def dead_among(self, functions: Collection[str]) -> list[Site]:
        """The dead sites of these functions, on any node."""
        return sorted(site for site in self.dead if site[1] in functions)

    def passes_dead(self, allocation: Allocation) -> bool:
        """Whether a walk or a backup passes a function that is dead."""
        return bool(self.dead) and not self.dead.isdisjoint(sites_in(allocation))

    def is_usable(self, service: Service, allocation: Allocation) -> bool:
        """Whether every link and every function of the walks and their backups works."""
        return self.down.isdisjoint(self.links_used(service, allocation)) and not self.passes_dead(allocation)

    def arcs_of(self, links: Iterable[LinkKey]) -> list[int]:
        """The indices of both directions of these links."""
        return [self.network.arc_index[link] ^ side for link in links for side in (0, 1)]

    @cached_property
    def bookings(self) -> dict[str, Booking]:
        """The bookings by service id, oldest first."""
        return self._inherited("bookings")

    @cached_property
    def usage(self) -> dict[str, Usage]:
        """What each booking reserves, by service id."""
        return self._inherited("usage")

    @cached_property
    def switch_loads(self) -> SwitchLoads:
        """What backups carry when a switch fails. It is summed at the first use, and kept up from then on."""
        return SwitchLoads(self.network).changed((None, booking) for booking in self.bookings.values())

    def copy(self) -> "Ledger":
        twin = self._with_same_sums()
        twin.bookings, twin.usage = dict(self.bookings), dict(self.usage)
        if "switch_loads" in vars(self):
            twin.switch_loads = self.switch_loads
        return twin

    def holding(self, hold: Hold) -> "Ledger":
        """The ledger with more capacity counted as taken. It shares the bookings: only read it."""
        twin = self._with_same_sums()
        twin.bookings, twin.usage, twin.held, twin._backup_mbps = self.bookings, self.usage, hold, None
        twin.working_mbps = self.working_mbps + hold.working_mbps
        twin.chain_walks = self.chain_walks + hold.chain_walks
        for failure, more in hold.extra_mbps.items():
            twin.extra_mbps[failure] = self.extra_mbps.get(failure, 0.0) + more
        for site, mbps in hold.function_mbps.items():
            twin.function_mbps[site] = self.function_mbps.get(site, 0.0) + mbps
        for site, cores in hold.dedicated_cores.items():
            twin.dedicated_cores[site] = self.dedicated_cores.get(site, 0.0) + cores
        return twin

    def without(self, service_id: str) -> "Ledger":
        """The ledger as if that service had left; this very ledger if it is not booked.

        Its bookings are copied only when they are read, or either ledger changes. Most resizes and reroutes
        read only the sums, and so cost the same among any number of services.
        """
        if service_id not in self.bookings:
            return self
        twin = self._with_same_sums()
        twin._origin = (self, service_id)
        twin._add(self.usage[service_id], -1.0)
        self._derived.add(twin)
        return twin

    def _with_same_sums(self) -> "Ledger":
        twin = copy.copy(self)
        for name in ("bookings", "usage", "switch_loads"):
            vars(twin).pop(name, None)
        twin._origin, twin._derived = None, WeakSet()
        twin.extra_mbps, twin.function_mbps = dict(self.extra_mbps), dict(self.function_mbps)
        twin.dedicated_cores = dict(self.dedicated_cores)
        return twin

    def _inherited(self, attribute: str) -> dict[str, Any]:
        if self._origin is None:
            return {}
        parent, service_id = self._origin
        entries = dict(getattr(parent, attribute))
        entries.pop(service_id, None)
        return entries

    def apply(self, step: Step) -> None:
        """Record a step. It checks nothing: that is the verifier's job."""
        if self._derived:
            for twin in self._derived:  # each takes its own copy before this one changes
                twin.bookings, twin.usage, twin._origin = twin.bookings, twin.usage, None
            self._derived.clear()
        if "switch_loads" in vars(self):
            changes = ((self.bookings.get(name), booking) for name, booking in step.items())
            self.switch_loads = self.switch_loads.changed(changes)
        for service_id, booking in step.items():
            if service_id in self.usage:
                self._add(self.usage[service_id], -1.0)
                self.switch_protected -= self.bookings[service_id].service.protect == "switches"
            if booking is None:
                self.bookings.pop(service_id, None)
                self.usage.pop(service_id, None)
            else:
                self.bookings[service_id] = booking
                self.usage[service_id] = self.usage_of(booking.service, booking.allocation)
                self._add(self.usage[service_id], 1.0)
                self.switch_protected += booking.service.protect == "switches"

    @property
    def backup_mbps(self) -> Vector:
        """Backup capacity on each arc: the most that any one failure adds to it."""
        if self._backup_mbps is None:
            most = np.zeros_like(self.working_mbps)
            for extra in self.extra_mbps.values():
                np.maximum(most, extra, out=most)
            self._backup_mbps = most
        return self._backup_mbps

    def free_mbps(self) -> Vector:
        """Room for new working traffic on each arc, leaving every backup whole. Zero where a link is down."""
        return np.maximum(self.capacity_mbps - self.working_mbps - self.backup_mbps, 0.0) * self.up

    def free_mbps_during(self, failure: Failure) -> Vector:
        """Room on each arc while `failure` lasts, beyond the backups that it calls on."""
        free = np.maximum(self.capacity_mbps - self.working_mbps - self.extra_mbps.get(failure, 0.0), 0.0)
        free[self.arcs_of(failure)] = 0.0
        return free * self.up

    def movable(self) -> list[Booking]:
        """The guaranteed flows that a policy may move. Those of a plan or with a delay bound stay.

        A flow that still crosses a link that is down passes a switch out of the controller's reach.
        """
        return [
            booking
            for booking in self.bookings.values()
            if booking.service.kind == "flow"
            and booking.service.guaranteed
            and booking.allocation.tunnels
            and not (booking.plan or booking.service.express)
            and not (self.held and self.held.is_fixed(booking))
            and (not self.down or self.down.isdisjoint(booking.allocation.links))
        ]

    def load_of(self, tunnels: Iterable[Tunnel]) -> dict[int, float]:
        """The rate that tunnels put on each arc that they cross, by arc index."""
        load: dict[int, float] = {}
        for tunnel in tunnels:
            for arc in pairwise(tunnel.path):
                index = self.network.arc_index[arc]
                load[index] = load[index] + tunnel.mbps if index in load else tunnel.mbps
        return load

    def failures_hitting(self, service: Service, allocation: Allocation) -> list[Failure]:
        """The failures that cut a working tunnel and that the service must outlive."""
        if service.guarantee != "survivable":
            return []
        hits = (f for link in sorted(allocation.links) for f in service.failures_at(self.network, link))
        return list(dict.fromkeys(hits))

    def links_used(self, service: Service, allocation: Allocation) -> set[LinkKey]:
        """The links of the working tunnels and of all backups."""
        links = allocation.links
        for failure in self.failures_hitting(service, allocation):
            links.update(link for walk in allocation.during(failure) or () for link in walk.links)
        return links

    def usage_of(self, service: Service, allocation: Allocation) -> Usage:
        """What an allocation would reserve. Best-effort traffic takes functions, but no bandwidth."""
        working = self.load_of(allocation.tunnels) if service.guaranteed else {}
        states, extra = [allocation.tunnels], {}
        for failure in self.failures_hitting(service, allocation):
            states.append(allocation.during(failure) or ())
            extra[failure] = {
                arc: mbps - working[arc] if arc in working else mbps
                for arc, mbps in self.load_of(states[-1]).items()
                if mbps > working.get(arc, 0.0)
            }
        if not service.functions:
            return Usage(working, extra or _NONE, _NONE, _NONE, _NONE)
        functions: dict[Site, float] = {}
        cores: dict[Site, float] = {}
        for walks in states:
            for most, load in zip((functions, cores), _function_loads(walks), strict=True):
                most.update({site: max(most.get(site, 0.0), amount) for site, amount in load.items()})
        return Usage(working, extra, functions, cores, {arc: 1.0 for w in states for arc in self.load_of(w)})

    def _add(self, usage: Usage, sign: float) -> None:
        self.working_mbps = _plus(self.working_mbps, usage.working, sign)
        for failure, extra in usage.extra.items():
            before = self.extra_mbps.pop(failure, None)
            after = _plus(np.zeros_like(self.working_mbps) if before is None else before, extra, sign)
            if after.any():
                self.extra_mbps[failure] = after
            if self._backup_mbps is not None:
                self._backup_mbps = np.maximum(self._backup_mbps, after) if sign > 0 else None
        if usage.chain_arcs:
            self.chain_walks = _plus(self.chain_walks, usage.chain_arcs, sign)
        for totals, load in ((self.function_mbps, usage.functions), (self.dedicated_cores, usage.cores)):
            for site, amount in load.items():
                total = totals.pop(site, 0.0) + sign * amount
                if total > EPSILON:
                    totals[site] = total


def sites_in(allocation: Allocation) -> set[Site]:
    """Every function that an allocation's packets may meet, on backups too."""
    walks: list[Tunnel | Detour] = []
    for tunnel in chain(allocation.tunnels, *allocation.recovery.values()):
        walks += [tunnel, *tunnel.detours]
    return {(walk.path[place.hop], place.name) for walk in walks for place in walk.functions}


def _plus(vector: Vector, load: Mapping[int, float], sign: float) -> Vector:
    total = vector.copy()
    for arc, mbps in load.items():
        value = total[arc] + sign * mbps
        total[arc] = value if value > EPSILON / 100 else 0.0  # rounding must not leave a phantom load
    return total


def _function_loads(tunnels: Iterable[Tunnel]) -> tuple[dict[Site, float], dict[Site, float]]:
    """The rate through pooled instances, and the dedicated cores."""
    mbps: dict[Site, float] = {}
    cores: dict[Site, float] = {}
    for tunnel in tunnels:
        for place in tunnel.functions:
            site = (tunnel.path[place.hop], place.name)
            load = cores if place.cores else mbps
            load[site] = load.get(site, 0.0) + (place.cores or tunnel.mbps)
    return mbps, cores
