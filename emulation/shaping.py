"""The `tc` commands that hold one direction of a link to its capacity, with guaranteed traffic first.

    1: htb -+- 1:1 capacity -+- 1:2 guaranteed (one 802.1Q tag) -+- 1:5 express (priority bits 5)
            |                |                                   +- 1:10 the others
            |                +- 1:20 everything else, in a short queue
            +- 1:30 LLDP, ARP and BFD, beside the capacity
            +- 1:40 drops all, while the link is cut silently

OpenFlow queues cannot do this, as the userspace datapath ignores `set_queue`. The bulk queue drops at its
head: a drop at the tail is an error to the sender, and the userspace datapath then abandons the rest of its
batch, guaranteed packets included.
"""

from dataclasses import dataclass
from functools import cache

from emulation.system import succeeds
from optimizer.nameplate import Nameplate

FRAME_BYTES = 1514
TAG_BYTES = 4
CONTROL_BITS = 1_000_000
BULK_QUEUE_S = 0.03
BURST_MS = 250
"""The burst that the controller's meters allow, unless its settings say otherwise."""
HEADROOM = 1.005
"""On a fully reserved link, this lets the guaranteed queue drain after a burst."""
_BORROWING = 800
"""The rate in bit/s of a class that only borrows, and so goes after those that have a rate of their own."""
_CONTROL = (
    "protocol 0x88cc prio 2 u32 match u32 0 0",
    "protocol arp prio 3 u32 match u32 0 0",
    "protocol ip prio 4 u32 match ip protocol 17 0xff match ip dport 3784 0xffff match ip dst 169.254.1.0/31",
)
_EXPRESS_PROGRAM = (
    "32 0 0 4294963248",  # is the tag kept beside the frame, as on the kernel datapath?
    "21 2 0 0",
    "32 0 0 4294963244",  # then load it from there,
    "5 0 0 1",
    "40 0 0 14",  # and otherwise from the frame
    "116 0 0 13",  # keep its priority bits
    "21 0 1 5",  # and match if they are 5
    "6 0 0 4294967295",
    "6 0 0 0",
)
_EXPRESS = f"bpf bytecode '{len(_EXPRESS_PROGRAM)},{','.join(_EXPRESS_PROGRAM)}'"
"""Classic BPF for `flower vlan_prio 5`, which fewer kernels have. `u32` cannot see a tag beside the frame."""


@cache
def can_sort_express() -> bool:
    """Whether this kernel has the filter that picks out express frames."""
    trial = f"qdisc add dev lo root handle 1: htb\nfilter add dev lo parent 1: {_EXPRESS} flowid 1:5\n"
    return succeeds("unshare", "--net", "tc", "-batch", "-", stdin=trial)


@cache
def has_netem() -> bool:
    """Whether this kernel can delay and lose packets."""
    trial = "qdisc add dev lo root handle 9: netem delay 1ms\nqdisc add dev lo parent 9:1 htb\n"
    return succeeds("unshare", "--net", "tc", "-batch", "-", stdin=trial)


def nameplate_address(capacity_mbps: float, delay_ms: float, priority: bool = True) -> str:
    """The MAC address that tells the controller of a shaped port. Raises ValueError."""
    return Nameplate(capacity_mbps, delay_ms, express=priority and can_sort_express()).as_mac()


def netem(delay_ms: float, jitter_ms: float, loss_percent: float, packets: int) -> str:
    """The words for a netem queue that holds so many packets."""
    jitter = f" {jitter_ms:.3f}ms" if jitter_ms else ""
    loss = f" loss {loss_percent:.5f}%" if loss_percent else ""
    return f"netem delay {delay_ms:.3f}ms{jitter}{loss} limit {packets}"


@dataclass(frozen=True)
class Shaper:
    """Writes the commands for ports of one kind.

    `inline_tags` says that a tag adds to a packet's length, as it does on the userspace datapath. `delays`
    says that the kernel has netem, without which delay, jitter and loss are left out.
    """

    burst_ms: float
    priority: bool = True
    inline_tags: bool = True
    delays: bool = False

    def commands(
        self,
        interface: str,
        capacity_mbps: float,
        delay_ms: float = 0.0,
        *,
        jitter_ms: float = 0.0,
        loss_percent: float = 0.0,
        bulk_packets: int | None = None,
    ) -> list[str]:
        """Lines for `tc -batch`. `bulk_packets` is the length of the queue for unreserved traffic."""
        bits = max(round(capacity_mbps * 1e6), 1000)
        bytes_per_s = bits / 8
        guaranteed_bytes = (
            round(1.5 * bytes_per_s * self.burst_ms / 1000) + 64 * FRAME_BYTES
        )  # all meters' bursts
        bulk_packets = bulk_packets or max(20, round(bytes_per_s * BULK_QUEUE_S / FRAME_BYTES))
        burst = max(2 * FRAME_BYTES, round(bytes_per_s * 0.01))
        generous = round(bits * HEADROOM)

        # Rates count frames as hosts send them, so the tag is left out.
        root = f"root stab overhead -{TAG_BYTES}" if self.inline_tags else "root"
        lines = []
        if self.delays and (delay_ms or jitter_ms or loss_percent):
            limit = round(guaranteed_bytes + bytes_per_s * (delay_ms + jitter_ms) / 1000) // 64
            queue_words = netem(delay_ms, jitter_ms, loss_percent, limit + bulk_packets)
            lines.append(f"qdisc add dev {interface} {root} handle 9: {queue_words}")
            root = "parent 9:1"
        lines.append(f"qdisc add dev {interface} {root} handle 1: htb default 20")
        for parent, number, rate, ceiling, rank, queue in (
            ("1:", 1, bits, bits, 0, None),
            ("1:1", 2, generous, generous, 1, None),
            ("1:2", 5, generous, generous, 0, f"bfifo limit {guaranteed_bytes}"),
            ("1:2", 10, _BORROWING, generous, 1, f"bfifo limit {guaranteed_bytes}"),
            ("1:1", 20, _BORROWING, bits, 2, f"pfifo_head_drop limit {bulk_packets}"),
            ("1:", 30, CONTROL_BITS, CONTROL_BITS, 0, "pfifo limit 1000"),
            ("1:", 40, CONTROL_BITS, CONTROL_BITS, 0, "pfifo_head_drop limit 0"),
        ):
            own_burst = 1 if rate == _BORROWING else burst
            lines.append(
                f"class add dev {interface} parent {parent} classid 1:{number} htb rate {rate}bit "
                f"ceil {ceiling}bit burst {own_burst} cburst {burst} prio {rank} quantum {FRAME_BYTES}"
            )
            if queue:
                lines.append(f"qdisc add dev {interface} parent 1:{number} {queue}")
        if self.priority:
            lines += [f"filter add dev {interface} parent 1: {match} flowid 1:30" for match in _CONTROL]
            filters = [(f"prio 5 {_EXPRESS}", 5)] if can_sort_express() else []
            filters.append(("prio 6 u32 match u32 0 0", 10))
            lines += [
                f"filter add dev {interface} parent 1: protocol 802.1Q {match} flowid 1:{number}"
                for match, number in filters
            ]
        return lines


def silence(interface: str) -> str:
    """Drop everything that leaves, while the carrier stays up."""
    return f"filter add dev {interface} parent 1: protocol all prio 1 u32 match u32 0 0 flowid 1:40"


def unsilence(interface: str) -> str:
    return f"filter del dev {interface} parent 1: protocol all prio 1"
