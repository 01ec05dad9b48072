"""The OpenFlow codec, against Ryu's own message classes."""

import struct
from dataclasses import replace

import pytest

from controller.openflow import engine  # noqa: F401

# isort: split
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser

from controller.openflow import messages
from controller.rules import COOKIE, IPV4, Bucket, Flow, Group, Meter, Mod, PacketMeter, Table, where
from optimizer.model import Match, Node
from tests.controller.library import (
    DATAPATH,
    FLOW_MOD_HEAD,
    action,
    applying,
    body_of,
    hash_action,
    instructions,
    message,
    reported,
)
from tests.controller.rig import Rig
from tests.helpers import network_of

ACTIONS = (("set", "reg1", 7), ("hash", 1024), ("resubmit", 3), ("output", 2))
FLOW = Flow(Table.CLASSIFY, 101, where(eth_type=IPV4, ipv4_dst="10.0.0.2"), ACTIONS, 10_000, 5, Table.SPLIT)
GROUP = Group(0x5F00_0001, "failover", (Bucket((("output", 2),), watch=2),))
METER = Meter(10_000, 4000, 1000)
DROP = parser.OFPMeterBandDrop(METER.kbps, METER.burst_kbit)
PREREQUISITES = {
    "ip": "eth_type",
    "ipv4": "eth_type",
    "arp": "eth_type",
    "tcp": "ip_proto",
    "udp": "ip_proto",
}


@pytest.fixture(scope="module")
def entries(tmp_path_factory):
    """All that the switches hold under every kind of service."""
    network = network_of("a-b b-c c-d d-a b-d", capacity_mbps=100)
    network = replace(network, nodes=tuple(Node(name=n.name, cores=64) for n in network.nodes))
    rig = Rig(tmp_path_factory.mktemp("codec"), network)
    rig.add("survivable", "a", "c", 4, guarantee="survivable")
    rig.add("best-effort", "a", "c", 4, guarantee="best-effort")
    rig.add("tcp split", "b", "d", 130, "tcp", split=True)
    rig.add("udp split", "d", "b", 130, "udp", split=True)
    rig.add("chain", "c", "a", 2, kind="chain", functions=("NAT", "FW"))
    rig.add("plain chain", "c", "a", 2, kind="chain", functions=("FW",), guarantee="best-effort")
    rig.add("express", "a", "b", 1, max_delay_ms=20)
    rig.add("address", "a", "b", 1, address="10.9.9.9")
    rig.add("everything", "c", "d", 1, match=None)
    rig.add("ping", "c", "d", 1, match=Match(protocol="icmp"))
    for protocol in ("tcp", "udp"):
        narrow = Match(protocol=protocol, src_ip="10.0.0.1", dst_ip="10.0.0.4", src_port=1, dst_port=65535)
        rig.add(f"narrow {protocol}", "a", "d", 0.001, match=narrow)
    rig.add("prefix", "b", "a", 1, match=Match(src_ip="10.0.0.0/30", dst_ip="10.0.0.0/8"))
    rig.add("ipv6", "b", "a", 1, match=Match(protocol="icmp", src_ip="fd00::/64", dst_ip="fd00::1"))
    rig.core.close()
    return list(dict.fromkeys(entry for table in rig.snapshot().values() for entry in table.values()))


def signature_of(body):
    record = reported(body)
    return messages.flow_signature(record) if body[0] == of.OFPT_FLOW_MOD else record[2:]


def decoded(body):
    """What we make of the entry that this message has put on a switch."""
    decode = {
        of.OFPT_FLOW_MOD: messages.decode_flow,
        of.OFPT_GROUP_MOD: messages.decode_group,
        of.OFPT_METER_MOD: messages.decode_meter,
    }
    return decode[body[0]](signature_of(body))


def match_in(body):
    return parser.OFPMatch.parser(body[1], FLOW_MOD_HEAD)


