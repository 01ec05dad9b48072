"""The table of hosts: where each is, and its addresses and VLAN tags."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from ipaddress import ip_address
from typing import Any

from controller.compiler.host_tags import alias
from controller.wiring import End, Host, Tag

MAX_HOSTS = 4096
MAX_ADDRESSES = 16
"""Of each IP version, for each host. A further one takes the place of the oldest."""
MAX_TAGS = 64


class Hosts(dict[str, Host]):
    """Hosts by MAC address. An IP address has one owner: the host that has claimed it last."""

    def learn(self, mac: str, end: End, address: str | None = None, tag: Tag | None = None) -> bool:
        """Note where a host is, and an address or a tag of it. True if that is news."""
        known = self.get(mac)
        if not known and len(self) >= MAX_HOSTS:
            return False
        host = replace(known, dpid=end[0], port=end[1]) if known else Host(mac, *end)
        if address and address not in (*host.ips, *host.ipv6):
            self.unbind(address)
            if ":" in address:
                host = replace(host, ipv6=(*host.ipv6, address)[-MAX_ADDRESSES:])
            else:
                host = replace(host, ips=(*host.ips, address)[-MAX_ADDRESSES:])
        if tag and tag not in host.tags:
            host = replace(host, tags=(*host.tags, tag)[-MAX_TAGS:])
        if host != known:
            self[mac] = host
        return host != known

    def unbind(self, address: str) -> None:
        """Take an address from whichever host has it."""
        for host in [host for host in self.values() if address in host.ips or address in host.ipv6]:
            ips, ipv6 = (tuple(own for own in held if own != address) for held in (host.ips, host.ipv6))
            self[host.mac] = replace(host, ips=ips, ipv6=ipv6)

    def forget_where(self, is_gone: Callable[[Host], bool]) -> None:
        for host in list(filter(is_gone, self.values())):
            del self[host.mac]

    def behind_alias(self, mac: str) -> tuple[Host, Tag] | None:
        """The host and the tag that a source address stands for, if it is an alias."""
        tagging = self.values() if mac.startswith("5e:") and mac not in self else ()
        return next(
            ((host, tag) for host in tagging for tag in host.tags if alias(host.mac, tag) == mac), None
        )


def may_be_bound(address: str) -> bool:
    """Whether a host can be known by this IP address."""
    parsed = ip_address(address)
    return not (
        parsed.is_unspecified or parsed.is_multicast or (parsed.version == 6 and parsed.is_link_local)
    )


def as_fact(host: Host) -> list[Any]:
    """A host as the store keeps it."""
    more = [list(host.ipv6), [list(tag) for tag in host.tags]] if host.ipv6 or host.tags else []
    return [host.mac, host.dpid, host.port, list(host.ips), *more]


def from_fact(fact: Sequence[Any]) -> Host:
    mac, dpid, port, ips, *more = fact
    ipv6, tags = more or ((), ())
    return Host(mac, dpid, port, tuple(ips), tuple(ipv6), tuple((kind, control) for kind, control in tags))
