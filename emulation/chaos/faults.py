"""Breaks and mends a lab's links, switches, servers, rules and controller, and notes when."""

import os
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from math import inf
from typing import Any, BinaryIO

from emulation.chaos.observer import Observer
from emulation.chaos.timeline import Fault, FaultKind
from emulation.functions.function import INTERFACE
from emulation.lab import Lab
from emulation.system import network_namespace, succeeds
from optimizer.model import LinkKey

_DELETIONS = {
    "flows": ("del-flows",),
    "service flows": ("del-flows", "table=2"),
    "label flows": ("del-flows", "table=0,vlan_tci=0x1000/0x1000"),
    "groups": ("del-groups",),
    "meters": ("del-meters",),
}
NO_FUNCTIONS = "skipped, as no function runs there"
DOWN_ALREADY = "skipped, as it is down already"


class Faults:
    """An action that is skipped returns why."""

    def __init__(self, lab: Lab, observer: Observer) -> None:
        self._lab, self._observer = lab, observer
        self._open: list[Fault] = []
        self._unplugged: list[BinaryIO] = []

    def stand_in(self, server: str) -> str:
        """The server itself or, if no function runs on it, the first on which one does."""
        busy = {each["node"] for each in self._lab.functions.running()}
        return server if server in busy or not busy else min(busy)

    def cut(self, link: LinkKey, group: Sequence[LinkKey] | None = None) -> str | None:
        if link in self._lab.fabric.links_cut:
            return DOWN_ALREADY
        with self._making("link", links=frozenset([link]), group=frozenset(group) if group else None):
            self._lab.cut(*link)
        return None

    def restore(self, link: LinkKey) -> None:
        """A link of a switch that has no power comes back with the switch."""
        if link in self._lab.fabric.links_cut and self._lab.fabric.switches_off.isdisjoint(link):
            self._lab.restore(*link)
            self._note_links_up()

    def power_off(self, node: str) -> None:
        with self._making("switch", node=node, links=self._lab.network.switch_failures[node]):
            self._lab.power_off(node)

    def power_on(self, node: str) -> None:
        self._lab.power_on(node)
        self._note_links_up()

    def unplug_server(self, node: str) -> str | None:
        """Take the carrier from the ports of all functions on a node, from the server's side."""
        namespaces = self._unplugged
        for pid in self._functions(node):
            with suppress(OSError):  # it has just been stopped
                namespaces.append(open(f"/proc/{pid}/ns/net", "rb"))  # noqa: SIM115
        if not namespaces:
            return NO_FUNCTIONS
        with self._making("server", node=node):
            _set_ports(namespaces, "down")
        return None

    def plug_server(self) -> None:
        namespaces, self._unplugged = self._unplugged, []
        _set_ports(namespaces, "up")
        for namespace in namespaces:
            namespace.close()
        self._mended("server")

    def kill_functions(self, node: str) -> str | None:
        if not (pids := self._functions(node)):
            return NO_FUNCTIONS
        with self._making("server", node=node) as fault:
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        fault.end = fault.struck_at
        return None

    def delete_rules(self, node: str, what: str) -> None:
        command, *match = _DELETIONS[what]
        with self._making("rules", node=node) as fault:
            self._lab.ovs.ofctl(command, self._lab.switches[node], *match)
        fault.end = fault.struck_at

    def kill_controller(self, mid_update: bool = False) -> None:
        with self._making("controller", mid_update or None):
            self._lab.controller.kill()

    def controller_is_back(self) -> None:
        self._mended("controller")

    def recovered(self) -> None:
        """Note that the controller has got over all faults so far."""
        for fault in self._open:
            fault.recovered_at = time.time()
        self._open.clear()

    @property
    def unseen_since(self) -> float:
        """When the last fault was made that the controller finds only by a periodic check, or else zero."""
        unseen = [each.struck_at for each in self._open if each.kind in ("rules", "server")]
        restarts = [each.end for each in self._open if each.kind == "controller"]
        return max(unseen + restarts) if unseen else 0.0

    @contextmanager
    def _making(self, kind: FaultKind, mid_update: bool | None = None, **where: Any) -> Iterator[Fault]:
        if mid_update is None:
            mid_update = self._is_mid_update(where.get("group"))
        fault = Fault(kind, time.time(), mid_update=mid_update, **where)
        with self._observer.lock:
            self._observer.timeline.faults.append(fault)
        self._open.append(fault)
        yield fault
        fault.struck_at = time.time()

    def _is_mid_update(self, group: frozenset[LinkKey] | None) -> bool:
        """A group's links count as one failure, and a dead controller's update stays where it was."""
        for fault in self._open:
            if (group and fault.group == group) or (fault.kind == "controller" and fault.end == inf):
                return fault.mid_update
        return not self._observer.is_settled()

    def _functions(self, node: str) -> list[int]:
        return [each["pid"] for each in self._lab.functions.running() if each["node"] == node]

    def _note_links_up(self) -> None:
        fabric = self._lab.fabric
        for fault in self._open:
            if fault.links and fault.end == inf and fault.links.isdisjoint(fabric.links_cut):
                fault.end = time.time()

    def _mended(self, kind: FaultKind) -> None:
        for fault in self._open:
            if fault.kind == kind and fault.end == inf:
                fault.end = time.time()


def _set_ports(namespaces: list[BinaryIO], state: str) -> None:
    """A function that the controller has stopped meanwhile has no port any more."""
    for namespace in namespaces:
        with network_namespace(f"/proc/self/fd/{namespace.fileno()}"):
            succeeds("ip", "link", "set", INTERFACE, state)
