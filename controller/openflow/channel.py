"""Requests to switches, fenced with barriers, with each error traced to its message."""

import logging
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser

from controller.errors import SwitchError
from controller.openflow.messages import ALL_BITS, decode_flow, decode_group, decode_meter, encode
from controller.rules import COOKIE, GROUP_IDS, METER_IDS, Entries, Entry, Flow, Key, Table
from controller.updater import Change
from controller.wiring import End

log = logging.getLogger("steadyflow")


@dataclass(eq=False)
class _Exchange:
    """Messages to one switch, closed by a barrier. `about` and `replies` are by transaction id."""

    datapath: Any
    about: dict[int, Any] = field(default_factory=dict)
    replies: dict[int, list[Any]] = field(default_factory=dict)
    problem: str | None = None
    done: threading.Event = field(default_factory=lambda: threading.Event())


class Channel:
    """The `Switches` of the live controller. The app passes it every reply, error and barrier."""

    def __init__(self, timeout_s: float) -> None:
        self.datapaths: dict[int, Any] = {}
        self._timeout_s = timeout_s
        self._open: dict[int, list[_Exchange]] = {}

    def send(self, wave: Mapping[int, Sequence[Change]]) -> dict[int, str]:
        exchanges = {dpid: self._begin(dpid, changes) for dpid, changes in wave.items()}
        deadline = time.monotonic() + self._timeout_s
        problems = {dpid: self._finish(dpid, exchange, deadline) for dpid, exchange in exchanges.items()}
        for dpid, problem in problems.items():
            if problem:
                log.warning("switch %d: %s", dpid, problem)
        return {dpid: problem for dpid, problem in problems.items() if problem}

    def read(self, dpid: int) -> Entries:
        datapath = self.datapaths.get(dpid)
        flows, groups, meters = self._query(
            dpid,
            parser.OFPFlowStatsRequest(datapath, cookie=COOKIE, cookie_mask=ALL_BITS),
            parser.OFPGroupDescStatsRequest(datapath),
            parser.OFPMeterConfigStatsRequest(datapath),
        )
        entries: list[Entry] = [decode_flow(stats) for stats in flows]
        entries += [decode_group(stats) for stats in groups if stats.group_id in GROUP_IDS]
        entries += [decode_meter(stats) for stats in meters if stats.meter_id in METER_IDS]
        return {entry.key: entry for entry in entries}

    def counters(self, dpid: int) -> tuple[dict[Key, int], dict[int, int]]:
        """Bytes so far: through each service's ingress rule, and out of each port."""
        datapath = self.datapaths.get(dpid)
        flows, ports = self._query(
            dpid,
            parser.OFPFlowStatsRequest(datapath, 0, int(Table.CLASSIFY), cookie=COOKIE, cookie_mask=ALL_BITS),
            parser.OFPPortStatsRequest(datapath),
        )
        by_rule = {decode_flow(stats).key: stats.byte_count for stats in flows}
        return by_rule, {stats.port_no: stats.tx_bytes for stats in ports}

    def set_port(self, end: End, up: bool) -> None:
        """Take a port down or bring it up. The far end loses or regains its carrier."""
        datapath = self.datapaths.get(end[0])
        if datapath is None or end[1] not in datapath.ports:
            raise SwitchError({end[0]: "not connected"})
        down, address = of.OFPPC_PORT_DOWN, datapath.ports[end[1]].hw_addr
        self._query(end[0], parser.OFPPortMod(datapath, end[1], address, 0 if up else down, down))

    def emit(self, dpid: int, ports: Sequence[int], frame: bytes) -> None:
        if datapath := self.datapaths.get(dpid):
            actions = [parser.OFPActionOutput(port) for port in ports]
            datapath.send_msg(
                parser.OFPPacketOut(datapath, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, actions, frame)
            )

    def receive(self, message: Any) -> None:
        for exchange in self._open.get(message.datapath.id, ()):
            if exchange.datapath is not message.datapath or message.xid not in exchange.about:
                continue
            about = exchange.about[message.xid]
            if isinstance(message, parser.OFPBarrierReply):
                exchange.done.set()
            elif not isinstance(message, parser.OFPErrorMsg):
                exchange.replies[message.xid] += message.body
            elif not isinstance(
                about, parser.OFPMeterConfigStatsRequest
            ):  # a switch may have no meters at all
                exchange.problem = exchange.problem or _explain(about, message)

    def closed(self, datapath: Any) -> bool:
        """Note that a connection has ended. False if a newer one has already taken its place."""
        for exchange in self._open.get(datapath.id, ()):
            if exchange.datapath is datapath and not exchange.done.is_set():
                exchange.problem = "it disconnected"
                exchange.done.set()
        current = datapath == self.datapaths.get(datapath.id)
        if current:
            del self.datapaths[datapath.id]
        return current

    def _query(self, dpid: int, *requests: Any) -> list[list[Any]]:
        exchange = self._begin(dpid, requests)
        if problem := self._finish(dpid, exchange, time.monotonic() + self._timeout_s):
            raise SwitchError({dpid: problem})
        return [exchange.replies[request.xid] for request in requests]

    def _begin(self, dpid: int, items: Sequence[Any]) -> _Exchange:
        datapath = self.datapaths.get(dpid)
        exchange = _Exchange(datapath)
        self._open.setdefault(dpid, []).append(exchange)
        if datapath is None:
            exchange.problem = "not connected"
            exchange.done.set()
            return exchange
        buffers = []
        for item in (*items, parser.OFPBarrierRequest(datapath)):
            message = encode(datapath, item) if isinstance(item, Change) else item
            xid = datapath.set_xid(message)
            exchange.about[xid], exchange.replies[xid] = item, []
            message.serialize()
            buffers.append(message.buf)
        datapath.send(b"".join(buffers))
        return exchange

    def _finish(self, dpid: int, exchange: _Exchange, deadline: float) -> str | None:
        if not exchange.done.wait(max(0.0, deadline - time.monotonic())) and not exchange.done.wait(0.2):
            # The second wait is for a reply that arrived while this whole process stood still.
            exchange.problem = f"no answer within {self._timeout_s:g} s"
            exchange.datapath.close()  # what it has done is unknown, and is read when it connects again
        self._open[dpid].remove(exchange)
        return exchange.problem


def _explain(about: Any, error: Any) -> str:
    cause = of.ofp_error_code_to_str(error.type, error.code)
    if not isinstance(about, Change):
        return f"it refused {type(about).__name__}: {cause}"
    entry = about.entry
    what = f"a flow in table {entry.table:d}" if isinstance(entry, Flow) else f"{entry.key[0]} {entry.id}"
    return f"it refused to {about.verb} {what}: {cause}"
