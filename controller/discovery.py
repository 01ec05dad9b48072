"""Frames that reach the controller: LLDP finds cables and learning switches, and all else finds hosts."""

from collections.abc import Callable
from typing import NamedTuple

from controller import frames
from controller.bindings import Bindings, vlans_of
from controller.compiler.address_labels import could_be_labelled, tail
from controller.hosts import MAX_HOSTS, may_be_bound
from controller.lldp import BEYOND_BRIDGES, NEAREST_BRIDGE, Signer
from controller.notices import Notices
from controller.packets import ip_header
from controller.relay import Emit, Relay, side_of
from controller.rules import ECHO_MAC, LLDP, PROBE_MAC
from controller.settings import Settings
from controller.topology import PROBE_WAIT_S, Topology
from controller.twins import Twins
from controller.wiring import End, Wiring

PROBE_EVERY_S = 2.0
NEW_HOST_S = 2.0
"""Switches get a new host's routes side by side. For so long, a packet may reach one that still lacks it."""
NOTICE_S = 30.0


class _Claim(NamedTuple):
    """A frame by which a host seems to have moved, although its old port is still up."""

    end: End
    frame: bytes
    since: float


class Discovery:
    """`wiring()` is the topology as the switches have it. Hosts' frames go on through the `relay`.

    No host moves while a restart `waits_for_switches()`: a new cable to one that is absent cannot be found.
    """

    def __init__(
        self,
        settings: Settings,
        topology: Topology,
        wiring: Callable[[], Wiring],
        emit: Emit,
        relay: Relay,
        notices: Notices,
    ) -> None:
        self._topology, self._wiring, self._emit, self._notices = topology, wiring, emit, notices
        self._relay = relay
        self._bindings = Bindings(settings, topology, emit, self._relay)
        self._twins = Twins(topology, self._bindings, notices)
        self.waits_for_switches: Callable[[], bool] = lambda: False
        self._signer = Signer()
        self._next_round = 0.0
        self._learnt_at: dict[str, float] = {}
        self._claims: dict[str, _Claim] = {}
        self._taught: object = ()

    def probe(self, now: float) -> bool:
        """Send the frames that are due, and act on those that have had no answer. True if that is news."""
        changed = now >= self._next_round and self._topology.segments.count_round(self._can_probe)
        self._probe_ports(now)
        self._relay.tick(now)
        self._teach_learning_switches()
        changed |= self._bindings.tick(now)
        for mac, claim in list(self._claims.items()):
            if now >= claim.since + PROBE_WAIT_S:
                del self._claims[mac]
                if self._topology.leads_to_hosts(claim.end, now) and claim.end not in self._topology.segments:
                    changed |= self._learn(claim.end, claim.frame, now)
        return changed

    def ask_for(self, address: str, now: float) -> None:
        """Ask all hosts who has an address."""
        self._relay.ask_all(address, vlans_of(*self._topology.hosts.values()), now)

    def receive(self, end: End, frame: bytes, now: float) -> bool:
        """Learn from a frame and relay it. True if the topology changed."""
        topology = self._topology
        if len(frame) < frames.HEADER_BYTES:
            return False
        if frames.ethertype_of(frame) == LLDP:
            return self._lldp_arrived(end, frame, now)
        if tagging := topology.hosts.behind_alias(frames.source_of(frame)):
            frame = frames.with_tag(frame[:6] + frames.mac_bytes(tagging[0].mac) + frame[12:], tagging[1])
        if self._is_in_transit(end, frame):
            self._deliver_if_new(end, frame, now)
            return False
        if not self._is_from_a_host(end, frame, now):
            return False
        end = self._wiring().segment_at.get(end, (end,))[0]
        known = topology.hosts.get(frames.source_of(frame))
        if known and known.end != end and self.waits_for_switches():
            return False
        if known and known.end != end and end not in topology.segments and topology.is_probed(known.end, now):
            # A new cable or learning switch would look the same, and taken for a host it would close a loop.
            if known.mac not in self._claims:
                self._claims[known.mac] = _Claim(end, frame, now)
                self._send_lldp(end)
            return False
        return self._learn(end, frame, now)

    def _probe_ports(self, now: float) -> None:
        """Send LLDP on ports that have just come up, and now and then on all that lead to no known switch."""
        topology = self._topology
        if again := now >= self._next_round:
            self._next_round = now + PROBE_EVERY_S
            self._learnt_at = {mac: at for mac, at in self._learnt_at.items() if now < at + NEW_HOST_S}
        for end in topology.ends():
            switch, far = topology.switches[end[0]], topology.wires.get(end)
            port = switch.ports[end[1]]
            if switch.adrift_since is not None:
                continue
            if port.probed_at is None or (again and not far):
                port.probed_at = now if port.probed_at is None else port.probed_at
                self._send_lldp(end)
            elif again and far and not topology.switches[far[0]].connected:
                self._emit(end[0], [end[1]], self._signer.frame(end, ECHO_MAC))

    def _can_probe(self, end: End) -> bool:
        port = self._topology.port(end)
        return bool(port and port.up and self._topology.switches[end[0]].adrift_since is None)

    def _send_lldp(self, end: End) -> None:
        for receiver in (NEAREST_BRIDGE, BEYOND_BRIDGES):
            self._emit(end[0], [end[1]], self._signer.frame(end, receiver))

    def _lldp_arrived(self, end: End, frame: bytes, now: float) -> bool:
        topology, far, receiver = self._topology, self._signer.sender(frame), frames.receiver_of(frame)
        if far is None or far[0] not in topology.switches:
            return False
        if receiver == PROBE_MAC and end in topology.wires:
            topology.switches[topology.wires[end][0]].heard_at = now
        if receiver == BEYOND_BRIDGES:
            return topology.add_segment(end, far)
        return receiver == NEAREST_BRIDGE and topology.add_wire(end, far)

    def _is_in_transit(self, end: End, frame: bytes) -> bool:
        """Whether a frame has come through another of our switches. An answer to the controller never has."""
        if end not in self._topology.segments:
            return end in self._topology.wires
        sender = self._topology.hosts.get(frames.source_of(frame))
        is_beyond = sender is not None and sender.end not in self._wiring().segment_at.get(end, ())
        return is_beyond and frames.receiver_of(frame) != PROBE_MAC

    def _is_from_a_host(self, end: End, frame: bytes, now: float) -> bool:
        topology, wiring, mac = self._topology, self._wiring(), frames.source_of(frame)
        tag, bare = frames.split_tag(frame)
        if frame[6] & 1 or mac == PROBE_MAC or not topology.leads_to_hosts(end, now):
            return False
        if (tag and end in wiring.function_ports) or self._relay.is_echo(end, frame, now):
            return False
        if end in topology.segments and end not in wiring.segment_at:
            return False
        why = None
        if frames.split_tag(bare)[0]:
            why = "they have two VLAN tags, and only one can be carried"
        elif tag and end in topology.segments:
            why = "they have a VLAN tag, and it is on a learning switch between two of ours"
        elif mac not in topology.hosts and len(topology.hosts) >= MAX_HOSTS:
            mac, why = "new hosts", f"{MAX_HOSTS} hosts are known, which is the most"
        elif could_be_labelled(mac) and any(m != mac and tail(m) == tail(mac) for m in topology.hosts):
            # Plain traffic for such an address could enter a chain half way, and reach the host it mimics.
            why = "its address looks like a chain's label for another host; give it another"
        if why:
            self._notices.post(("dropped", mac), f"frames from {mac} are dropped: {why}", for_s=NOTICE_S)
        return not why

    def _learn(self, end: End, frame: bytes, now: float) -> bool:
        hosts, mac, (tag, bare) = self._topology.hosts, frames.source_of(frame), frames.split_tag(frame)
        address, is_new = frames.claimed_address(bare), mac not in hosts
        if not self._twins.admits(mac, end, address, frames.receiver_of(frame) == PROBE_MAC, now):
            return False
        if changed := hosts.learn(mac, end, address, tag):
            self._learnt_at[mac] = now
            self._relay.found(mac, now)
        if address:
            self._bindings.answered(address, now)
        elif is_new and (header := ip_header(frame)) and may_be_bound(sender := str(header.src_ip)):
            self._bindings.ask(hosts[mac], sender)  # it may be a router, which passes on others' packets
        if frames.receiver_of(frame) != PROBE_MAC:
            self._relay.pass_on(end, frame, now)
        return changed

    def _deliver_if_new(self, end: End, frame: bytes, now: float) -> None:
        """Hand a new host a packet that has overtaken its routes."""
        mac = frames.receiver_of(frame)
        if mac in self._topology.hosts and now < self._learnt_at.get(mac, -NEW_HOST_S) + NEW_HOST_S:
            self._relay.deliver_once(end, frame, now)

    def _teach_learning_switches(self) -> None:
        """After a change, each would send frames to where a host was, until that host speaks through it."""
        wiring = self._wiring()
        if (
            state := (wiring.segments, wiring.broken, wiring.hosts) if wiring.segments else ()
        ) == self._taught:
            return
        self._taught = state
        for segment in wiring.segments:
            for dpid in {host.dpid for host in wiring.hosts}:
                side = side_of(wiring, dpid, segment)
                for host in wiring.hosts_at(wiring.nodes[dpid]):
                    if host.end not in segment:
                        self._emit(side[0], [side[1]], frames.lesson(host.mac))
