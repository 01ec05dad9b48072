"""The frames in which a host says that it has an address: ARP, and IPv6's neighbour advertisements.

The controller sees them until it knows the address. From then on the switch forwards them alone.
"""

from typing import Any

from controller.compiler.matches import ICMPV6
from controller.rules import ARP, IPV6
from controller.wiring import Host

ADVERTISEMENT = 136
_ADVERTISED = {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": ADVERTISEMENT}
_GLOBAL, _UNIQUE_LOCAL = ("2000::", "e000::"), ("fc00::", "fe00::")
NEW_ADDRESSES: tuple[dict[str, Any], ...] = (
    {"eth_type": ARP},
    *({**_ADVERTISED, "ipv6_src": prefix} for prefix in (_GLOBAL, _UNIQUE_LOCAL)),
)


def known_addresses(host: Host) -> list[dict[str, Any]]:
    """The fields of such frames, for each address that the host is known to have."""
    return [
        *({"eth_type": ARP, "arp_spa": ip} for ip in host.ips),
        *({**_ADVERTISED, "ipv6_src": ip} for ip in host.ipv6),
    ]
