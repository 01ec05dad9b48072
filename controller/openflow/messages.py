"""Entries to OpenFlow 1.3 messages, and a switch's replies back to entries.

Ryu's message classes take several times as long, which a repair of thousands of rules and an audit of all
rules cannot afford. The tests check this module against them. Fields and actions are written in the order
in which Open vSwitch reports them, so that an unchanged entry is recognised by its bytes alone.
"""

import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from ipaddress import IPv6Address
from typing import Any, NamedTuple

from ryu.ofproto import ofproto_v1_3 as of

from controller.rules import COOKIE, Action, Bucket, Entry, Flow, Group, Meter, MeterCount, Mod, PacketMeter

Body = tuple[int, bytes]
"""A message without its header: (message type, body)."""
ALL_BITS = 2**64 - 1
FOREIGN = (("foreign",),)
"""Stands for anything that we would never send. It equals nothing of ours, and so gets mended."""

_FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")
_NICIRA, _LOAD, _RESUBMIT_TABLE, _MULTIPATH = 0x2320, 7, 14, 10
_NXM_ETH_DST, _HIGH_24_OF_48_BITS = 0x0206, 24 << 6 | 23
_HASH_ADDRESSES_AND_PORTS = 3  # NX_HASH_FIELDS_SYMMETRIC_L3L4_UDP
_NXM_IN_PORT = 0xFFF8
_LOW_16_BITS = 15  # as offset << 6 | width - 1
_GROUP_TYPES = {"failover": of.OFPGT_FF, "select": of.OFPGT_SELECT}
_COMMANDS = {"add": 0, "modify": 1, "delete": 2}  # the same for groups and meters
_KILOBITS, _PACKETS = of.OFPMF_KBPS | of.OFPMF_BURST, of.OFPMF_PKTPS | of.OFPMF_BURST


class _Field(NamedTuple):
    """A match field. `code` is its OXM class and number."""

    code: int
    write: Callable[[Any], bytes]
    read: Callable[[bytes], Any]


def _number(code: int, size: int) -> _Field:
    return _Field(code, lambda value: value.to_bytes(size, "big"), lambda data: int.from_bytes(data, "big"))


def _mac(code: int) -> _Field:
    return _Field(code, lambda text: bytes.fromhex(text.replace(":", "")), lambda data: data.hex(":"))


def _ip(code: int) -> _Field:
    return _Field(code, socket.inet_aton, socket.inet_ntoa)


def _ipv6(code: int) -> _Field:
    return _Field(code, lambda text: IPv6Address(text).packed, lambda data: str(IPv6Address(data)))


_BASIC, _NXM_1 = 0x8000 << 7, 0x0001 << 7
_FIELDS = {
    "in_port": _number(_BASIC | of.OFPXMT_OFB_IN_PORT, 4),
    "in_port_nxm": _number(0, 2),  # the form of in_port that Open vSwitch lets an action write
    "eth_src": _mac(_BASIC | of.OFPXMT_OFB_ETH_SRC),
    "eth_dst": _mac(_BASIC | of.OFPXMT_OFB_ETH_DST),
    "eth_type": _number(_BASIC | of.OFPXMT_OFB_ETH_TYPE, 2),
    "vlan_vid": _number(_BASIC | of.OFPXMT_OFB_VLAN_VID, 2),
    "vlan_pcp": _number(_BASIC | of.OFPXMT_OFB_VLAN_PCP, 1),
    "ipv4_src": _ip(_BASIC | of.OFPXMT_OFB_IPV4_SRC),
    "ipv4_dst": _ip(_BASIC | of.OFPXMT_OFB_IPV4_DST),
    "ipv6_src": _ipv6(_BASIC | of.OFPXMT_OFB_IPV6_SRC),
    "ipv6_dst": _ipv6(_BASIC | of.OFPXMT_OFB_IPV6_DST),
    "ip_frag": _number(_NXM_1 | 26, 1),
    "nw_ttl": _number(_NXM_1 | 29, 1),
    "ip_proto": _number(_BASIC | of.OFPXMT_OFB_IP_PROTO, 1),
    "tcp_src": _number(_BASIC | of.OFPXMT_OFB_TCP_SRC, 2),
    "tcp_dst": _number(_BASIC | of.OFPXMT_OFB_TCP_DST, 2),
    "udp_src": _number(_BASIC | of.OFPXMT_OFB_UDP_SRC, 2),
    "udp_dst": _number(_BASIC | of.OFPXMT_OFB_UDP_DST, 2),
    "icmpv6_type": _number(_BASIC | of.OFPXMT_OFB_ICMPV6_TYPE, 1),
    "arp_op": _number(_BASIC | of.OFPXMT_OFB_ARP_OP, 2),
    "arp_spa": _ip(_BASIC | of.OFPXMT_OFB_ARP_SPA),
    "arp_tpa": _ip(_BASIC | of.OFPXMT_OFB_ARP_TPA),
    "arp_sha": _mac(_BASIC | of.OFPXMT_OFB_ARP_SHA),
    "arp_tha": _mac(_BASIC | of.OFPXMT_OFB_ARP_THA),
    "reg0": _number(_NXM_1 | 0, 4),
    "reg1": _number(_NXM_1 | 1, 4),
    "reg2": _number(_NXM_1 | 2, 4),
    "reg3": _number(_NXM_1 | 3, 4),
    "metadata": _number(_BASIC | of.OFPXMT_OFB_METADATA, 8),
}
_NAMES = {field.code: name for name, field in _FIELDS.items()}
_ORDER = {name: position for position, name in enumerate(_FIELDS)}
_UNREAD = "unread"
"""The name under which a match with a field that we never use is kept, as its bytes."""


