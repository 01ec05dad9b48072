"""Checks that each host still has its addresses where it was seen, looks for it if not, and lets it expire.

A host that has moved or given up an address is replaced as soon as another answers. Mere silence takes much
longer to count, as a full queue may drop the questions while the host's traffic still flows.
"""

import math
from dataclasses import dataclass

from controller import frames
from controller.compiler.host_tags import VLAN_ID_BITS
from controller.relay import Emit, Relay
from controller.settings import Settings
from controller.topology import Topology
from controller.wiring import Host, Tag

RETRY_S = 1.0
PORT_DOWN_S = 3.0
"""A host is forgotten once its port has been down for so long."""
LEAST_MISSES = 10
CHECKS_AT_ONCE, SEARCHES_AT_ONCE = 50, 5
LOOK_EVERY_S = 0.5


@dataclass(slots=True)
class _Check:
    due_at: float
    answered_at: float
    misses: int = 0


class Bindings:
    def __init__(self, settings: Settings, topology: Topology, emit: Emit, relay: Relay) -> None:
        self._settings, self._topology, self._emit, self._relay = settings, topology, emit, relay
        self._checks: dict[str, _Check] = {}  # by IP address
        self._down_since: dict[str, float] = {}  # by MAC address
        self._next_look = -math.inf

    def answered(self, address: str, now: float) -> None:
        self._checks[address] = _Check(now + self._settings.host_check_s, now)

    def ask(self, host: Host, address: str) -> None:
        """Ask a host, on its own port, whether it has an address."""
        for tag in vlans_of(host):
            self._emit(host.dpid, [host.port], frames.with_tag(frames.question(address, host.mac), tag))

    def tick(self, now: float) -> bool:
        """Send the questions that are due, the longest due first. True if a binding has expired."""
        if now < self._next_look:
            return False
        self._next_look = now + LOOK_EVERY_S
        expired = self._expire_behind_dead_ports(now)
        checks, due = {}, []
        for host in self._topology.hosts.values():
            in_reach = self._topology.switches[host.dpid].adrift_since is None
            for address in (*host.ips, *host.ipv6):
                known = self._checks.get(address) if in_reach else None
                check = checks[address] = known or _Check(now + self._settings.host_check_s, now)
                if now >= check.due_at or (host.mac in self._down_since and not check.misses):
                    due.append((check.due_at, address, host))
        self._checks, searches = checks, 0
        for _, address, host in sorted(due)[:CHECKS_AT_ONCE]:
            check = checks[address]
            if check.misses >= LEAST_MISSES and now >= check.answered_at + self._settings.host_timeout_s:
                self._expire(host.mac, address)
                expired = True
                continue
            self.ask(host, address)
            if (check.misses or host.mac in self._down_since) and (
                searches := searches + 1
            ) <= SEARCHES_AT_ONCE:
                self._relay.ask_all(address, vlans_of(host), now)
            check.misses, check.due_at = check.misses + 1, now + RETRY_S
        return expired

    def _expire(self, mac: str, address: str) -> None:
        """A host goes with its last address."""
        hosts = self._topology.hosts
        hosts.unbind(address)
        if not (hosts[mac].ips or hosts[mac].ipv6):
            del hosts[mac]

    def _expire_behind_dead_ports(self, now: float) -> bool:
        topology = self._topology
        down = (
            host.mac for host in topology.hosts.values() if (port := topology.port(host.end)) and not port.up
        )
        self._down_since = {mac: self._down_since.get(mac, now) for mac in down}
        gone = [mac for mac, since in self._down_since.items() if now >= since + PORT_DOWN_S]
        for mac in gone:
            del topology.hosts[mac]
        return bool(gone)


def vlans_of(*hosts: Host) -> list[Tag | None]:
    """One tag for each VLAN that these hosts use, and None for untagged frames."""
    tags = {(kind, control & VLAN_ID_BITS) for host in hosts for kind, control in host.tags}
    return [None, *sorted(tags)]
