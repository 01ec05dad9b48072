"""Whatever a switch answers, or fails to, its change ends with a sentence. The datapath is a mock."""

import struct
from types import SimpleNamespace

import pytest

from controller.openflow import engine  # noqa: F401

# isort: split
from ryu.ofproto import ofproto_parser
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser

from controller.errors import SwitchError
from controller.events import Events
from controller.openflow import connection
from controller.openflow.channel import Channel
from controller.openflow.messages import records
from controller.roles import Granted
from controller.rules import GROUP_IDS, METER_IDS, Bucket, Flow, Group, Meter, Mod, Table, where
from controller.updater import Updater
from tests.controller.library import HEADER, body_of, message, reported
from tests.controller.rig import Clock, ModelLoop

DPID, TIMEOUT_S = 7, 5.0
METER = Meter(METER_IDS[0], 4000, 1000)
GROUP = Group(GROUP_IDS[0], "failover", (Bucket((("output", 2),), watch=2),))
FLOW = Flow(Table.CLASSIFY, 100, where(in_port=1), (("group", GROUP.id),), METER.id)
FLOW_RECORD, GROUP_RECORD, METER_RECORD = (reported(body_of(message("add", e))) for e in (FLOW, GROUP, METER))
TABLE_FULL = struct.pack("!HH", of.OFPET_FLOW_MOD_FAILED, of.OFPFMFC_TABLE_FULL)
BAD_TYPE = struct.pack("!HH", of.OFPET_BAD_REQUEST, of.OFPBRC_BAD_TYPE)


class Datapath:
    """An empty switch that takes everything, unless `answers` has other replies for a type of message.

    A multipart request's type there is a pair. Replies come in by way of the parser that Ryu itself calls.
    """

    ofproto, ofproto_parser = of, parser

    def __init__(self, loop):
        self.loop, self.id, self.xid = loop, DPID, of.MAX_XID - 5  # the ids wrap round
        self.answers = {of.OFPT_BARRIER_REQUEST: [(of.OFPT_BARRIER_REPLY, b"")]}
        self.received, self.left_to_ryu, self.closed = [], [], False

    def send(self, data):
        for request in records(data, length_at=2):
            _, kind, _, xid = ofproto_parser.header(request)
            if kind == of.OFPT_MULTIPART_REQUEST:
                kind = (kind, int.from_bytes(request[HEADER : HEADER + 2], "big"))
            self.received.append(kind)
            for reply in self.answers.get(kind, ()):
                self.loop.sleep(0.001).when_done(lambda reply=reply, xid=xid: self.reply(*reply, xid))

    def reply(self, kind, body, xid):
        head = (of.OFP_VERSION, kind, HEADER + len(body), xid)
        if parsed := ofproto_parser.msg(self, *head, bytearray(struct.pack("!BBHI", *head) + body)):
            self.left_to_ryu.append(parsed)

    def close(self):
        self.closed = True

    def refuse(self, kind, error):
        self.answers[kind] = [(of.OFPT_ERROR, error)]

    def lists(self, what, *parts):
        self.answers[of.OFPT_MULTIPART_REQUEST, what] = [
            (of.OFPT_MULTIPART_REPLY, struct.pack("!HH4x", what, number < len(parts)) + part)
            for number, part in enumerate(parts, start=1)
        ]


class Bench:
    """The real connection and channel to one mock switch."""

    def __init__(self):
        self.loop = ModelLoop(Clock())
        self.switch, self.channel = Datapath(self.loop), Channel(self.loop)
        self.connection = self.channel.connections[DPID] = connection.Connection(
            self.loop, self.switch, TIMEOUT_S
        )

    def change(self):
        """Have an updater install a meter, a group and a flow. Returns what went wrong, or None."""

        async def install():
            updater = Updater(self.loop, self.channel, Events(), audit_s=60)
            updater.connected(DPID)
            return await updater.confirmed(updater.hold((DPID, entry) for entry in (METER, GROUP, FLOW)))

        return self.loop.wait(install()).get(DPID)

    def after_first(self, kind, happening):
        """Call `happening` when a message of this type has reached the switch, before that answers it."""

        async def wait():
            while kind not in self.switch.received:
                await self.loop.sleep(0.0001)
            happening()

        self.loop.spawn(wait())

    def from_first(self, kind, answers):
        """Replace some of the switch's answers, as of the batch with this type of message."""
        send = self.switch.send

        def notice(data):
            if any(request[1] == kind for request in records(data, length_at=2)):
                self.switch.answers |= answers
            send(data)

        self.switch.send = notice