def encode(mod: Mod) -> tuple[Body, bytes]:
    """A message, and the signature by which its entry is recognised when the switch reports it."""
    verb, entry = mod
    if isinstance(entry, Flow):
        # An add replaces the flow with the same match in one operation, and keeps its counters.
        command = of.OFPFC_DELETE_STRICT if verb == "delete" else of.OFPFC_ADD
        rule = _match(entry.match) + (b"" if verb == "delete" else _instructions(entry))
        head = _FLOW_MOD.pack(
            COOKIE,
            ALL_BITS,
            entry.table,
            command,
            0,
            0,
            entry.priority,
            of.OFP_NO_BUFFER,
            of.OFPP_ANY,
            of.OFPG_ANY,
            0,
        )
        return (of.OFPT_FLOW_MOD, head + rule), struct.pack("!BH4x", entry.table, entry.priority) + rule
    if isinstance(entry, Group):
        buckets = b"".join(map(_bucket, () if verb == "delete" else entry.buckets))
        kind, rest = (
            of.OFPT_GROUP_MOD,
            struct.pack("!BxI", _GROUP_TYPES.get(entry.kind, 0), entry.id) + buckets,
        )
    else:
        flags, rate, burst = (
            (_KILOBITS, entry.kbps, entry.burst_kbit)
            if isinstance(entry, Meter)
            else (_PACKETS, entry.packets_per_s, entry.burst_packets)
        )
        band = b"" if verb == "delete" else struct.pack("!HHII4x", of.OFPMBT_DROP, 16, rate, burst)
        kind, rest = of.OFPT_METER_MOD, struct.pack("!HI", flags, entry.id) + band
    return (kind, struct.pack("!H", _COMMANDS[verb]) + rest), rest


def _oxm(name: str, value: Any) -> bytes:
    field, masked = _FIELDS[name], isinstance(value, tuple)
    data = b"".join(map(field.write, value)) if masked else field.write(value)
    return struct.pack("!I", field.code << 9 | masked << 8 | len(data)) + data


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)


def _match(match: Sequence[tuple[str, Any]]) -> bytes:
    if match and match[0][0] == _UNREAD:
        fields = match[0][1]
    else:
        fields = b"".join(_oxm(*field) for field in sorted(match, key=lambda field: _ORDER[field[0]]))
    return _padded(struct.pack("!HH", of.OFPMT_OXM, 4 + len(fields)) + fields)


def _instructions(flow: Flow) -> bytes:
    data = b""
    if flow.meter is not None:
        data += struct.pack("!HHI", of.OFPIT_METER, 8, flow.meter)
    if flow.actions:
        actions = b"".join(map(_action, flow.actions))
        data += struct.pack("!HH4x", of.OFPIT_APPLY_ACTIONS, 8 + len(actions)) + actions
    if flow.metadata is not None:
        data += struct.pack("!HH4xQQ", of.OFPIT_WRITE_METADATA, 24, flow.metadata, ALL_BITS)
    if flow.goto is not None:
        data += struct.pack("!HHB3x", of.OFPIT_GOTO_TABLE, 8, flow.goto)
    return data


def _bucket(bucket: Bucket) -> bytes:
    actions = b"".join(map(_action, bucket.actions))
    watch = bucket.watch or of.OFPP_ANY
    return struct.pack("!HHII4x", 16 + len(actions), bucket.weight, watch, of.OFPG_ANY) + actions


