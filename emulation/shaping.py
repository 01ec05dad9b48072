"""The `tc` commands that hold one direction of a link to its capacity, with guaranteed traffic first.

    1: htb -+- 1:1 capacity -+- 1:10 guaranteed (one 802.1Q tag)
            |                +- 1:20 everything else, in a short queue
            +- 1:30 LLDP, ARP and BFD, beside the capacity
            +- 1:40 drops all, while the link is cut silently

OpenFlow queues cannot do this, as the userspace datapath ignores `set_queue`. The bulk queue drops at its
head: a drop at the tail is an error to the sender, and the userspace datapath then abandons the rest of its
batch, guaranteed packets included.
"""

from dataclasses import dataclass

FRAME_BYTES = 1514
TAG_BYTES = 4
CONTROL_BITS = 1_000_000
BULK_QUEUE_S = 0.03
HEADROOM = 1.005
"""On a fully reserved link, this lets the guaranteed queue drain after a burst."""
_CONTROL = (
    "protocol 0x88cc prio 2 u32 match u32 0 0",
    "protocol arp prio 3 u32 match u32 0 0",
    "protocol ip prio 4 u32 match ip protocol 17 0xff match ip dport 3784 0xffff match ip dst 169.254.1.0/31",
)


@dataclass(frozen=True)
class Shaper:
    """`inline_tags` says that a tag adds to a packet's length, as it does on the userspace datapath."""

    burst_ms: float
    priority: bool = True
    inline_tags: bool = True
    delays: bool = False

    def commands(self, interface: str, capacity_mbps: float, delay_ms: float = 0.0) -> list[str]:
        """Lines for `tc -batch`."""
        bits = max(round(capacity_mbps * 1e6), 1000)
        bytes_per_s = bits / 8
        guaranteed_bytes = (
            round(1.5 * bytes_per_s * self.burst_ms / 1000) + 64 * FRAME_BYTES
        )  # all meters' bursts
        bulk_packets = max(20, round(bytes_per_s * BULK_QUEUE_S / FRAME_BYTES))
        burst = max(2 * FRAME_BYTES, round(bytes_per_s * 0.01))
        generous = round(bits * HEADROOM)

        # Rates count frames as hosts send them, so the tag is left out.
        root = f"root stab overhead -{TAG_BYTES}" if self.inline_tags else "root"
        lines = []
        if self.delays and delay_ms:
            limit = round(guaranteed_bytes + bytes_per_s * delay_ms / 1000) // 64
            lines.append(
                f"qdisc add dev {interface} {root} handle 9: netem delay {delay_ms:.3f}ms limit {limit}"
            )
            root = "parent 9:1"
        lines.append(f"qdisc add dev {interface} {root} handle 1: htb default 20")
        for parent, number, rate, ceiling, rank, queue in (
            ("1:", 1, bits, bits, 0, None),
            ("1:1", 10, generous, generous, 1, f"bfifo limit {guaranteed_bytes}"),
            ("1:1", 20, 8 * 100, bits, 2, f"pfifo_head_drop limit {bulk_packets}"),
            ("1:", 30, CONTROL_BITS, CONTROL_BITS, 0, "pfifo limit 1000"),
            ("1:", 40, CONTROL_BITS, CONTROL_BITS, 0, "pfifo_head_drop limit 0"),
        ):
            own_burst = 1 if number == 20 else burst  # bulk only borrows
            lines.append(
                f"class add dev {interface} parent {parent} classid 1:{number} htb rate {rate}bit "
                f"ceil {ceiling}bit burst {own_burst} cburst {burst} prio {rank} quantum {FRAME_BYTES}"
            )
            if queue:
                lines.append(f"qdisc add dev {interface} parent 1:{number} {queue}")
        if self.priority:
            lines += [f"filter add dev {interface} parent 1: {match} flowid 1:30" for match in _CONTROL]
            lines.append(
                f"filter add dev {interface} parent 1: protocol 802.1Q prio 5 u32 match u32 0 0 flowid 1:10"
            )
        return lines


def silence(interface: str) -> str:
    """Drop everything that leaves, while the carrier stays up."""
    return f"filter add dev {interface} parent 1: protocol all prio 1 u32 match u32 0 0 flowid 1:40"


def unsilence(interface: str) -> str:
    return f"filter del dev {interface} parent 1: protocol all prio 1"
