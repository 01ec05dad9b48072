"""Cuts: the quick proof that no rearrangement can help, and the links to name in a refusal."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from optimizer.flows.default.routes import NO_FAILURE, failures_by_hop
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Booking, Failure, Service
from optimizer.paths import plain_path

CUTS_PER_END = 4


class Cuts:
    """The cuts between a newcomer's ends that have no arc with room for all of it.

    `ledger` holds everything but the newcomer, and `firm` the part of that which cannot move.
    """

    def __init__(self, ledger: Ledger, firm: Ledger, movable: Sequence[Booking], service: Service) -> None:
        self._ledger, self._firm, self._service = ledger, firm, service
        index = ledger.network.node_index
        self._tails = np.array([index[tail] for tail, _ in ledger.network.arcs], dtype=int)
        self._heads = self._tails[np.arange(len(self._tails)) ^ 1]
        self._flows = [booking.service for booking in movable] + [service]
        self._sources = np.array([index[flow.src] for flow in self._flows])
        self._sinks = np.array([index[flow.dst] for flow in self._flows])

    def too_narrow(self) -> list[int] | None:
        """The arcs of a cut that is too narrow for the flows that must cross it, whatever their routes."""
        return self._overfull(NO_FAILURE, self._ledger.free_mbps(), self._firm.free_mbps())

    def too_narrow_in_failure(self) -> list[int] | None:
        """The arcs that a failure leaves of a cut, if they are too narrow for the flows that outlive it."""
        for failure in self._failures():
            room_mbps = self._ledger.free_mbps_during(failure)
            arcs = self._overfull(failure, room_mbps, self._firm.free_mbps_during(failure))
            if arcs is not None:
                return arcs or self._ledger.arcs_of(sorted(failure))[::2]
        return None

    def in_the_way(self) -> list[int]:
        """The arcs of the tightest cut as things stand: for working traffic, or else under a failure."""
        cuts = self._measured(NO_FAILURE, self._ledger.free_mbps())
        for failure in () if cuts and not self._service.split else self._failures():
            cuts += self._measured(failure, self._ledger.free_mbps_during(failure))
        if cuts:
            return min(cuts)[1]
        network, service = self._ledger.network, self._service
        path = plain_path(network, service.src, service.dst, self._ledger.down) or ()
        return [network.arc_index[path[hop], path[hop + 1]] for hop in range(len(path) - 1)]

    def _measured(self, failure: Failure, room_mbps: Vector) -> list[tuple[float, list[int]]]:
        cuts = (self._leaving(inside, failure) for inside in self._sides(room_mbps))
        room_of = np.sum if self._service.split else np.max
        return [(float(room_of(room_mbps[arcs])), arcs) for arcs in cuts if arcs]

    def _failures(self) -> list[Failure]:
        """A failure that narrows a cut to less than one path hits every path, so any one path will do."""
        ledger, service = self._ledger, self._service
        path = plain_path(ledger.network, service.src, service.dst, ledger.down) or ()
        return [
            failure for group in failures_by_hop(ledger.network, service, path).values() for failure in group
        ]

    def _overfull(self, failure: Failure, room_mbps: Vector, firm_room_mbps: Vector) -> list[int] | None:
        for inside in self._sides(room_mbps):
            arcs = self._leaving(inside, failure)
            if not self._service.split and all(firm_room_mbps[arcs] < self._service.mbps - EPSILON):
                return arcs
            crossing = (
                self._flows[at] for at in np.flatnonzero(inside[self._sources] & ~inside[self._sinks])
            )
            needed_mbps = sum(flow.mbps for flow in crossing if not failure or self._outlives(flow, failure))
            if needed_mbps > firm_room_mbps[arcs].sum() + EPSILON * (1 + len(arcs)):
                return arcs
        return None

    def _outlives(self, flow: Service, failure: Failure) -> bool:
        return failure in flow.failures_at(self._ledger.network, min(failure))

    def _leaving(self, inside: NDArray[np.bool_], failure: Failure) -> list[int]:
        crossing = inside[self._tails] & ~inside[self._heads] & self._ledger.up
        crossing[self._ledger.arcs_of(failure)] = False
        return np.flatnonzero(crossing).tolist()

    def _sides(self, room_mbps: Vector) -> Iterator[NDArray[np.bool_]]:
        """The source's side of each cut, as a mask of nodes."""
        src, dst = self._service.src, self._service.dst
        nested = list(islice(self._grow(src, dst, room_mbps.tolist(), 0), CUTS_PER_END))
        yield from nested
        if nested:
            yield from (~side for side in islice(self._grow(dst, src, room_mbps.tolist(), 1), CUTS_PER_END))

    def _grow(self, start: str, end: str, room_mbps: list[float], flip: int) -> Iterator[NDArray[np.bool_]]:
        """All that wide arcs reach from `start`; then the same beyond the widest arc out, and so on."""
        network, wide_mbps = self._ledger.network, self._service.mbps - EPSILON
        reached, stack = {start}, [start]
        narrow: list[tuple[float, str]] = []
        while True:
            while stack and end not in reached:
                for neighbour, arc in network.arcs_from[stack.pop()]:
                    if neighbour in reached:
                        continue
                    if room_mbps[arc ^ flip] >= wide_mbps:
                        reached.add(neighbour)
                        stack.append(neighbour)
                    else:
                        narrow.append((room_mbps[arc ^ flip], neighbour))
            if end in reached:
                return
            side = np.zeros(len(network.nodes), dtype=bool)
            side[[network.node_index[node] for node in reached]] = True
            yield side
            if not (narrow := [way for way in narrow if way[1] not in reached and way[1] != end]):
                return
            stack.append(max(narrow)[1])
            reached.add(stack[-1])
