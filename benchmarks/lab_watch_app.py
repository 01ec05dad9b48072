"""A Ryu app that runs beside the controller, times its event loop's stalls, and records what it sends.

The benchmarks load it, and ask it over HTTP on the port in $WATCH_PORT:

    POST /stall     the longest stall since the last such request
    POST /record    starts to record flow, group and meter mods, with their barriers
    POST /waves     stops, and gives the recording: for each wave, the bytes for each datapath, in hex
"""

import json
import os
import struct
import time
from collections.abc import Callable
from typing import Any

import eventlet.wsgi
from ryu.base import app_manager
from ryu.controller.controller import Datapath
from ryu.lib import hub
from ryu.ofproto import ofproto_parser
from ryu.ofproto import ofproto_v1_3 as of

SLEEP_S = 0.005
HEADER = struct.Struct("!BBHI")
MODS = (of.OFPT_FLOW_MOD, of.OFPT_GROUP_MOD, of.OFPT_METER_MOD)


class Recording:
    """The changes sent to switches, in waves. A wave ends when a switch answers one of its barriers."""

    def __init__(self) -> None:
        self.waves: list[dict[int, str]] = []
        self._barriers: set[tuple[int, int]] = set()
        self._wave_is_open = False

    def sent(self, dpid: int, data: bytes) -> None:
        kept, start = b"", 0
        while start < len(data):
            _, kind, length, xid = HEADER.unpack_from(data, start)
            closes_changes = kind == of.OFPT_BARRIER_REQUEST and kept
            if kind in MODS or closes_changes:
                kept += data[start : start + length]
            if closes_changes:
                self._barriers.add((dpid, xid))
            start += length
        if kept:
            if not self._wave_is_open:
                self.waves.append({})
                self._wave_is_open = True
            self.waves[-1][dpid] = self.waves[-1].get(dpid, "") + kept.hex()

    def answered(self, dpid: int, xid: int) -> None:
        if (dpid, xid) in self._barriers:
            self._wave_is_open = False


class Watch(app_manager.RyuApp):
    OFP_VERSIONS = (of.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._longest = {"wall_ms": 0.0, "cpu_ms": 0.0}
        self._recording: Recording | None = None

    def start(self) -> None:
        super().start()
        self._tap()
        listener = eventlet.listen(("127.0.0.1", int(os.environ["WATCH_PORT"])))
        hub.spawn(eventlet.wsgi.server, listener, self._answer, log_output=False)
        hub.spawn(self._time_stalls)

    def _tap(self) -> None:
        """See messages as they are sent and parsed. Ryu's events come later, and would blur the waves."""
        send, parse = Datapath.send, ofproto_parser.msg

        def tapped_send(datapath: Any, data: bytes, *args: Any, **kwargs: Any) -> Any:
            if self._recording:
                self._recording.sent(datapath.id, bytes(data))
            return send(datapath, data, *args, **kwargs)

        def tapped_parse(datapath: Any, version: int, kind: int, length: int, xid: int, data: bytes) -> Any:
            if self._recording and kind == of.OFPT_BARRIER_REPLY:
                self._recording.answered(datapath.id, xid)
            return parse(datapath, version, kind, length, xid, data)

        Datapath.send, ofproto_parser.msg = tapped_send, tapped_parse

    def _time_stalls(self) -> None:
        """A stall is how much later than asked a short sleep ends."""
        while True:
            wall_s, cpu_s = time.monotonic(), time.process_time()
            hub.sleep(SLEEP_S)
            late_ms = (time.monotonic() - wall_s - SLEEP_S) * 1000
            if late_ms > self._longest["wall_ms"]:
                self._longest = {"wall_ms": late_ms, "cpu_ms": (time.process_time() - cpu_s) * 1000}

    def _answer(self, request: dict[str, Any], start_response: Callable[..., Any]) -> list[bytes]:
        answer: Any = {}
        if request["PATH_INFO"] == "/stall":
            hub.sleep(2 * SLEEP_S)  # so that a stall that has just ended is counted
            answer, self._longest = self._longest, {"wall_ms": 0.0, "cpu_ms": 0.0}
        elif request["PATH_INFO"] == "/record":
            self._recording = Recording()
        elif self._recording:
            answer, self._recording = self._recording.waves, None
        start_response("200 OK", [("Content-Type", "application/json")])
        return [json.dumps(answer).encode()]
