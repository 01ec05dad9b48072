"""The load on each arc when a switch fails, for services with `protect: switches`.

The switch's ports go down in any order, so a tunnel may be on any one of its detours at that switch's links.
That goes for every survivable service, also for those that were promised only the failure of a link.
"""

import copy
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import pairwise

from optimizer.model import Allocation, Arc, Network, Service
from optimizer.verify.bookings import Footprint, is_covered
from optimizer.verify.violation import units


class SwitchSums:
    """For each arc, what each switch's failure adds to it, and how many services count on it then."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._extra: defaultdict[Arc, Counter[str]] = defaultdict(Counter)
        self._protected: defaultdict[Arc, Counter[frozenset[str]]] = defaultdict(Counter)
        """Services by the switches that they are not protected against."""

    def copy(self) -> "SwitchSums":
        twin = copy.copy(self)
        twin._extra = defaultdict(Counter, {arc: +extra for arc, extra in self._extra.items()})
        twin._protected = defaultdict(Counter, {arc: +kinds for arc, kinds in self._protected.items()})
        return twin

    def count(self, footprint: Footprint, sign: int) -> None:
        if (booking := footprint.survivable) is None:
            return
        for (arc, node), amount in _extra(self._network, booking.allocation).items():
            self._extra[arc][node] += sign * amount
        if booking.service.protect == "switches":
            uncovered = self._uncovered(booking.service)
            for arc in footprint.crossed:
                self._protected[arc][uncovered] += sign
                if not self._protected[arc][uncovered]:
                    del self._protected[arc][uncovered]

    def worst(self, arc: Arc) -> tuple[int, str] | None:
        """The most that a switch's failure adds to the arc while a service counts on it, and that switch."""
        if not (kinds := self._protected.get(arc)):
            return None
        added = ((amount, node) for node, amount in self._extra[arc].items())
        return max((one for one in added if any(one[1] not in kind for kind in kinds)), default=None)

    def _uncovered(self, service: Service) -> frozenset[str]:
        ends = frozenset((service.src, service.dst))
        if type(service) is Service and not service.unprotected:
            return ends
        failures = self._network.switch_failures
        return ends.union(node for node, failure in failures.items() if not is_covered(service, failure))


def _extra(network: Network, allocation: Allocation) -> Counter[tuple[Arc, str]]:
    """By arc and switch, the most that backups add to the working load. The switch's own are left out."""
    total: Counter[tuple[Arc, str]] = Counter()
    for tunnel in allocation.tunnels:
        most: Counter[tuple[Arc, str]] = Counter()
        for detour in tunnel.detours:
            more = Counter(pairwise(detour.path)) - Counter(pairwise(tunnel.path[detour.hop :]))
            amounts = {arc: times * units(tunnel.mbps) for arc, times in more.items()}
            _raise_to(most, amounts, network.switches_around(tunnel.path[detour.hop : detour.hop + 2]))
        total.update(most)
    most = Counter()
    for failure, walks in allocation.recovery.items():
        change: Counter[Arc] = Counter()
        for tunnels, sign in ((walks, 1), (allocation.tunnels, -1)):
            for tunnel in tunnels:
                for arc in pairwise(tunnel.path):
                    change[arc] += sign * units(tunnel.mbps)
        _raise_to(most, change, network.switches_around(node for link in failure for node in link))
    total.update(most)
    return total


def _raise_to(most: Counter[tuple[Arc, str]], amounts: dict[Arc, int], nodes: Iterable[str]) -> None:
    for node in nodes:
        for arc, amount in amounts.items():
            if node not in arc and amount > most[arc, node]:
                most[arc, node] = amount
