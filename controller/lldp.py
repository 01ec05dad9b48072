"""The frames that find cables. They are signed, so that a host cannot make one up."""

import hmac
import secrets
import struct

from controller.frames import mac_bytes
from controller.rules import LLDP
from controller.wiring import End

NEAREST_BRIDGE = "01:80:c2:00:00:0e"
"""LLDP's own address. A learning switch lets no such frame through."""
BEYOND_BRIDGES = "03:53:46:00:00:01"
"""A multicast address, which a learning switch floods."""
_SOURCE = bytes.fromhex("020000000000")
_CHASSIS = struct.Struct("!10sQI8s")
_CHASSIS_AT = 17
_MARK = b"steadyflow"


class Signer:
    def __init__(self) -> None:
        self._secret = secrets.token_bytes(16)

    def frame(self, end: End, receiver: str) -> bytes:
        """LLDP that names the port which it leaves by. Ryu's own discovery ignores this chassis id."""
        chassis = _CHASSIS.pack(_MARK, *end, self._signature(end)).hex().encode()
        tlvs = _tlv(1, b"\x07" + chassis) + _tlv(2, b"\x07%d" % end[1]) + _tlv(3, b"\x00\x78") + _tlv(0, b"")
        return mac_bytes(receiver) + _SOURCE + LLDP.to_bytes(2, "big") + tlvs

    def sender(self, frame: bytes) -> End | None:
        """The port that a frame of ours has left by. None for any other frame."""
        try:
            chassis = bytes.fromhex(frame[_CHASSIS_AT : _CHASSIS_AT + 2 * _CHASSIS.size].decode())
            _, dpid, port, signature = _CHASSIS.unpack(chassis)
        except (ValueError, struct.error):
            return None
        return (dpid, port) if hmac.compare_digest(signature, self._signature((dpid, port))) else None

    def _signature(self, end: End) -> bytes:
        return hmac.digest(self._secret, repr(end).encode(), "sha256")[:8]


def _tlv(kind: int, value: bytes) -> bytes:
    return struct.pack("!H", kind << 9 | len(value)) + value
