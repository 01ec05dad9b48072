"""The load on each link while a switch is failing, which services with `protect: switches` must outlast.

The neighbours of a dead switch see their ports go down one at a time, and each then sends its tunnels on
their detours, whatever those services asked to be protected against. Backups that share capacity, because no
one link's failure calls on both, are then in use together. So under a switch's failure each survivable tunnel
counts with the most that any of its detours at that switch's links puts on an arc.
"""

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from optimizer.model import Allocation, Arc, Booking, Network, PartlyProtected, Service, Tunnel

Vector = NDArray[np.float64]
_NOISE_MBPS = 1e-9


class SwitchLoads:
    """`extra_mbps` has, for each node, what its switch's failure adds to each arc. It never changes.

    The sum must fit only on the arcs that are `relied_on`: elsewhere nobody was promised anything.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self.extra_mbps: dict[str, Vector] = {}
        # How many services rely on an arc: under any switch's failure, plus a correction for each switch.
        self._reliers: Vector = np.zeros(len(network.arcs))
        self._reliers_at: dict[str, Vector] = {}

    def changed(self, changes: Iterable[tuple[Booking | None, Booking | None]]) -> "SwitchLoads":
        """The loads after each first booking has given way to the second."""
        twin = copy.copy(self)
        twin.extra_mbps, twin._reliers_at = dict(self.extra_mbps), dict(self._reliers_at)
        for change in changes:
            for booking, sign in zip(change, (-1.0, 1.0), strict=True):
                if booking and booking.service.guarantee == "survivable":
                    twin._add(booking, sign)
        return twin

    def relied_on(self, node: str) -> NDArray[np.bool_]:
        """For each arc, whether a service that must outlive this switch has a tunnel or a backup on it."""
        return self._reliers + self._reliers_at.get(node, 0.0) > 0.5

    def overloaded(self, spare_mbps: Vector) -> dict[str, set[int]]:
        """For each switch whose failure needs more than is spare, the arcs where that breaks a promise."""
        short = (
            (node, (extra > spare_mbps) & self.relied_on(node)) for node, extra in self.extra_mbps.items()
        )
        return {node: set(np.flatnonzero(arcs).tolist()) for node, arcs in short if arcs.any()}

    def is_involved(self, booking: Booking, overloaded: dict[str, set[int]]) -> bool:
        """Whether the booking adds to one of these overloads, or would suffer from it."""
        if booking.service.guarantee != "survivable":
            return False
        extra, crossed = self._extra_of(booking.allocation), self._crossed_by(booking.allocation)
        return any(
            not arcs.isdisjoint(extra.get(node, ()))
            or (outlives_switch(self._network, booking.service, node) and not arcs.isdisjoint(crossed))
            for node, arcs in overloaded.items()
        )

    def _add(self, booking: Booking, sign: float) -> None:
        service, size = booking.service, len(self._reliers)
        for node, load in self._extra_of(booking.allocation).items():
            total = self.extra_mbps[node].copy() if node in self.extra_mbps else np.zeros(size)
            for arc, mbps in load.items():
                value = total[arc] + sign * mbps
                total[arc] = value if value > _NOISE_MBPS else 0.0
            self.extra_mbps[node] = total
        if service.protect == "switches":
            crossed = np.zeros(size)
            crossed[list(self._crossed_by(booking.allocation))] = sign
            as_a_rule = not (isinstance(service, PartlyProtected) and service.only is not None)
            if as_a_rule:
                self._reliers = self._reliers + crossed
            for node in _named_nodes(service):
                if correction := outlives_switch(self._network, service, node) - as_a_rule:
                    self._reliers_at[node] = self._reliers_at.get(node, 0.0) + correction * crossed

    def _extra_of(self, allocation: Allocation) -> dict[str, dict[int, float]]:
        """By node and arc, what an allocation adds to its working load. The node's own arcs are left out."""
        extra: defaultdict[str, dict[int, float]] = defaultdict(dict)
        for working, backups in _backups(allocation):
            held = _load(working)
            most: dict[tuple[str, Arc], float] = {}
            for nodes, walks in backups:
                switches = self._network.switches_around(nodes)
                for arc, mbps in _load(walks).items():
                    for node in switches:
                        if node not in arc and mbps - held[arc] > most.get((node, arc), _NOISE_MBPS):
                            most[node, arc] = mbps - held[arc]
            for (node, arc), mbps in most.items():
                index = self._network.arc_index[arc]
                extra[node][index] = extra[node].get(index, 0.0) + mbps
        return extra

    def _crossed_by(self, allocation: Allocation) -> set[int]:
        paths = [tunnel.path for tunnel in allocation.tunnels]
        paths += [walk.path for _, backups in _backups(allocation) for _, walks in backups for walk in walks]
        return {self._network.arc_index[arc] for path in paths for arc in pairwise(path)}


def outlives_switch(network: Network, service: Service, node: str) -> bool:
    """Whether the service is promised its rate while this node's switch is dead."""
    if service.protect != "switches" or node in (service.src, service.dst):
        return False
    return service.must_outlive(network.switch_failures[node])


def _named_nodes(service: Service) -> set[str]:
    """The nodes that a service's terms may treat differently from all others."""
    links = set(service.unprotected)
    if isinstance(service, PartlyProtected):
        links.update(*service.exempt, *service.only or ())
    return {service.src, service.dst}.union(*links)


_Backup = tuple[Iterable[str], Sequence[Tunnel]]


def _backups(allocation: Allocation) -> Iterator[tuple[Sequence[Tunnel], list[_Backup]]]:
    """Tunnels that fail over as one, and their backups: each with the nodes whose failure can set it off."""
    for tunnel in allocation.tunnels:
        walks = ((way.hop, Tunnel(tunnel.path[: way.hop] + way.path, tunnel.mbps)) for way in tunnel.detours)
        yield [tunnel], [(tunnel.path[hop : hop + 2], [walk]) for hop, walk in walks]
    if allocation.recovery:
        yield allocation.tunnels, [(set().union(*f), ways) for f, ways in allocation.recovery.items()]


def _load(walks: Iterable[Tunnel]) -> defaultdict[Arc, float]:
    load: defaultdict[Arc, float] = defaultdict(float)
    for walk in walks:
        for arc in pairwise(walk.path):
            load[arc] += walk.mbps
    return load
