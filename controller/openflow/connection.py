"""One switch's connection: requests fenced with barriers, with each reply and error traced to its request."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ryu.lib import hub
from ryu.ofproto import ofproto_parser
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser

from controller.errors import SwitchError
from controller.openflow.messages import Body, explain_error
from controller.roles import Granted
from controller.tasks import Future, Loop

BARRIER: Body = (of.OFPT_BARRIER_REQUEST, b"")
MAX_UNSENT = 1000
"""Frames to relay are dropped while so many messages wait for a switch that does not read."""
_HEADER = struct.Struct("!BBHI")
_REPLIES = (of.OFPT_ERROR, of.OFPT_BARRIER_REPLY, of.OFPT_MULTIPART_REPLY, of.OFPT_ROLE_REPLY)
_ROLES = {"same": of.OFPCR_ROLE_NOCHANGE, "master": of.OFPCR_ROLE_MASTER, "slave": of.OFPCR_ROLE_SLAVE}
_STALE = struct.pack("!HH", of.OFPET_ROLE_REQUEST_FAILED, of.OFPRRFC_STALE)


@dataclass
class Exchange:
    """What came back for some requests. `replies` and `errors` hold bodies, by the request's position."""

    barrier: int
    replies: dict[int, list[bytes]] = field(default_factory=dict)
    errors: dict[int, bytes] = field(default_factory=dict)
    done: Future[None] = field(default_factory=Future)


class Connection:
    """Wraps a Ryu datapath. Nothing here blocks, even if the switch has stopped reading."""

    def __init__(self, loop: Loop, datapath: Any, timeout_s: float) -> None:
        self.datapath, self.dpid = datapath, datapath.id
        self.closed: Future[None] = Future()
        self._loop, self._timeout_s = loop, timeout_s
        self._awaited: dict[int, tuple[Exchange, int]] = {}  # by transaction id
        self._unsent: list[bytes] = []
        self._sending = False
        datapath.steadyflow = self

    async def exchange(self, requests: Sequence[Body]) -> Exchange:
        """Send requests and a barrier, and wait for that. Raises SwitchError if it does not come."""
        if self.closed.done:
            raise SwitchError({self.dpid: "not connected"})
        exchange = Exchange(barrier=len(requests))
        xids = [self._queue(body) for body in (*requests, BARRIER)]
        self._awaited.update((xid, (exchange, position)) for position, xid in enumerate(xids))
        try:
            # The second wait is for a reply that arrived while this whole process stood still.
            for timeout_s in (self._timeout_s, 0.2):
                await self._loop.first(exchange.done, self.closed, timeout_s=timeout_s)
        finally:
            for xid in xids:
                del self._awaited[xid]
        if self.closed.done and not exchange.done.done:
            raise SwitchError({self.dpid: "it disconnected"})
        if not exchange.done.done:
            self.close()  # what it has done is unknown, and is read when it connects again
            raise SwitchError({self.dpid: f"no answer within {self._timeout_s:g} s"})
        for position, body in enumerate((*requests, BARRIER)):
            if body is BARRIER and position in exchange.errors:
                raise SwitchError(
                    {self.dpid: f"it refused a barrier: {explain_error(exchange.errors[position])}"}
                )
        return exchange

    async def ask_role(self, role: Literal["same", "master", "slave"], generation: int = 0) -> Granted:
        exchange = await self.exchange(
            [(of.OFPT_ROLE_REQUEST, struct.pack("!I4xQ", _ROLES[role], generation))]
        )
        if 0 in exchange.replies:
            return Granted(int.from_bytes(exchange.replies[0][0][8:16], "big"))
        return Granted(None, stale=exchange.errors.get(0, b"").startswith(_STALE))

    def emit(self, body: Body) -> None:
        """Send a message that needs no answer, and may be lost."""
        if len(self._unsent) < MAX_UNSENT and not self.closed.done:
            self._queue(body)

    def close(self) -> None:
        self.closed.resolve()
        hub.spawn(self.datapath.close)

    def take(self, kind: int, xid: int, message: bytearray) -> bool:
        """Note a reply or an error. False if it answers none of our requests."""
        if xid not in self._awaited:
            return False
        exchange, position = self._awaited[xid]
        if kind == of.OFPT_ERROR:
            exchange.errors[position] = bytes(message[_HEADER.size :])
        else:
            exchange.replies.setdefault(position, []).append(bytes(message[_HEADER.size :]))
        if position == exchange.barrier:
            exchange.done.resolve()
        return True

    def _queue(self, body: Body) -> int:
        xid = self.datapath.xid = (self.datapath.xid + 1) & of.MAX_XID
        self._unsent.append(_HEADER.pack(of.OFP_VERSION, body[0], _HEADER.size + len(body[1]), xid) + body[1])
        if not self._sending:
            self._sending = True
            hub.spawn(self._send)
        return xid

    def _send(self) -> None:
        try:
            while self._unsent:
                data, self._unsent = b"".join(self._unsent), []
                self.datapath.send(data)
        finally:
            self._sending = False


@ofproto_parser.register_msg_parser(of.OFP_VERSION)
def _parse(datapath: Any, version: int, kind: int, length: int, xid: int, message: bytearray) -> Any:
    """Keep the answers to our own requests as bytes, and leave all else to Ryu and the other apps."""
    connection = getattr(datapath, "steadyflow", None)
    if connection and kind in _REPLIES and connection.take(kind, xid, message):
        return None
    return parser.msg_parser(datapath, version, kind, length, xid, message)
