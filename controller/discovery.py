"""Frames that reach the controller: LLDP finds cables, and all else shows where hosts are.

Switches never flood. A broadcast comes here and goes out on host ports only, so loops cause no storm.
"""

import hmac
import secrets
import struct
from collections import OrderedDict
from collections.abc import Callable, Collection, Sequence
from ipaddress import IPv4Address

from controller.compiler.address_labels import could_be_labelled, tail
from controller.packets import Header, arp_probe, ipv4_header
from controller.rules import ANY_NODE, ARP, LLDP
from controller.topology import Topology
from controller.wiring import End

PROBE_EVERY_S = 2.0
ECHO_WINDOW_S = 0.5
NEW_HOST_S = 2.0
"""Switches get a new host's routes side by side. For so long, a packet may reach one that still lacks it."""
MAX_RELAYED = 1000
"""At most this many frames are relayed within one window."""
_LLDP_HEADER = bytes.fromhex("0180c200000e 020000000000 88cc")
_CHASSIS = struct.Struct("!10sQI8s")
_MARK = b"steadyflow"


def _tlv(kind: int, value: bytes) -> bytes:
    return struct.pack("!H", kind << 9 | len(value)) + value


class Discovery:
    """`emit(dpid, ports, frame)` sends a frame out of a switch's ports.

    `chained_to(dpid, header)` gives the switches to whose hosts a packet from that one may go only through a
    chain. It holds ANY_NODE if that is so wherever the packet goes.
    """

    def __init__(
        self,
        topology: Topology,
        emit: Callable[[int, Sequence[int], bytes], None],
        chained_to: Callable[[int, Header], set[int]],
    ) -> None:
        self._topology, self._emit, self._chained_to = topology, emit, chained_to
        self._secret = secrets.token_bytes(16)
        self._next_round = 0.0
        self._learnt_at: dict[str, float] = {}
        self._relayed: OrderedDict[bytes, tuple[float, End]] = OrderedDict()

    def probe(self, now: float) -> None:
        """Send LLDP on ports that have just come up, and now and then on all that lead to no known switch."""
        topology = self._topology
        if again := now >= self._next_round:
            self._next_round = now + PROBE_EVERY_S
            self._learnt_at = {mac: at for mac, at in self._learnt_at.items() if now < at + NEW_HOST_S}
        for dpid, number in topology.ends():
            switch = topology.switches[dpid]
            port = switch.ports[number]
            fresh = port.probed_at is None
            if switch.adrift_since is None and (fresh or (again and (dpid, number) not in topology.wires)):
                port.probed_at = now if fresh else port.probed_at
                self._emit(dpid, [number], self._lldp((dpid, number)))

    def receive(self, end: End, frame: bytes, now: float) -> bool:
        """Learn from a frame and relay it. True if the topology changed."""
        if len(frame) < 14:
            return False
        ethertype = int.from_bytes(frame[12:14], "big")
        if ethertype == LLDP:
            far = self._sender(frame)
            return far is not None and far[0] in self._topology.switches and self._topology.add_wire(end, far)
        if end in self._topology.wires:
            self._deliver_if_new(end, frame, now)
            return False
        if frame[6] & 1 or not self._topology.leads_to_hosts(end, now) or self._is_echo(end, frame, now):
            return False
        if self._poses_as_label(frame[6:12].hex(":")):
            return False
        is_arp = ethertype == ARP and len(frame) >= 42 and any(frame[28:32])
        ip = str(IPv4Address(frame[28:32])) if is_arp else None
        changed = self._topology.add_host(frame[6:12].hex(":"), end, ip)
        if changed:
            self._learnt_at[frame[6:12].hex(":")] = now
        self._relay_unless_chained(end, frame, now)
        return changed

    def _deliver_if_new(self, end: End, frame: bytes, now: float) -> None:
        """Hand a new host a packet that has overtaken its routes. No chain claimed it at its first switch."""
        mac = frame[:6].hex(":")
        is_new = mac in self._learnt_at and now < self._learnt_at[mac] + NEW_HOST_S
        if is_new and mac in self._topology.hosts and frame not in self._relayed:
            self._relay(end, frame, now)

    def _relay_unless_chained(self, source: End, frame: bytes, now: float) -> None:
        """No packet that a chain could claim is relayed. If a packet's receiver is unknown, ARP looks for it.

        A host that only listens would otherwise get all its traffic through the controller, for good.
        """
        header, hosts = ipv4_header(frame), self._topology.hosts
        barred = self._chained_to(source[0], header) if header else set()
        if ANY_NODE in barred:
            return
        is_known, is_unicast = frame[:6].hex(":") in hosts, not frame[0] & 1
        may_be_chained = bool(header and barred) and not is_known
        if header and may_be_chained and not is_unicast:
            may_be_chained = any(h.dpid in barred and str(header.dst_ip) in h.ips for h in hosts.values())
        if not may_be_chained:
            self._relay(source, frame, now, barred)
        if header and is_unicast and not is_known:
            question = arp_probe(frame[6:12], header.dst_ip)
            if question not in self._relayed:
                self._relay(source, question, now)

    def _poses_as_label(self, mac: str) -> bool:
        """Plain traffic for such an address could enter a chain half way, and reach the host it mimics."""
        hosts = self._topology.hosts if could_be_labelled(mac) else ()
        return any(other != mac and tail(other) == tail(mac) for other in hosts)

    def _is_echo(self, end: End, frame: bytes, now: float) -> bool:
        """Whether we have just relayed this frame: it then came back over a cable that is not known yet."""
        while self._relayed and next(iter(self._relayed.values()))[0] < now - ECHO_WINDOW_S:
            self._relayed.popitem(last=False)
        return frame in self._relayed and self._relayed[frame][1] != end

    def _relay(self, source: End, frame: bytes, now: float, barred: Collection[int] = ()) -> None:
        if len(self._relayed) >= MAX_RELAYED:
            return
        self._relayed[frame] = (now, source)
        self._relayed.move_to_end(frame)
        if host := self._topology.hosts.get(frame[:6].hex(":")):
            ends = [(host.dpid, host.port)]
        else:
            ends = [end for end in self._topology.ends() if self._topology.leads_to_hosts(end, now)]
        ports: dict[int, list[int]] = {}
        for dpid, number in ends:
            if (dpid, number) != source and dpid not in barred:
                ports.setdefault(dpid, []).append(number)
        for dpid, numbers in ports.items():
            self._emit(dpid, numbers, frame)

    def _lldp(self, end: End) -> bytes:
        """Signed, so that a host cannot make up a cable. Ryu's own discovery ignores this chassis id."""
        chassis = _CHASSIS.pack(_MARK, *end, self._signature(end)).hex().encode()
        tlvs = _tlv(1, b"\x07" + chassis) + _tlv(2, b"\x07%d" % end[1]) + _tlv(3, b"\x00\x78") + _tlv(0, b"")
        return _LLDP_HEADER + tlvs

    def _sender(self, frame: bytes) -> End | None:
        try:
            chassis = bytes.fromhex(frame[17 : 17 + 2 * _CHASSIS.size].decode())
            _, dpid, port, signature = _CHASSIS.unpack(chassis)
        except (ValueError, struct.error):
            return None
        return (dpid, port) if hmac.compare_digest(signature, self._signature((dpid, port))) else None

    def _signature(self, end: End) -> bytes:
        return hmac.digest(self._secret, repr(end).encode(), "sha256")[:8]
