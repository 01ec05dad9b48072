"""How the ends of a cable are set up, apart from their queues."""

from collections.abc import Sequence

from emulation.system import batch, run, succeeds

HOST_MTU = 1500
TAG_ROOM_BYTES = 100
"""What a link between switches carries beyond a host's largest packet."""


def keep_quiet(interfaces: Sequence[str]) -> None:
    """Keep the machine's own stack from speaking or answering on ports. Call it before they go up."""
    no_ipv6 = "".join(f"link set dev {name} addrgenmode none\n" for name in interfaces)
    succeeds("ip", "-force", "-batch", "-", stdin=no_ipv6)  # fails where the kernel has no IPv6
    batch("ip", (f"link set dev {name} arp off" for name in interfaces))


def stop_offloading(interface: str) -> None:
    """Make a host send finished packets, one by one.

    The userspace datapath completes no checksums, and shapers should see single packets.
    """
    run("ethtool", "-K", interface, "tx", "off", "gso", "off")
