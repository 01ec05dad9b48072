"""Turns the switches, hosts and links of a Mininet network into a draft with its cabling.

MiniEdit's files and Mininet's Topo objects both come through here, with their options in Mininet's spelling.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Interface
from itertools import count
from typing import Any

from optimizer.errors import InputError, unknown
from optimizer.files import limits
from optimizer.files.cabling import Cable, Cabling, Station, fits_interface, mac_for
from optimizer.files.draft import Draft, DraftLink, DraftNode
from optimizer.files.messages import shown, some
from optimizer.files.quantities import quantity
from optimizer.model import LinkKey, link_key

_MAC = re.compile(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}")
_LAST_PORT = 0xFEFF
_SAME_AS_OURS = ("use_htb",)


@dataclass
class _Host:
    place: str
    address: IPv4Interface
    mac: str | None
    plug: tuple[str, int] | None = None


class TopoBuilder:
    """Give it all nodes, then the links, and call `finish`. Its methods raise InputError."""

    def __init__(self, source: str, name: str) -> None:
        self.draft = Draft(source, name, directed=False, geographic=False, quiet=True)
        self._hosts: dict[str, _Host] = {}
        self._ports: dict[str, set[int]] = {}
        self._left_out: set[str] = set()
        self._dpids: set[int] = set()
        self._cables: list[Cable] = []
        self._first_ends: dict[LinkKey, tuple[str, str]] = {}
        self._notes: dict[str, dict[str, None]] = {}

    def note(self, what: str, where: str) -> None:
        """Record something that the lab does not keep."""
        self._notes.setdefault(what, {})[where if where.isprintable() else shown(where)] = None

    def switch(
        self,
        name: str,
        options: Mapping[str, Any],
        place: str,
        x: float | None = None,
        y: float | None = None,
    ) -> None:
        self._check_new(name, place)
        rest = dict(options)
        dpid = _dpid(name, rest.pop("dpid", None), place)
        if dpid in self._dpids:
            self.note("switches whose datapath id is taken get another", name)
            dpid = None
        elif dpid:
            self._dpids.add(dpid)
        self._ports[name] = set()
        self.draft.add_node(DraftNode(name, place, None, x, y, {"dpid": dpid}))
        self._note_unused("switch", rest, name)

    def host(self, name: str, options: Mapping[str, Any], place: str, default_address: IPv4Interface) -> None:
        self._check_new(name, place)
        limits.check_count(len(self._hosts) + 1, limits.NODES, "hosts", place)
        rest = dict(options)
        typed = rest.pop("ip", "")
        address = _address(typed, place) if typed else default_address
        if typed is None or address.ip.is_unspecified:
            self.note("hosts without an IP address get one", name)
            address = default_address
        self._hosts[name] = _Host(place, address, _mac(rest.pop("mac", None), place))
        self._note_unused("host", rest, name)

    def leave_out(self, name: str, what: str, place: str) -> None:
        """Take note of a node that is neither a switch nor a host. It is left out with its links."""
        self._check_new(name, place)
        self._left_out.add(name)
        self.draft.warn(f"{what} {shown(name)} is left out, with its links")

    def link(self, a: str, b: str, options: Mapping[str, Any], place: str) -> None:
        for end in (a, b):
            if not self._has(end):
                raise InputError(f"{place}: {unknown('node', end, [*self._ports, *self._hosts])}")
        if a in self._left_out or b in self._left_out:
            return
        rest = {key: value for key, value in options.items() if value not in (None, "")}
        ports = [
            self._take_port(end, rest.pop(key, None), place) for end, key in ((a, "port1"), (b, "port2"))
        ]
        if a in self._ports and b in self._ports:
            self._join_switches(a, b, ports, rest, place)
        elif a in self._ports:
            self._plug_in(b, a, ports[0], _mac(rest.pop("addr2", None), place), rest)
        elif b in self._ports:
            self._plug_in(a, b, ports[1], _mac(rest.pop("addr1", None), place), rest)
        else:
            self.note("links between two hosts are left out", f"{a} - {b}")

    def finish(self) -> Draft:
        if not self._ports:
            raise InputError(f"{self.draft.source}: the network has no switches")
        hosts = tuple(self._stations())
        notes = tuple(f"{what} ({_listed(list(places))})" for what, places in self._notes.items())
        self.draft.cabling = Cabling(hosts, tuple(self._cables), notes)
        return self.draft

    def _has(self, name: str) -> bool:
        return name in self._ports or name in self._hosts or name in self._left_out

    def _check_new(self, name: str, place: str) -> None:
        if self._has(name):
            raise InputError(f"{place}: node {shown(name)} is listed twice")

    def _note_unused(self, kind: str, options: Mapping[str, Any], where: str) -> None:
        for key, value in options.items():
            if value and key not in _SAME_AS_OURS:
                self.note(f"the {kind} option {shown(key)} is not kept", where)

    def _take_port(self, node: str, wanted: Any, place: str) -> int:
        """The port of a switch that a link asks for, or else its next one. A host has only port 0."""
        if node not in self._ports:
            return 0
        taken = self._ports[node]
        port = max(taken, default=0) + 1 if wanted is None else wanted
        if not isinstance(port, int) or not 1 <= port <= _LAST_PORT:
            raise InputError(
                f"{place}: a switch's port is a number from 1 to {_LAST_PORT}, not {shown(port)}"
            )
        if port in taken:
            raise InputError(f"{place}: port {port} of {shown(node)} is used twice")
        taken.add(port)
        return port

    def _join_switches(self, a: str, b: str, ports: list[int], options: dict[str, Any], place: str) -> None:
        capacity_mbps = _amount(options.pop("bw", None), "bw", "mbps", None, place)
        if capacity_mbps == 0:
            raise InputError(f"{place}: bw must be above 0; leave it out to get the default")
        typed = options.pop("delay", None)
        delay_ms = _amount(typed, "delay", "ms", "us", place) or 0.0
        if delay_ms and not str(typed).strip()[-1].isalpha():
            self.draft.warn("delays without a unit are read as microseconds, as Mininet does")
        # Parallel cables are listed one way round, or they might be taken for a link's two directions.
        ends = self._first_ends.setdefault(link_key(a, b), (a, b))
        self.draft.add_link(DraftLink(*ends, place, capacity_mbps, delay_ms))
        if a != b:
            self._cables.append(Cable(a, b, ports[0], ports[1], capacity_mbps or 0.0, delay_ms))
        self._note_unused("link", options, f"{a} - {b}")

    def _plug_in(self, name: str, node: str, port: int, mac: str | None, options: Mapping[str, Any]) -> None:
        host = self._hosts[name]
        if host.plug:
            self.note("a host keeps only its first link to a switch; others are left out", f"{name} - {node}")
            return
        host.plug, host.mac = (node, port), host.mac or mac
        for key in (key for key, value in options.items() if value and key not in _SAME_AS_OURS):
            self.note(f"hosts' links are not shaped, so their option {shown(key)} is not kept", name)

    def _stations(self) -> Iterator[Station]:
        """The hosts that have a switch, each with a name and addresses that no other has."""
        free_names = (name for number in count(1) if not self._has(name := f"h{number}"))
        asked_ips = {host.address.ip for host in self._hosts.values()}
        used: set[object] = set()
        for name, host in self._hosts.items():
            if host.plug is None:
                self.note("hosts with no link to a switch are left out", name)
                continue
            address, mac = host.address, host.mac
            if address.ip in used:
                free_ip = next((ip for ip in address.network.hosts() if ip not in asked_ips), None)
                if free_ip is None:
                    raise InputError(f"{host.place}: another host has the address {address.ip} too")
                asked_ips.add(free_ip)
                address = IPv4Interface((free_ip, address.network.prefixlen))
                self.note("hosts whose IP address is taken get another", f"{name} at {free_ip}")
            if mac in used:
                self.note("hosts whose MAC address is taken get another", name)
                mac = None
            mac = mac or mac_for(address.ip)
            used.update((address.ip, mac))
            if not fits_interface(name, 0):
                typed, name = name, next(free_names)
                self.note(
                    "hosts whose names do not fit an interface are renamed", f"{shown(typed)} to {name}"
                )
            yield Station(name, *host.plug, address, mac)


def _listed(places: list[str]) -> str:
    return some(places) + f"; {len(places):,} in all" * (len(places) > 3)


def _dpid(name: str, typed: Any, place: str) -> int | None:
    """A switch's datapath id as Mininet finds it: in hexadecimal, or else the first number in its name."""
    if typed in (None, ""):
        number = re.search(r"[0-9]{1,18}", name)
        return (int(number[0]) or None) if number else None
    digits = str(typed).strip().replace(":", "").removeprefix("0x")
    if not re.fullmatch(r"[0-9a-fA-F]{1,16}", digits):
        raise InputError(f"{place}: dpid: expected up to 16 hexadecimal digits, not {shown(typed)}")
    return int(digits, 16) or None


def _address(typed: Any, place: str) -> IPv4Interface:
    text = str(typed).strip()
    try:
        return IPv4Interface(text if "/" in text else f"{text}/8")
    except ValueError:
        raise InputError(
            f"{place}: ip: expected an address such as 10.0.0.1/24, not {shown(typed)}"
        ) from None


def _mac(typed: Any, place: str) -> str | None:
    if not typed:
        return None
    mac = ":".join(part.zfill(2) for part in re.split("[:-]", str(typed).strip().lower()))
    if not _MAC.fullmatch(mac) or mac == "00:00:00:00:00:00":
        raise InputError(
            f"{place}: expected a host's MAC address such as 02:00:00:00:00:01, not {shown(typed)}"
        )
    return mac


def _amount(typed: Any, key: str, unit: str, bare_unit: str | None, place: str) -> float | None:
    if typed is None:
        return None
    try:
        value = quantity(re.sub(r"secs?$", "s", str(typed).strip()), unit, bare_unit)
    except InputError as error:
        raise InputError(f"{place}: {key}: {error}") from None
    if value < 0:
        raise InputError(f"{place}: {key}: cannot be negative, but is {typed}")
    return value