@pytest.fixture
def bench(monkeypatch):
    bench = Bench()
    monkeypatch.setattr(connection, "hub", SimpleNamespace(spawn=bench.loop.in_background))
    bench.loop.delay_s = lambda: 1e-6
    return bench


def test_a_change_is_confirmed_with_a_barrier_after_each_wave(bench):
    assert bench.change() is None
    barrier = of.OFPT_BARRIER_REQUEST
    assert bench.switch.received[-5:] == [
        of.OFPT_METER_MOD,
        of.OFPT_GROUP_MOD,
        barrier,
        of.OFPT_FLOW_MOD,
        barrier,
    ]
    assert bench.switch.left_to_ryu == []


ERRORS = {
    "known": (TABLE_FULL + bytes(64), "OFPET_FLOW_MOD_FAILED(5), OFPFMFC_TABLE_FULL(1)"),
    "experimenter": (
        struct.pack("!HHI", of.OFPET_EXPERIMENTER, 12, 0x2320),
        "error 12 of experimenter 0x2320",
    ),
    "unknown type": (struct.pack("!HH", 999, 77), "(999)"),
    "unknown code": (struct.pack("!HH", of.OFPET_FLOW_MOD_FAILED, 77), "(77)"),
    "experimenter cut short": (struct.pack("!HH", of.OFPET_EXPERIMENTER, 12), "error 12 of experimenter"),
    "cut short after its type": (TABLE_FULL[:2], "OFPET_FLOW_MOD_FAILED"),
    "empty": (b"", ""),
}


@pytest.mark.parametrize("kind", ERRORS)
def test_any_error_fails_the_change_and_is_put_in_words(bench, kind):
    error, words = ERRORS[kind]
    bench.switch.refuse(of.OFPT_FLOW_MOD, error)
    problem = bench.change()
    assert problem.startswith("it refused to add a flow in table 2: ")
    assert words in problem
    assert not bench.switch.closed


@pytest.mark.parametrize(
    ("kind", "entry", "words"),
    [
        (of.OFPT_METER_MOD, METER, f"meter {METER.id}"),
        (of.OFPT_GROUP_MOD, GROUP, f"group {GROUP.id}"),
        (of.OFPT_FLOW_MOD, FLOW, "a flow in table 2"),
    ],
)
def test_an_error_is_laid_on_the_entry_that_caused_it_and_on_no_other(bench, kind, entry, words):
    bench.switch.refuse(kind, BAD_TYPE)
    waves = [[Mod("modify", each)] for each in (METER, GROUP, FLOW)]
    assert bench.loop.wait(bench.channel.send(DPID, waves)) == {
        entry.key: f"it refused to modify {words}: OFPET_BAD_REQUEST(1), OFPBRC_BAD_TYPE(1)"
    }


def test_a_refused_barrier_fails_the_change(bench):
    bench.from_first(of.OFPT_FLOW_MOD, {of.OFPT_BARRIER_REQUEST: [(of.OFPT_ERROR, BAD_TYPE)]})
    assert bench.change() == "it refused a barrier: OFPET_BAD_REQUEST(1), OFPBRC_BAD_TYPE(1)"


def test_no_answer_fails_the_change_and_closes_the_connection(bench):
    bench.from_first(of.OFPT_FLOW_MOD, {of.OFPT_BARRIER_REQUEST: []})
    assert bench.change() == "no answer within 5 s"
    assert bench.loop.run_until(lambda: bench.switch.closed, 1)


def test_a_disconnect_fails_the_change_without_waiting_and_all_later_ones_too(bench):
    bench.from_first(of.OFPT_FLOW_MOD, {of.OFPT_BARRIER_REQUEST: []})
    started = bench.loop.now()
    bench.loop.sleep(1).when_done(bench.connection.closed.resolve)
    assert bench.change() == "it disconnected"
    assert bench.loop.now() < started + TIMEOUT_S
    assert bench.change() == "not connected"
    bench.channel.connections.clear()
    assert bench.change() == "not connected"


def shortened(record, length):
    return struct.pack("!H", length) + record[2:length]