@lru_cache(maxsize=16_384)
def _action(action: Action) -> bytes:
    match action:
        case ("output", port):
            kind, body = of.OFPAT_OUTPUT, struct.pack("!IH", port, of.OFPCML_NO_BUFFER)
        case ("group", number):
            kind, body = of.OFPAT_GROUP, struct.pack("!I", number)
        case ("set", name, value):
            kind, body = of.OFPAT_SET_FIELD, _oxm(name, value)
        case ("push", tpid):
            kind, body = of.OFPAT_PUSH_VLAN, struct.pack("!H", tpid)
        case ("pop",):
            kind, body = of.OFPAT_POP_VLAN, b""
        case ("resubmit", table):
            kind, body = (
                of.OFPAT_EXPERIMENTER,
                struct.pack("!IHHB", _NICIRA, _RESUBMIT_TABLE, _NXM_IN_PORT, table),
            )
        case ("prefix", number):
            kind, body = (
                of.OFPAT_EXPERIMENTER,
                struct.pack("!IHHIQ", _NICIRA, _LOAD, _HIGH_24_OF_48_BITS, _NXM_ETH_DST, number),
            )
        case ("hash", slots):
            hashing = struct.pack(
                "!IHHH2xHHI2xH",
                _NICIRA,
                _MULTIPATH,
                _HASH_ADDRESSES_AND_PORTS,
                0,
                0,
                slots - 1,
                0,
                _LOW_16_BITS,
            )
            kind, body = of.OFPAT_EXPERIMENTER, hashing + _oxm("reg0", 0)[:4]
        case _:
            raise ValueError(f"unknown action {action}")
    body += bytes((4 - len(body)) % 8)
    return struct.pack("!HH", kind, 4 + len(body)) + body


def packet_out(ports: Sequence[int], frame: bytes) -> Body:
    actions = b"".join(_action(("output", port)) for port in ports)
    head = struct.pack("!IIH6x", of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, len(actions))
    return of.OFPT_PACKET_OUT, head + actions + frame


def _multipart(kind: int, body: bytes = b"") -> Body:
    return of.OFPT_MULTIPART_REQUEST, struct.pack("!HH4x", kind, 0) + body


def flows_request(table: int = of.OFPTT_ALL) -> Body:
    """Asks for the flows with our cookie."""
    return _multipart(
        of.OFPMP_FLOW,
        struct.pack("!B3xII4xQQ", table, of.OFPP_ANY, of.OFPG_ANY, COOKIE, ALL_BITS) + _match(()),
    )


SHOW_FIRST_FRAGMENTS: Body = (of.OFPT_SET_CONFIG, struct.pack("!HH", of.OFPC_FRAG_MASK, of.OFPCML_NO_BUFFER))
"""Open vSwitch's `nx-match` mode. In the normal one, rules see no ports even in a first fragment."""
GROUPS_REQUEST = _multipart(of.OFPMP_GROUP_DESC)
METERS_REQUEST = _multipart(of.OFPMP_METER_CONFIG, struct.pack("!I4x", of.OFPM_ALL))
PORTS_REQUEST = _multipart(of.OFPMP_PORT_STATS, struct.pack("!I4x", of.OFPP_ANY))


def meter_count_request(number: int) -> Body:
    return _multipart(of.OFPMP_METER, struct.pack("!I4x", number))


def meter_count(stats: bytes) -> MeterCount:
    """The counters of a meter with one band."""
    in_bytes, seconds, nanoseconds, dropped, dropped_bytes = struct.unpack_from("!24xQIIQQ", stats)
    return MeterCount(seconds + nanoseconds / 1e9, (in_bytes - dropped_bytes) * 8 / 1000, dropped)


def records(data: bytes, length_at: int = 0) -> Iterator[bytes]:
    """Split a list whose items each give their own length, in two bytes at this offset."""
    start = 0
    while start < len(data):
        length = data[start + length_at] << 8 | data[start + length_at + 1]
        if length < 4:
            raise ValueError(f"an item of {length} bytes")
        yield data[start : start + length]
        start += length


def flow_signature(stats: bytes) -> bytes:
    """A reported flow's table, priority, time-outs, match and instructions: all but its age and counters."""
    return stats[2:3] + stats[12:18] + stats[48:]


def flow_bytes(stats: bytes) -> int:
    return int.from_bytes(stats[40:48], "big")


def sent_bytes(port_stats: bytes) -> dict[int, int]:
    """What each port has sent, by its number."""
    return dict(struct.iter_unpack("!I28xQ72x", port_stats))


