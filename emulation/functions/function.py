"""What a function is, and the loop that feeds it packets.

The switch sends a chain's frames to the instance's one interface under a VLAN tag, which says where they go
next. They must come back with that tag and their MAC addresses unchanged. A function of your own:

    from emulation.functions.function import Function, serve

    class NoJumbos(Function):
        def forward(self, frame):
            return frame if len(frame) <= 1000 else None

    serve(NoJumbos())
"""

import json
import os
import select
import socket
import struct
import sys
from contextlib import suppress
from typing import Any

INTERFACE = "eth0"
_ETH_P_ALL, _SOL_PACKET, _PACKET_AUXDATA, _SO_RCVBUFFORCE, _HAS_TAG = 3, 263, 8, 33, 0x10
_AUXDATA = struct.Struct("I12xHH")
"""The kernel takes the tag off a frame and hands it over beside it: status, tag control and tag type."""
_BATCH = 256


class Function:
    """On its own, a forwarder. Frames are given and returned without their tag."""

    def forward(self, frame: bytearray) -> bytearray | None:
        """What to send on for a frame of a chain, or None to drop it."""
        return frame

    def receive(self, frame: bytearray) -> bytes | bytearray | None:
        """What to send, as a host would, for a frame that came outside any chain."""
        return None

    def greeting(self) -> bytes | None:
        """A frame to send, as a host would, at the start."""
        return None

    def counters(self) -> dict[str, Any]:
        """JSON data to report beside the counts of packets."""
        return {}


def serve(function: Function) -> None:
    """Forward until the runner has gone. Standard input is its socket, on which it asks for the counters."""
    counts = {"packets": 0, "bytes": 0, "dropped": 0}
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as port:
        port.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
        with suppress(PermissionError):
            port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 8 << 20)
        port.bind((INTERFACE, _ETH_P_ALL))
        if greeting := function.greeting():
            port.send(greeting)
        while True:
            ready = select.select([port, sys.stdin], [], [])[0]
            with suppress(OSError):  # nothing more to read, or the interface is down
                for _ in range(_BATCH):
                    _pass_one(port, function, counts)
            if sys.stdin in ready:
                if not os.read(sys.stdin.fileno(), 4096):
                    return
                os.write(sys.stdin.fileno(), json.dumps({**counts, **function.counters()}).encode())


def _pass_one(port: socket.socket, function: Function, counts: dict[str, int]) -> None:
    data, extras, _, _ = port.recvmsg(65536, 64, socket.MSG_DONTWAIT)
    status, label, kind = _AUXDATA.unpack(extras[0][2])
    if not status & _HAS_TAG:
        if answer := function.receive(bytearray(data)):
            port.send(answer)
        return
    counts["packets"] += 1
    counts["bytes"] += len(data)
    if frame := function.forward(bytearray(data)):
        port.send(frame[:12] + struct.pack("!HH", kind, label) + frame[12:])
    else:
        counts["dropped"] += 1