MALFORMED = {
    "a record of no length": (of.OFPMP_FLOW, bytes(56)),
    "a stray byte": (of.OFPMP_FLOW, FLOW_RECORD + b"\0"),
    "a flow without its match": (of.OFPMP_FLOW, shortened(FLOW_RECORD, 48)),
    "a flow cut in an action": (of.OFPMP_FLOW, FLOW_RECORD[:-3]),
    "a group cut in a bucket": (of.OFPMP_GROUP_DESC, shortened(GROUP_RECORD, 14)),
    "a meter of no length": (of.OFPMP_METER_CONFIG, bytes(2) + METER_RECORD[2:]),
}


@pytest.mark.parametrize("kind", MALFORMED)
def test_a_malformed_list_fails_the_change_before_anything_is_sent(bench, kind):
    bench.switch.lists(*MALFORMED[kind])
    assert bench.change().startswith("its list of entries is malformed: ")
    assert of.OFPT_FLOW_MOD not in bench.switch.received


@pytest.mark.parametrize(("what", "words"), [(of.OFPMP_FLOW, "flows"), (of.OFPMP_GROUP_DESC, "groups")])
def test_a_switch_that_will_not_list_its_entries_is_not_taken_for_empty(bench, what, words):
    bench.switch.refuse((of.OFPT_MULTIPART_REQUEST, what), BAD_TYPE)
    with pytest.raises(SwitchError, match=f"switch 7: it refused to list its {words}: OFPET_BAD_REQUEST"):
        bench.loop.wait(bench.channel.read(DPID))


def test_a_switch_without_meters_can_be_read(bench):
    bench.switch.lists(of.OFPMP_GROUP_DESC, GROUP_RECORD)
    bench.switch.refuse((of.OFPT_MULTIPART_REQUEST, of.OFPMP_METER_CONFIG), BAD_TYPE)
    assert bench.loop.wait(bench.channel.read(DPID)) == {GROUP.key: GROUP}


def test_a_reading_joins_its_parts_and_leaves_out_other_apps_groups_and_meters(bench):
    their_group = reported(body_of(message("add", GROUP, group_id=GROUP_IDS[0] - 1)))
    their_meter = reported(body_of(message("add", METER, meter_id=METER_IDS[-1] + 1)))
    bench.switch.lists(of.OFPMP_FLOW, FLOW_RECORD, b"")
    bench.switch.lists(of.OFPMP_GROUP_DESC, their_group, GROUP_RECORD)
    bench.switch.lists(of.OFPMP_METER_CONFIG, their_meter + METER_RECORD)
    assert bench.loop.wait(bench.channel.read(DPID)) == {entry.key: entry for entry in (FLOW, GROUP, METER)}


def test_an_error_for_another_app_goes_to_ryu_and_fails_nothing_of_ours(bench):
    bench.after_first(of.OFPT_FLOW_MOD, lambda: bench.switch.reply(of.OFPT_ERROR, TABLE_FULL, xid=12345))
    assert bench.change() is None
    assert [(type(error), error.xid) for error in bench.switch.left_to_ryu] == [(parser.OFPErrorMsg, 12345)]


@pytest.mark.parametrize(
    ("answer", "granted"),
    [
        ((of.OFPT_ROLE_REPLY, struct.pack("!I4xQ", of.OFPCR_ROLE_MASTER, 2**63)), Granted(2**63)),
        ((of.OFPT_ERROR, struct.pack("!HH", of.OFPET_ROLE_REQUEST_FAILED, of.OFPRRFC_STALE)), (None, True)),
        ((of.OFPT_ERROR, struct.pack("!HH", of.OFPET_ROLE_REQUEST_FAILED, of.OFPRRFC_UNSUP)), Granted(None)),
        ((of.OFPT_ERROR, BAD_TYPE), Granted(None)),
    ],
)
def test_a_stale_claim_is_told_from_a_switch_without_roles(bench, answer, granted):
    bench.switch.answers[of.OFPT_ROLE_REQUEST] = [answer]
    assert bench.loop.wait(bench.connection.ask_role("master", 2**63)) == granted


@pytest.mark.parametrize(
    ("what", "part"),
    [(of.OFPMP_FLOW, FLOW_RECORD + b"\0"), (of.OFPMP_PORT_STATS, bytes(50))],
    ids=["flows", "ports"],
)
def test_malformed_counters_fail_with_a_sentence(bench, what, part):
    bench.switch.lists(what, part)
    with pytest.raises(SwitchError, match="malformed"):
        bench.loop.wait(bench.channel.counters(DPID))
