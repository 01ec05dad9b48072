"""Flows, groups and meters as plain values, so that tables can be computed and compared without Ryu."""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import Any, Literal, NamedTuple

CONTROLLER = 0xFFFFFFFD
IN_PORT = 0xFFFFFFF8
MAX_PORT = 0xFFFFFF00
NO_VLAN, VLAN_PRESENT = 0, 0x1000
IPV4, IPV6, ARP, LLDP = 0x0800, 0x86DD, 0x0806, 0x88CC
IP_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}
FIRST_FRAGMENT, LATER_FRAGMENT = 1, 3
"""Values of Open vSwitch's `ip_frag`."""
PRIORITY_TAG, PROVIDER_TAG = 0x8100, 0x88A8
"""Links give priority to 802.1Q frames, and none to 802.1ad ones."""
EXPRESS_PCP = 5
"""The priority bits of the 802.1Q frames that links send before all others."""
SERVICE_MAC, ANY_NODE = "02:53:46:00:00:01", 0
"""What hosts learn as the owner of a service's `address`, and the metadata of the packets sent to one."""
PROBE_MAC, ECHO_MAC = "02:53:46:00:00:02", "02:53:46:00:00:03"
"""The address from which the controller asks for hosts, and that of the LLDP which a switch sends back."""
GROUP_MACS = ("01:00:00:00:00:00", "01:00:00:00:00:00")
"""Broadcast and multicast addresses, as a value and a mask."""

# What marks an entry as ours. Everything else on a switch belongs to other apps, and is left alone.
COOKIE = 0x53_54_45_41_44_59_00_01
GROUP_IDS = range(0x5F00_0000, 0x6000_0000)
METER_IDS = range(10_000, 60_000)
TUNNEL_METER_IDS = METER_IDS[:-3]
FRAGMENT_METER, LLDP_METER, PACKET_IN_METER = METER_IDS[-3:]


class Table(IntEnum):
    PORTS = 0  # switches labels; sorts the rest by where it came in
    LOCATE = 1  # finds the node of the destination host; answers ARP
    CLASSIFY = 2  # one rule for each service that starts here: changing it is the switch-over
    SPLIT = 3  # the tunnels of chains, and of split services by hash slot; samples; puts hosts' tags back
    FORWARD = 4  # plain shortest paths, broadcast, and delivery to hosts


SAMPLING_PRIORITY = 2000

# A switch gets its flows in waves with barriers between them, so that no rule points at one that is missing.
UNREACHED, INGRESS, PLAIN, ADMIT_HOST = range(4)

Action = tuple[Any, ...]
"""One of ("output", port), ("group", id), ("set", field, value), ("push", tpid), ("pop",),
("hash", slots), which writes the connection's slot to reg0, ("resubmit", table), and ("prefix", number),
which overwrites the first three bytes of the destination MAC address."""
Key = tuple[Any, ...]


@dataclass(frozen=True, slots=True)
class Flow:
    """`match` is sorted by field name. A masked value is a pair.

    A flow `guards` if packets would get past a chain without it. A switch that lacks one admits no host.
    """

    table: int
    priority: int
    match: tuple[tuple[str, Any], ...]
    actions: tuple[Action, ...] = ()
    meter: int | None = None
    metadata: int | None = None
    goto: int | None = None
    wave: int = field(default=UNREACHED, compare=False)
    guards: bool = field(default=False, compare=False)

    @property
    def key(self) -> Key:
        return ("flow", self.table, self.priority, self.match)


@dataclass(frozen=True, slots=True)
class Bucket:
    """A failover group reads `watch`, a port; a select group reads `weight`."""

    actions: tuple[Action, ...]
    watch: int | None = None
    weight: int = 0


@dataclass(frozen=True, slots=True)
class Group:
    id: int
    kind: str  # "failover"; or "select", which earlier releases have left on switches
    buckets: tuple[Bucket, ...]

    @property
    def key(self) -> Key:
        return ("group", self.id)


@dataclass(frozen=True, slots=True)
class Meter:
    id: int
    kbps: int
    burst_kbit: int

    @property
    def key(self) -> Key:
        return ("meter", self.id)


@dataclass(frozen=True, slots=True)
class PacketMeter:
    """A meter that counts packets, whatever their size."""

    id: int
    packets_per_s: int
    burst_packets: int

    @property
    def key(self) -> Key:
        return ("meter", self.id)


class MeterCount(NamedTuple):
    """What a meter has done since it was made. `dropped` counts packets."""

    age_s: float
    passed_kbit: float
    dropped: int


Entry = Flow | Group | Meter | PacketMeter
Entries = dict[Key, Entry]
Rule = tuple[int, Entry]
"""An entry on a switch: (datapath id, entry)."""


class Mod(NamedTuple):
    """One flow-mod, group-mod or meter-mod."""

    verb: Literal["add", "modify", "delete"]
    entry: Entry


def where(**fields: Any) -> tuple[tuple[str, Any], ...]:
    """A match. Fields that are None are left out."""
    return tuple(sorted(shared(field) for field in fields.items() if field[1] is not None))


@lru_cache(maxsize=32_768)
def shared(value: tuple[Any, ...]) -> tuple[Any, ...]:
    """One object for a match field or an action that many rules have. It saves memory, and comparisons."""
    return value


def is_ingress(entry: Entry) -> bool:
    """Whether this is the rule that sends a service's packets into its tunnels."""
    return (
        isinstance(entry, Flow) and entry.table == Table.CLASSIFY and 0 < entry.priority < SAMPLING_PRIORITY
    )
