"""Keeps a chain closed from the moment that one of its hosts moves until the chain has followed.

A fence drops the chain's packets at the switch where they now enter. A host that has moved gets its routes
only once its fences stand. A host that is not known may turn up anywhere, and send before it shows its
address: so meanwhile, fences stand wherever the chain would miss its packets.
"""

from collections.abc import Callable, Iterable, Iterator

from controller.compiler.matches import fine_priority, match_fields
from controller.packets import Header
from controller.rules import INGRESS, Flow, Rule, Table, where
from controller.updater import Updater
from controller.wiring import Host, Wiring
from optimizer.model import Service
from optimizer.model.match import Address


def nodes_now(wiring: Wiring, service: Service) -> tuple[str, str]:
    """Where a service's two ends are. A host that is not known counts as being where it was."""

    def node_of(address: Address | None, last_node: str) -> str:
        host = wiring.host_with(str(address)) if address else None
        return wiring.nodes.get(host.dpid, last_node) if host else last_node

    return node_of(service.src_host, service.src), node_of(service.dst_host, service.dst)


def unknown_hosts(wiring: Wiring, service: Service) -> list[str]:
    """Those addresses among a service's two ends that no known host has."""
    addresses = map(str, filter(None, (service.src_host, service.dst_host)))
    return [address for address in addresses if not wiring.host_with(address)]


class Fences:
    """`wiring()` gives the network as it is now."""

    def __init__(self, updater: Updater, wiring: Callable[[], Wiring]) -> None:
        self._updater, self._wiring = updater, wiring
        self._chains: dict[str, Service] = {}
        self._standing: dict[str, list[Rule]] = {}

    def guard(self, name: str, chain: Service | None) -> None:
        """Say between which nodes the switches carry a chain for hosts, or with None that it has gone."""
        if chain:
            self._chains[name] = chain
        else:
            self._chains.pop(name, None)
        self._update(name)

    def follow_hosts(self) -> None:
        """A fence stays while its host is not known, as that may still be where it was seen last."""
        wiring = self._wiring()
        for name, chain in self._chains.items():
            hosts = filter(None, (chain.src_host, chain.dst_host))
            self._update(name, keep=not all(wiring.host_with(str(address)) for address in hosts))

    def before(self, host: Host) -> Iterator[Rule]:
        """The fences that must stand before a host may send or receive."""
        addresses = {*host.ips, *host.ipv6}
        for name, fences in self._standing.items():
            chain = self._chains[name]
            is_an_end = not addresses.isdisjoint(map(str, (chain.src_host, chain.dst_host)))
            may_be_one = bool(unknown_hosts(self._wiring(), chain))
            if is_an_end or may_be_one or self._wiring().nodes.get(host.dpid) == chain.dst:
                dpids = self._wiring().network.dpids
                entries = {host.dpid, *(dpids.get(node) for node in nodes_now(self._wiring(), chain))}
                yield from (fence for fence in fences if fence[0] in entries)

    def sought(self) -> set[str]:
        """The addresses of chains' hosts that are not known."""
        return {
            address for chain in self._chains.values() for address in unknown_hosts(self._wiring(), chain)
        }

    def chained_to(self, dpid: int, header: Header, wiring: Wiring) -> set[int]:
        """The switches whose hosts a packet from this one may reach only through a chain for hosts."""
        return {
            wiring.network.dpids[node]
            for chain in self._chains.values()
            if (chain.src_host or chain.src == wiring.nodes.get(dpid)) and header.could_belong_to(chain)
            for node in _last_nodes(wiring, chain)
        }

    def _update(self, name: str, keep: bool = False) -> None:
        wiring, old = self._wiring(), self._standing.pop(name, [])
        kept = [fence for fence in old if keep and fence[0] in wiring.nodes]
        needed = _fences(wiring, self._chains[name]) if name in self._chains else ()
        if new := dict.fromkeys([*kept, *needed]):
            self._standing[name] = self._updater.hold(new)
        self._updater.release(fence for fence in old if fence[0] in self._updater.tables)


def _last_nodes(wiring: Wiring, chain: Service) -> Iterable[str]:
    """The nodes at which a chain's receiver may be."""
    if chain.dst_host and not wiring.host_with(str(chain.dst_host)):
        return wiring.network.dpids
    return chain.dst, nodes_now(wiring, chain)[1]


def _fences(wiring: Wiring, chain: Service) -> Iterator[Rule]:
    (src, dst), unknown = nodes_now(wiring, chain), unknown_hosts(wiring, chain)
    entries = set(wiring.network.dpids) if str(chain.src_host) in unknown else {src}
    if dst == chain.dst and str(chain.dst_host) not in unknown:
        entries.discard(chain.src)
    fields = match_fields(chain)
    for node in sorted(entries):
        for mac in [None] if chain.dst_host or chain.address else [host.mac for host in wiring.hosts_at(dst)]:
            match = where(**fields, eth_dst=mac)
            yield (
                wiring.network.dpids[node],
                Flow(Table.LOCATE, fine_priority(fields), match, wave=INGRESS, guards=True),
            )
