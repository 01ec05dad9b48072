"""Delivers the frames that switches cannot yet: those from and to hosts that have no rules so far."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

from controller import frames
from controller.notices import Notices
from controller.packets import Header, ip_header
from controller.rules import ANY_NODE
from controller.topology import Topology
from controller.wiring import End, Tag, Wiring
from optimizer.paths import tree_towards

Emit = Callable[[int, Sequence[int], bytes], None]
"""Sends a frame out of some ports of a switch."""
ECHO_WINDOW_S = 0.5
MAX_RELAYED = 1000
"""At most this many frames are relayed within one window."""
SEARCH_S = 0.5
"""How long frames wait for their receiver to be found. After that, they are copied to every host."""
MUTE_S = 10.0
MAX_SEARCHES, MAX_HELD = 100, 64


@dataclass
class _Search:
    """A receiver that is not known, and the frames that wait for it."""

    address: str
    asked_at: float
    held: list[tuple[End, bytes]] = field(default_factory=list)
    failed: bool = False


class Relay:
    """`chained_to(dpid, header)` gives the switches to whose hosts a packet from that one may go only through
    a chain. It holds ANY_NODE if that is so wherever the packet goes.
    """

    def __init__(
        self,
        topology: Topology,
        wiring: Callable[[], Wiring],
        emit: Emit,
        chained_to: Callable[[int, Header], set[int]],
        notices: Notices,
    ) -> None:
        self._topology, self._wiring, self._emit = topology, wiring, emit
        self._chained_to, self._notices = chained_to, notices
        self._relayed: OrderedDict[bytes, tuple[float, End]] = OrderedDict()
        self._searches: dict[str, _Search] = {}  # by MAC address

    def pass_on(self, source: End, frame: bytes, now: float) -> None:
        """Relay a host's frame. If it is IP for a host that is not known, that host is looked for first."""
        receiver, header = frames.receiver_of(frame), ip_header(frame)
        if header and not frame[0] & 1 and receiver not in self._topology.hosts:
            if ANY_NODE in self._chained_to(source[0], header):
                return
            search = self._search(receiver, str(header.dst_ip), frames.split_tag(frame)[0], source, now)
            if search and not search.failed:
                search.held += [(source, frame)][: MAX_HELD - len(search.held)]
                return
        self._send_unless_chained(source, frame, now)

    def found(self, mac: str, now: float) -> None:
        """Hand a host the frames that have waited for it."""
        if search := self._searches.pop(mac, None):
            self._notices.withdraw(("mute", mac))
            for source, frame in search.held:
                self._send_unless_chained(source, frame, now)

    def tick(self, now: float) -> None:
        """Give up the searches that have taken too long."""
        for mac, search in list(self._searches.items()):
            if now > search.asked_at + MUTE_S:
                del self._searches[mac]
            elif now > search.asked_at + SEARCH_S and not search.failed:
                held, search.held, search.failed = search.held, [], True
                if len(held) > 1:
                    self._report(mac, search)
                for source, frame in held:
                    self._send_unless_chained(source, frame, now)

    def ask_all(self, address: str, tags: Iterable[Tag | None], now: float) -> None:
        """Ask every host who has an address, in each of these VLANs."""
        for tag in tags:
            self._emit_on(self._host_ports(None, now), frames.with_tag(frames.question(address), tag))

    def is_echo(self, end: End, frame: bytes, now: float) -> bool:
        """Whether we have just relayed this frame: it then came back over a cable that is not known yet."""
        self._forget_old(now)
        return frame in self._relayed and self._relayed[frame][1] != end

    def deliver_once(self, source: End, frame: bytes, now: float) -> None:
        """Relay a frame that no chain has claimed at its first switch, unless it has just been relayed."""
        self._forget_old(now)
        if frame not in self._relayed:
            self._send(source, frame, now)

    def _search(self, mac: str, address: str, tag: Tag | None, source: End, now: float) -> _Search | None:
        search = self._searches.get(mac)
        if search is None and len(self._searches) < MAX_SEARCHES:
            search = self._searches[mac] = _Search(address, now)
            self._ask(address, mac, tag, source, now)
        elif search and search.failed and now > search.asked_at + 2 * SEARCH_S:
            search.asked_at = now
            self._ask(address, mac, tag, source, now)
            self._report(mac, search)
        return search

    def _report(self, mac: str, search: _Search) -> None:
        what = f"traffic for {mac} ({search.address}) has no guarantee, and is copied to every host"
        why = "no host answers for that address. If it exists, let it send one frame"
        self._notices.post(("mute", mac), f"{what}: {why}", for_s=MUTE_S)

    def _ask(self, address: str, mac: str, tag: Tag | None, source: End, now: float) -> None:
        """Only the host with that MAC address answers, so a router's other leg cannot."""
        self._emit_on(self._host_ports(source, now), frames.with_tag(frames.question(address, mac), tag))

    def _send_unless_chained(self, source: End, frame: bytes, now: float) -> None:
        """No packet that a chain could claim is relayed."""
        header, hosts = ip_header(frame), self._topology.hosts
        barred = self._chained_to(source[0], header) if header else set()
        if ANY_NODE in barred:
            return
        if header and barred and frames.receiver_of(frame) not in hosts:
            is_unicast, dst_ip = not frame[0] & 1, str(header.dst_ip)
            if is_unicast or any(h.dpid in barred and dst_ip in (*h.ips, *h.ipv6) for h in hosts.values()):
                return
        self._send(source, frame, now, barred)

    def _send(self, source: End, frame: bytes, now: float, barred: Collection[int] = ()) -> None:
        if len(self._relayed) >= MAX_RELAYED:
            return
        self._relayed[frame] = (now, source)
        self._relayed.move_to_end(frame)
        if host := self._topology.hosts.get(frames.receiver_of(frame)):
            ends = [self._side_of(source, self._wiring().segment_at.get(host.end, (host.end,)))]
        else:
            ends = self._host_ports(source, now)
        own = self._wiring().segment_at.get(source, (source,))
        self._emit_on((end for end in ends if end not in own and end[0] not in barred), frame)

    def _host_ports(self, source: End | None, now: float) -> list[End]:
        """The ports that lead to hosts, with one for each learning switch."""
        topology = self._topology
        ends = (end for end in topology.ends() if topology.leads_to_hosts(end, now))
        shared = (self._side_of(source, segment) for segment in self._wiring().segments)
        return [*(end for end in ends if end not in topology.segments), *shared]

    def _side_of(self, source: End | None, segment: tuple[End, ...]) -> End:
        """The port of a segment by which frames from `source` enter it. It must learn of no other."""
        wiring = self._wiring()
        return side_of(wiring, source[0], segment) if source and len(segment) > 1 else segment[0]

    def _emit_on(self, ends: Iterable[End], frame: bytes) -> None:
        """Beyond a learning switch, or in a function, a tag would be taken for a label."""
        wiring, ports = self._wiring(), dict[int, list[int]]()
        is_tagged = frames.split_tag(frame)[0] is not None
        for end in ends:
            if not (is_tagged and (end in wiring.segment_at or end in wiring.function_ports)):
                ports.setdefault(end[0], []).append(end[1])
        for dpid, numbers in ports.items():
            self._emit(dpid, numbers, frame)

    def _forget_old(self, now: float) -> None:
        while self._relayed and next(iter(self._relayed.values()))[0] < now - ECHO_WINDOW_S:
            self._relayed.popitem(last=False)


def side_of(wiring: Wiring, dpid: int, segment: tuple[End, ...]) -> End:
    """The port of a segment that is nearest to a switch."""
    if dpid not in wiring.nodes:
        return segment[0]
    tree = tree_towards(wiring.network, wiring.nodes[dpid], wiring.broken | wiring.asleep)
    return min(segment, key=lambda end: tree.get(wiring.nodes[end[0]], ("", len(tree)))[1])