def decode_flow(signature: bytes) -> Flow:
    table, priority, timeouts, length = struct.unpack_from("!BHI2xH", signature)
    parts: dict[str, Any] = {"actions": FOREIGN if timeouts else ()}
    for instruction in records(signature[7 + length + -length % 8 :], length_at=2):
        kind = int.from_bytes(instruction[:2], "big")
        if kind == of.OFPIT_METER:
            parts["meter"] = int.from_bytes(instruction[4:], "big")
        elif kind == of.OFPIT_WRITE_METADATA and int.from_bytes(instruction[16:], "big") == ALL_BITS:
            parts["metadata"] = int.from_bytes(instruction[8:16], "big")
        elif kind == of.OFPIT_GOTO_TABLE:
            parts["goto"] = instruction[4]
        else:
            parts["actions"] += (
                _decode_actions(instruction[8:]) if kind == of.OFPIT_APPLY_ACTIONS else FOREIGN
            )
    return Flow(table, priority, _decode_match(signature[11 : 7 + length]), **parts)


def decode_group(signature: bytes) -> Group:
    code, number = struct.unpack_from("!BxI", signature)
    buckets = []
    for bucket in records(signature[6:]):
        weight, port, group = struct.unpack_from("!2xHII", bucket)
        actions = _decode_actions(bucket[16:]) if group == of.OFPG_ANY else FOREIGN
        buckets.append(Bucket(actions, None if port == of.OFPP_ANY else port, weight))
    kind = next((name for name, known in _GROUP_TYPES.items() if known == code), "foreign")
    return Group(number, kind, tuple(buckets))


def decode_meter(signature: bytes) -> Entry:
    flags, number = struct.unpack_from("!HI", signature)
    kind, rate, burst = struct.unpack_from("!H2xII", signature, 6) if len(signature) == 22 else (None, 0, 0)
    flags &= ~of.OFPMF_STATS
    if kind != of.OFPMBT_DROP or flags not in (_KILOBITS, _PACKETS):
        return Meter(number, 0, 0)
    return Meter(number, rate, burst) if flags == _KILOBITS else PacketMeter(number, rate, burst)


def _decode_oxm(data: bytes) -> tuple[str, Any]:
    """Raises KeyError for a field that we never use."""
    header = int.from_bytes(data[:4], "big")
    name, size = _NAMES[header >> 9], header & 0xFF
    read, value = _FIELDS[name].read, data[4 : 4 + size]
    return name, (read(value[: size // 2]), read(value[size // 2 :])) if header & 0x100 else read(value)


def _decode_match(data: bytes) -> tuple[tuple[str, Any], ...]:
    fields, start = [], 0
    try:
        while start < len(data):
            fields.append(_decode_oxm(data[start:]))
            start += 4 + data[start + 3]
    except KeyError:
        return ((_UNREAD, data),)
    return tuple(sorted(fields))


def _decode_actions(data: bytes) -> tuple[Action, ...]:
    return tuple(map(_decode_action, records(data, length_at=2)))


@lru_cache(maxsize=16_384)
def _decode_action(data: bytes) -> Action:
    kind, first = struct.unpack_from("!H2xI", data)
    if kind == of.OFPAT_OUTPUT:
        return ("output", first)
    if kind == of.OFPAT_GROUP:
        return ("group", first)
    if kind == of.OFPAT_SET_FIELD and first >> 9 in _NAMES:
        return ("set", *_decode_oxm(data[4:]))
    if kind == of.OFPAT_PUSH_VLAN:
        return ("push", first >> 16)
    if kind == of.OFPAT_POP_VLAN:
        return ("pop",)
    guesses: dict[int, Action] = {
        16: ("resubmit", int.from_bytes(data[12:13], "big")),
        24: ("prefix", int.from_bytes(data[16:], "big")),
        32: ("hash", int.from_bytes(data[18:20], "big") + 1),
    }
    if (guess := guesses.get(len(data))) and _action(guess) == data:
        return guess
    return FOREIGN[0]


def explain_error(body: bytes) -> str:
    """An error message's type and code in words, whatever they are."""
    kind, code = struct.unpack_from("!HH", body.ljust(4, b"\0"))
    if kind == of.OFPET_EXPERIMENTER:
        return f"error {code} of experimenter {int.from_bytes(body[4:8], 'big'):#x}"
    return f"{of.ofp_error_type_to_str(kind)}, {of.ofp_error_code_to_str(kind, code)}"
