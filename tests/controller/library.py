"""Entries as Ryu's own classes build them, and as a switch would then report them."""

import struct
from types import SimpleNamespace

from controller.openflow import engine  # noqa: F401

# isort: split
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser

from controller.rules import COOKIE, Flow, Group, Meter

DATAPATH = SimpleNamespace(ofproto=of, ofproto_parser=parser)
HEADER, FLOW_MOD_HEAD = of.OFP_HEADER_SIZE, 40
SYMMETRIC_L3L4_UDP, MODULO_N = 3, 0


def hash_action(slots, **changes):
    usual = {"fields": SYMMETRIC_L3L4_UDP, "basis": 0, "algorithm": MODULO_N, "arg": 0, "dst": "reg0"}
    return parser.NXActionMultipath(max_link=slots - 1, ofs_nbits=15, **usual | changes)


def action(ours):
    return {
        "output": lambda port: parser.OFPActionOutput(port, of.OFPCML_NO_BUFFER),
        "group": parser.OFPActionGroup,
        "set": lambda name, value: parser.OFPActionSetField(**{name: value}),
        "push": parser.OFPActionPushVlan,
        "pop": parser.OFPActionPopVlan,
        "resubmit": lambda table: parser.NXActionResubmitTable(table_id=table),
        "hash": hash_action,
        "prefix": lambda number: parser.NXActionRegLoad(24 << 6 | 23, "eth_dst_nxm", number),
    }[ours[0]](*ours[1:])


def applying(*actions):
    return parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, list(actions))


def instructions(flow):
    built = [] if flow.meter is None else [parser.OFPInstructionMeter(flow.meter)]
    built += [applying(*map(action, flow.actions))] if flow.actions else []
    built += [] if flow.metadata is None else [parser.OFPInstructionWriteMetadata(flow.metadata, 2**64 - 1)]
    return built + ([] if flow.goto is None else [parser.OFPInstructionGotoTable(flow.goto)])


def message(verb, entry, **changes):
    """The library's message for a mod. `changes` replace arguments of its class."""
    kept = verb != "delete"
    if isinstance(entry, Flow):
        kind = parser.OFPFlowMod
        arguments = {
            "command": of.OFPFC_ADD if kept else of.OFPFC_DELETE_STRICT,
            "cookie": COOKIE,
            "cookie_mask": 2**64 - 1,
            "table_id": entry.table,
            "priority": entry.priority,
            "out_port": of.OFPP_ANY,
            "out_group": of.OFPG_ANY,
            "match": parser.OFPMatch(**dict(entry.match)),
            "instructions": instructions(entry) if kept else [],
        }
    elif isinstance(entry, Group):
        kind = parser.OFPGroupMod
        buckets = [
            parser.OFPBucket(b.weight, b.watch or of.OFPP_ANY, of.OFPG_ANY, list(map(action, b.actions)))
            for b in entry.buckets
        ]
        arguments = {
            "command": getattr(of, f"OFPGC_{verb.upper()}"),
            "type_": {"failover": of.OFPGT_FF, "select": of.OFPGT_SELECT}[entry.kind],
            "group_id": entry.id,
            "buckets": buckets if kept else [],
        }
    else:
        kind = parser.OFPMeterMod
        unit, *band = (
            (of.OFPMF_KBPS, entry.kbps, entry.burst_kbit)
            if isinstance(entry, Meter)
            else (of.OFPMF_PKTPS, entry.packets_per_s, entry.burst_packets)
        )
        arguments = {
            "command": getattr(of, f"OFPMC_{verb.upper()}"),
            "flags": unit | of.OFPMF_BURST,
            "meter_id": entry.id,
            "bands": [parser.OFPMeterBandDrop(*band)] if kept else [],
        }
    return kind(DATAPATH, **arguments | changes)


def body_of(built):
    """A library message as (type, the bytes after its header)."""
    built.serialize()
    return built.msg_type, bytes(built.buf[HEADER:])


def reported(body, byte_count=0):
    """The record by which a switch lists the entry that this message has added."""
    kind, data = body
    if kind != of.OFPT_FLOW_MOD:
        return struct.pack("!H", len(data)) + data[2:]
    cookie, _, table, _, idle, hard, priority, *_, flags = struct.unpack_from(of.OFP_FLOW_MOD_PACK_STR0, data)
    rule, age, packets = data[FLOW_MOD_HEAD:], (12, 345), 67
    head = (table, *age, priority, idle, hard, flags, cookie, packets, byte_count)
    return struct.pack(of.OFP_FLOW_STATS_0_PACK_STR, of.OFP_FLOW_STATS_0_SIZE + len(rule), *head) + rule
