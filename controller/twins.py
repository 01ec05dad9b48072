"""Notices two hosts with one MAC address or one IP address. Either looks like a host that moves."""

from controller.bindings import Bindings
from controller.notices import Notices
from controller.topology import Topology
from controller.wiring import End

MEMORY_S, ANSWER_S = 30.0, 1.0
MOST_MOVES = 3
"""A MAC address that has changed ports so often, while both were up, is taken for two hosts'."""


class Twins:
    def __init__(self, topology: Topology, bindings: Bindings, notices: Notices) -> None:
        self._topology, self._bindings, self._notices = topology, bindings, notices
        self._moves: list[tuple[float, str]] = []
        self._asked: dict[tuple[str, str], tuple[float, str]] = {}  # who has taken an address from a host

    def admits(self, mac: str, end: End, address: str | None, is_answer: bool, now: float) -> bool:
        """Look at what a frame is about to teach. False if it only shows that a former owner is there."""
        known = self._topology.hosts.get(mac)
        if known and known.end != end and self._topology.is_probed(known.end, now):
            self._moved(mac, (known.end, end), now)
        if not address or (known and address in (*known.ips, *known.ipv6)):
            return True
        self._asked = {key: asked for key, asked in self._asked.items() if now < asked[0] + ANSWER_S}
        if is_answer and (asked := self._asked.get((mac, address))):
            text = f"{mac} and {asked[1]} both answer for {address}, and services follow the second"
            self._notices.post(("twins", address), f"{text}; give each its own", for_s=MEMORY_S)
            return False
        for owner in () if is_answer else self._topology.hosts.values():
            if address in owner.ips or address in owner.ipv6:
                self._asked[owner.mac, address] = (now, mac)
                self._bindings.ask(owner, address)
        return True

    def _moved(self, mac: str, ends: tuple[End, End], now: float) -> None:
        self._moves = [*(move for move in self._moves if now < move[0] + MEMORY_S), (now, mac)]
        if sum(moved == mac for _, moved in self._moves) >= MOST_MOVES:
            ports = " and ".join(f"{self._topology.switches[dpid].name} port {n}" for dpid, n in sorted(ends))
            text = f"{mac} keeps moving between {ports}; if that is two hosts, give each its own MAC address"
            self._notices.post(("twins", mac), text, for_s=MEMORY_S)
