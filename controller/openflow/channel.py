"""What the controller asks of the switches that it rules: changes, their tables, counters and ports."""

import secrets
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from ryu.ofproto import ofproto_v1_3 as of

from controller.errors import SwitchError
from controller.openflow import messages
from controller.openflow.connection import BARRIER, Connection, Exchange
from controller.openflow.messages import Body, explain_error, records
from controller.rules import GROUP_IDS, METER_IDS, Entries, Entry, Flow, Key, MeterCount, Mod, Table
from controller.tasks import Future, Loop
from controller.wiring import End

_MULTIPART_HEADER = 8
_MARKER = bytes.fromhex("0180c200000e 020000000000 8100 0001 88cc 0221 07") + b"steadyflow drain"
_MARKER_END = bytes.fromhex("0402 0730 0602 0001 0000")
"""LLDP under the priority tag, with a random chassis id. Every switch hands LLDP to the controller."""
_Known = dict[bytes, Entry]


class Channel:
    """The `Switches` of the live controller. `connections` are those of which it is the master.

    It remembers the entry behind each signature that a switch has got or reported. So an audit decodes only
    what someone else has changed.
    """

    def __init__(self, loop: Loop) -> None:
        self.connections: dict[int, Connection] = {}
        self._loop = loop
        self._known: dict[int, _Known] = {}
        self._markers: dict[bytes, Future[None]] = {}

    async def send(self, dpid: int, waves: Sequence[Sequence[Mod]]) -> dict[Key, str]:
        known = self._known.setdefault(dpid, {})
        bodies: list[Body] = []
        mods: dict[int, Mod] = {}
        for wave in waves:
            bodies += [BARRIER] if bodies else []
            for mod in wave:
                body, signature = messages.encode(mod)
                mods[len(bodies)] = mod
                bodies.append(body)
                if mod.verb != "delete":
                    known[signature] = mod.entry
        exchange = await self._connection(dpid).exchange(bodies)
        return {
            mods[place].entry.key: _objection(mods[place], body) for place, body in exchange.errors.items()
        }

    async def read(self, dpid: int) -> Entries:
        requests = [messages.flows_request(), messages.GROUPS_REQUEST, messages.METERS_REQUEST]
        exchange = await self._connection(dpid).exchange([*requests, messages.SHOW_FIRST_FRAGMENTS])
        _require(dpid, exchange, "list its flows", "list its groups")  # a switch may have no meters at all
        before, known, found = self._known.get(dpid, {}), _Known(), Entries()
        kinds: list[tuple[Callable[[bytes], bytes], Callable[[bytes], Entry], range | None]] = [
            (messages.flow_signature, messages.decode_flow, None),
            (_without_length, messages.decode_group, GROUP_IDS),
            (_without_length, messages.decode_meter, METER_IDS),
        ]
        for position, (sign, decode, ours) in enumerate(kinds):
            for part in _parts(exchange, position):
                with _well_formed(dpid):
                    for record in records(part):
                        if ours is None or int.from_bytes(record[4:8], "big") in ours:
                            signature = sign(record)
                            entry = known[signature] = before.get(signature) or decode(signature)
                            found[entry.key] = entry
                await self._loop.pause()
        self._known[dpid] = known
        return found

    async def counters(self, dpid: int) -> tuple[dict[Key, int], dict[int, int]]:
        """Bytes so far: through each service's ingress rule, and out of each port."""
        requests = [messages.flows_request(Table.CLASSIFY), messages.PORTS_REQUEST]
        exchange = await self._connection(dpid).exchange(requests)
        _require(dpid, exchange, "count its flows", "count its ports")
        known, by_rule, by_port = self._known.get(dpid, {}), {}, {}
        for part in _parts(exchange, 0):
            with _well_formed(dpid):
                for stats in records(part):
                    signature = messages.flow_signature(stats)
                    flow = known.get(signature) or messages.decode_flow(signature)
                    by_rule[flow.key] = messages.flow_bytes(stats)
            await self._loop.pause()
        with _well_formed(dpid):
            for part in _parts(exchange, 1):
                by_port.update(messages.sent_bytes(part))
        return by_rule, by_port

    async def meter_counts(self, dpid: int, meter_ids: Sequence[int]) -> dict[int, MeterCount]:
        exchange = await self._connection(dpid).exchange(list(map(messages.meter_count_request, meter_ids)))
        with _well_formed(dpid):
            return {
                number: messages.meter_count(stats)
                for position, number in enumerate(meter_ids)
                for stats in _parts(exchange, position)
                if stats
            }

    async def set_port(self, end: End, up: bool) -> None:
        """Take a port down or bring it up. The far end loses or regains its carrier."""
        connection = self._connection(end[0])
        if end[1] not in connection.datapath.ports:
            raise SwitchError({end[0]: f"it has no port {end[1]}"})
        address = bytes.fromhex(connection.datapath.ports[end[1]].hw_addr.replace(":", ""))
        down = of.OFPPC_PORT_DOWN
        body = struct.pack("!I4x6s2xIII4x", end[1], address, 0 if up else down, down, 0)
        _require(end[0], await connection.exchange([(of.OFPT_PORT_MOD, body)]), "change a port")

    def mark(self, dpid: int, port: int) -> Future[None]:
        frame = _MARKER + secrets.token_hex(8).encode() + _MARKER_END
        arrived = self._markers[frame] = Future()
        arrived.when_done(partial(self._markers.__delitem__, frame))
        self.emit(dpid, [port], frame)
        return arrived

    def take_marker(self, frame: bytes) -> bool:
        """Note a marker's arrival. False if the frame is none."""
        if frame in self._markers:
            self._markers[frame].resolve()
        return frame.startswith(_MARKER)

    def emit(self, dpid: int, ports: Sequence[int], frame: bytes) -> None:
        if connection := self.connections.get(dpid):
            connection.emit(messages.packet_out(ports, frame))

    def _connection(self, dpid: int) -> Connection:
        if dpid not in self.connections:
            raise SwitchError({dpid: "not connected"})
        return self.connections[dpid]


def _require(dpid: int, exchange: Exchange, *purposes: str) -> None:
    """Raise SwitchError if the switch has refused one of the first requests, whose purposes are given."""
    for position, purpose in enumerate(purposes):
        if position in exchange.errors:
            raise SwitchError({dpid: f"it refused to {purpose}: {explain_error(exchange.errors[position])}"})


@contextmanager
def _well_formed(dpid: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, IndexError, OSError, struct.error) as error:
        raise SwitchError({dpid: f"its list of entries is malformed: {error}"}) from error


def _parts(exchange: Exchange, position: int) -> Iterator[bytes]:
    return (reply[_MULTIPART_HEADER:] for reply in exchange.replies.get(position, ()))


def _without_length(record: bytes) -> bytes:
    return record[2:]


def _objection(mod: Mod, error: bytes) -> str:
    entry = mod.entry
    what = f"a flow in table {entry.table:d}" if isinstance(entry, Flow) else f"{entry.key[0]} {entry.id}"
    return f"it refused to {mod.verb} {what}: {explain_error(error)}"
