"""Holds the rules that services between the same two nodes share, and follows those nodes' hosts."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from controller.compiler.matches import ETH_TYPES
from controller.compiler.pairs import Locator, PairItem, pair_items
from controller.fences import Fences
from controller.rules import Rule
from controller.tasks import Loop
from controller.updater import Updater
from controller.wiring import Host, Wiring
from optimizer.model import Service

Pair = tuple[str, str, str | None, int]
"""The two ends of a service, its `address`, and its packets' Ethernet type."""


@dataclass(slots=True)
class _PairRules:
    services: int = 0
    rules: dict[PairItem, Rule] = field(default_factory=dict)


class Pairs:
    """`wiring()` gives the network as it is now."""

    def __init__(self, loop: Loop, updater: Updater, wiring: Callable[[], Wiring]) -> None:
        self._loop, self._updater, self._wiring = loop, updater, wiring
        self.fences = Fences(updater, wiring)
        self._pairs: dict[Pair, _PairRules] = {}
        self._pairs_at: dict[str, dict[Pair, None]] = {}
        self._chains_to: dict[str, Counter[tuple[str, int]]] = {}  # by first node and Ethernet type

    def hold(self, service: Service) -> list[Rule]:
        """Want the rules that this service shares with all between its two ends, and return them."""
        pair = _pair_of(service)
        if pair not in self._pairs:
            self._pairs[pair] = _PairRules()
            for node in (service.src, service.dst):
                self._pairs_at.setdefault(node, {})[pair] = None
            self._update(pair)
        self._pairs[pair].services += 1
        if service.is_chained and not service.address:
            self._chains_to.setdefault(service.dst, Counter())[service.src, pair[3]] += 1
        return list(self._pairs[pair].rules.values())

    def release(self, service: Service) -> list[Rule]:
        """Undo a `hold`. Returns the rules that are no longer wanted."""
        shared = self._pairs[pair := _pair_of(service)]
        shared.services -= 1
        if service.is_chained and not service.address:
            self._chains_to[service.dst] -= Counter([(service.src, pair[3])])
        if shared.services:
            return []
        self._updater.release(self._pairs.pop(pair).rules.values())
        for node in (service.src, service.dst):
            del self._pairs_at[node][pair]
        return list(shared.rules.values())

    async def follow_hosts(self, nodes: Iterable[str]) -> None:
        """Bring the rules in line with the hosts that these nodes have now."""
        self.fences.follow_hosts()
        for node in nodes:
            for pair in list(self._pairs_at.get(node, ())):
                if pair in self._pairs:
                    self._update(pair)
                await self._loop.pause()

    def guards_for(self, host: Host, wiring: Wiring) -> list[tuple[str, Rule]]:
        """The rules by which chains catch a host's packets, each with the chains' first node."""
        return [(wiring.nodes[fence[0]], fence) for fence in self.fences.before(host)] + [
            (src, Locator(wiring.network.dpids[src], host.mac, None, host.dpid, eth_type).rule())
            for src, eth_type in self._chains_to.get(wiring.nodes[host.dpid], ())
        ]

    def _update(self, pair: Pair) -> None:
        rules = self._pairs[pair].rules
        items = dict.fromkeys(pair_items(self._wiring(), *pair))
        new = [item for item in items if item not in rules]
        rules.update(zip(new, self._updater.hold(item.rule() for item in new), strict=True))
        self._updater.release([rules.pop(item) for item in list(rules) if item not in items])


def _pair_of(service: Service) -> Pair:
    address = str(service.address) if service.address else None
    return service.src, service.dst, address, ETH_TYPES[service.traffic.version]