def meaning(body):
    """A message's bytes, but for the order of its match fields, which is free."""
    kind, data = body
    if kind != of.OFPT_FLOW_MOD:
        return body
    match = match_in(body)
    end = FLOW_MOD_HEAD + match.length
    return kind, data[: FLOW_MOD_HEAD + 4], dict(match.items()), data[end:]


def test_the_services_use_every_field_action_and_kind_of_entry(entries):
    flows = [entry for entry in entries if isinstance(entry, Flow)]
    groups = [entry for entry in entries if isinstance(entry, Group)]
    doers = [*flows, *(bucket for group in groups for bucket in group.buckets)]
    actions = {one for doer in doers for one in doer.actions}
    matched = {field for flow in flows for field in flow.match}
    assert {name for name, _ in matched} | {a[1] for a in actions if a[0] == "set"} == set(messages._FIELDS)
    assert any(isinstance(value, tuple) for _, value in matched)
    assert {one[0] for one in actions} == {
        "output",
        "group",
        "set",
        "push",
        "pop",
        "hash",
        "resubmit",
        "prefix",
    }
    assert {group.kind for group in groups} == {"failover"}
    assert set(map(type, entries)) == {Flow, Group, Meter, PacketMeter}


@pytest.mark.parametrize("verb", ["add", "modify", "delete"])
def test_every_entry_encodes_to_what_the_library_builds(entries, verb):
    for entry in entries:
        ours, _ = messages.encode(Mod(verb, entry))
        assert meaning(ours) == meaning(body_of(message(verb, entry))), entry


def test_a_match_field_comes_after_the_field_that_it_needs(entries):
    for flow in (entry for entry in entries if isinstance(entry, Flow)):
        names = [name for name, _ in match_in(messages.encode(Mod("add", flow))[0]).items()]
        for position, name in enumerate(names):
            assert PREREQUISITES.get(name.partition("_")[0]) in (None, *names[:position]), flow


def test_every_entry_decodes_to_itself_whether_we_or_the_library_wrote_it(entries):
    for entry in entries:
        ours, _ = messages.encode(Mod("add", entry))
        assert decoded(ours) == decoded(body_of(message("add", entry))) == entry


def test_a_reported_entry_has_the_signature_that_it_was_sent_with_and_no_other_has(entries):
    encoded = [messages.encode(Mod("add", entry)) for entry in entries]
    assert [signature_of(body) for body, _ in encoded] == [signature for _, signature in encoded]
    assert len({signature for _, signature in encoded}) == len(entries)


def test_counters_are_read_where_the_library_reads_them():
    record = reported(body_of(message("add", FLOW)), byte_count=2**40 + 1)
    assert messages.flow_bytes(record) == parser.OFPFlowStats.parser(record, 0).byte_count == 2**40 + 1
    ports = [struct.pack(of.OFP_PORT_STATS_PACK_STR, *range(first, first + 15)) for first in (1, 100)]
    parsed = [parser.OFPPortStats.parser(port, 0) for port in ports]
    assert messages.sent_bytes(b"".join(ports)) == {port.port_no: port.tx_bytes for port in parsed}


def test_requests_and_packet_outs_are_those_of_the_library():
    ours = {"cookie": COOKIE, "cookie_mask": 2**64 - 1}
    outputs = [action(("output", port)) for port in (1, 7)]
    for body, built in (
        (messages.flows_request(), parser.OFPFlowStatsRequest(DATAPATH, **ours)),
        (messages.flows_request(2), parser.OFPFlowStatsRequest(DATAPATH, table_id=2, **ours)),
        (messages.GROUPS_REQUEST, parser.OFPGroupDescStatsRequest(DATAPATH)),
        (messages.METERS_REQUEST, parser.OFPMeterConfigStatsRequest(DATAPATH)),
        (messages.PORTS_REQUEST, parser.OFPPortStatsRequest(DATAPATH)),
        (
            messages.packet_out([1, 7], b"frame"),
            parser.OFPPacketOut(DATAPATH, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, outputs, b"frame"),
        ),
    ):
        assert body == body_of(built)


