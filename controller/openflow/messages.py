"""Entries to OpenFlow messages, and a switch's replies back to entries."""

from typing import Any

from ryu.ofproto import nicira_ext
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser

from controller.rules import COOKIE, Action, Bucket, Flow, Group, Meter
from controller.updater import Change

ALL_BITS = 2**64 - 1
_GROUP_TYPES = {"failover": of.OFPGT_FF, "select": of.OFPGT_SELECT}
_GROUP_VERBS = {"add": of.OFPGC_ADD, "modify": of.OFPGC_MODIFY, "delete": of.OFPGC_DELETE}
_METER_VERBS = {"add": of.OFPMC_ADD, "modify": of.OFPMC_MODIFY, "delete": of.OFPMC_DELETE}
_HASH_ADDRESSES_AND_PORTS = 3  # NX_HASH_FIELDS_SYMMETRIC_L3L4_UDP, for which Ryu has no name


def encode(datapath: Any, change: Change) -> Any:
    verb, entry = change
    if isinstance(entry, Meter):
        bands = [] if verb == "delete" else [parser.OFPMeterBandDrop(entry.kbps, entry.burst_kbit)]
        return parser.OFPMeterMod(
            datapath, _METER_VERBS[verb], of.OFPMF_KBPS | of.OFPMF_BURST, entry.id, bands
        )
    if isinstance(entry, Group):
        buckets = [
            parser.OFPBucket(bucket.weight, bucket.watch or of.OFPP_ANY, actions=_actions(bucket.actions))
            for bucket in (() if verb == "delete" else entry.buckets)
        ]
        return parser.OFPGroupMod(
            datapath, _GROUP_VERBS[verb], _GROUP_TYPES.get(entry.kind, 0), entry.id, buckets
        )
    # An add replaces the flow with the same match in one operation, and keeps its counters.
    return parser.OFPFlowMod(
        datapath,
        cookie=COOKIE,
        table_id=int(entry.table),
        command=of.OFPFC_DELETE_STRICT if verb == "delete" else of.OFPFC_ADD,
        priority=entry.priority,
        out_port=of.OFPP_ANY,
        out_group=of.OFPG_ANY,
        match=parser.OFPMatch(**dict(entry.match)),
        instructions=[] if verb == "delete" else _instructions(entry),
    )


def _instructions(flow: Flow) -> list[Any]:
    instructions = []
    if flow.meter is not None:
        instructions.append(parser.OFPInstructionMeter(flow.meter))
    if flow.actions:
        instructions.append(parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, _actions(flow.actions)))
    if flow.metadata is not None:
        instructions.append(parser.OFPInstructionWriteMetadata(flow.metadata, ALL_BITS))
    if flow.goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(int(flow.goto)))
    return instructions


def _actions(actions: tuple[Action, ...]) -> list[Any]:
    return [_action(action) for action in actions]


def _action(action: Action) -> Any:
    match action:
        case ("output", port):
            return parser.OFPActionOutput(port, of.OFPCML_NO_BUFFER)
        case ("group", number):
            return parser.OFPActionGroup(number)
        case ("set", name, value):
            return parser.OFPActionSetField(**{name: value})
        case ("push", tpid):
            return parser.OFPActionPushVlan(tpid)
        case ("pop",):
            return parser.OFPActionPopVlan()
        case ("resubmit", table):
            return parser.NXActionResubmitTable(table_id=int(table))
        case ("hash", slots):
            modulo, bits = nicira_ext.NX_MP_ALG_MODULO_N, nicira_ext.ofs_nbits(0, 15)
            return parser.NXActionMultipath(_HASH_ADDRESSES_AND_PORTS, 0, modulo, slots - 1, 0, bits, "reg0")
    raise ValueError(f"unknown action {action}")


def decode_flow(stats: Any) -> Flow:
    """What we would never send is kept as something that equals nothing of ours, so that it gets mended."""
    fields: dict[str, Any] = {"actions": ()}
    for instruction in stats.instructions:
        if instruction.type == of.OFPIT_METER:
            fields["meter"] = instruction.meter_id
        elif instruction.type == of.OFPIT_WRITE_METADATA:
            fields["metadata"] = instruction.metadata
        elif instruction.type == of.OFPIT_GOTO_TABLE:
            fields["goto"] = instruction.table_id
        elif instruction.type == of.OFPIT_APPLY_ACTIONS:
            fields["actions"] += _decode_actions(instruction.actions)
        else:
            fields["actions"] += (("foreign",),)
    return Flow(stats.table_id, stats.priority, tuple(sorted(stats.match.items())), **fields)


def decode_group(stats: Any) -> Group:
    kind = next((name for name, number in _GROUP_TYPES.items() if number == stats.type), "foreign")
    buckets = (
        Bucket(_decode_actions(b.actions), None if b.watch_port == of.OFPP_ANY else b.watch_port, b.weight)
        for b in stats.buckets
    )
    return Group(stats.group_id, kind, tuple(buckets))


def decode_meter(stats: Any) -> Meter:
    bands = [(band.rate, band.burst_size) for band in stats.bands]
    return Meter(stats.meter_id, *(bands[0] if len(bands) == 1 else (0, 0)))


def _decode_actions(actions: list[Any]) -> tuple[Action, ...]:
    return tuple(_decode_action(action) for action in actions)


def _decode_action(action: Any) -> Action:
    match action:
        case parser.OFPActionOutput():
            return ("output", action.port)
        case parser.OFPActionGroup():
            return ("group", action.group_id)
        case parser.OFPActionSetField():
            return ("set", action.key, action.value)
        case parser.OFPActionPushVlan():
            return ("push", action.ethertype)
        case parser.OFPActionPopVlan():
            return ("pop",)
        case parser.NXActionResubmitTable():
            return ("resubmit", action.table_id)
        case parser.NXActionMultipath():
            return ("hash", action.max_link + 1)
    return ("foreign",)