def with_action(position, foreign, replacing=True):
    actions, (meter, _, *rest) = list(map(action, ACTIONS)), instructions(FLOW)
    actions[position : position + replacing] = [foreign]
    return {"instructions": [meter, applying(*actions), *rest]}


def with_instruction(position, foreign, replacing=True):
    built = instructions(FLOW)
    built[position : position + replacing] = [foreign]
    return {"instructions": built}


def with_bucket(watch_group, *more):
    return {"buckets": [parser.OFPBucket(0, 2, watch_group, [action(("output", 2)), *more])]}


ALTERED = {
    "an idle time-out": (FLOW, {"idle_timeout": 60}),
    "a hard time-out": (FLOW, {"hard_timeout": 1}),
    "a further action": (FLOW, with_action(3, parser.OFPActionDecNwTtl(), replacing=False)),
    "a queue for a port": (FLOW, with_action(3, parser.OFPActionSetQueue(2))),
    "another register": (FLOW, with_action(0, parser.OFPActionSetField(reg2=7))),
    "a hash of other fields": (FLOW, with_action(1, hash_action(1024, fields=0))),
    "a hash into another register": (FLOW, with_action(1, hash_action(1024, dst="reg1"))),
    "a resubmit from another port": (FLOW, with_action(2, parser.NXActionResubmitTable(1, 3))),
    "actions written for later": (
        FLOW,
        with_instruction(1, parser.OFPInstructionActions(of.OFPIT_WRITE_ACTIONS, list(map(action, ACTIONS)))),
    ),
    "actions cleared": (
        FLOW,
        with_instruction(2, parser.OFPInstructionActions(of.OFPIT_CLEAR_ACTIONS, []), replacing=False),
    ),
    "masked metadata": (FLOW, with_instruction(2, parser.OFPInstructionWriteMetadata(5, 0xFF))),
    "a group of another type": (GROUP, {"type_": of.OFPGT_ALL}),
    "a bucket that watches a group": (GROUP, with_bucket(9)),
    "a bucket with a further action": (GROUP, with_bucket(of.OFPG_ANY, parser.OFPActionDecNwTtl())),
    "a band that remarks": (METER, {"bands": [parser.OFPMeterBandDscpRemark(4000, 1000, 1)]}),
    "a second band": (METER, {"bands": [DROP, parser.OFPMeterBandDrop(1, 1)]}),
    "no band": (METER, {"bands": []}),
    "no burst": (METER, {"flags": of.OFPMF_KBPS}),
    "packets for kilobits": (METER, {"flags": of.OFPMF_PKTPS | of.OFPMF_BURST}),
    "packets without a burst": (PacketMeter(10_000, 4000, 1000), {"flags": of.OFPMF_PKTPS}),
}


@pytest.mark.parametrize("how", ALTERED)
def test_an_altered_entry_keeps_its_key_differs_from_ours_and_can_be_deleted(how):
    entry, changes = ALTERED[how]
    found = decoded(body_of(message("add", entry, **changes)))
    assert (found.key, found == entry) == (entry.key, False)
    assert decoded(messages.encode(Mod("delete", found))[0]).key == entry.key


def test_a_meter_that_the_switch_keeps_statistics_for_is_still_ours():
    flags = of.OFPMF_KBPS | of.OFPMF_BURST | of.OFPMF_STATS
    assert decoded(body_of(message("add", METER, flags=flags))) == METER


@pytest.mark.parametrize(
    "more", [{"ip_dscp": 46}, {"reg5": 1}, {"ipv4_dst": ("10.0.0.2", "255.0.0.255")}, {"in_port": 3}], ids=str
)
def test_a_flow_with_a_foreign_match_is_another_flow_and_is_deleted_by_that_match(more):
    fields = dict(FLOW.match) | more
    found = decoded(body_of(message("add", FLOW, match=parser.OFPMatch(**fields))))
    assert found.key != FLOW.key
    deletion, _ = messages.encode(Mod("delete", found))
    assert meaning(deletion) == meaning(body_of(message("delete", FLOW, match=parser.OFPMatch(**fields))))
