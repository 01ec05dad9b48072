"""Mininet's prompt on a running lab."""

import os
import sys

from mininet.cli import CLI
from mininet.log import error

from emulation.lab import Lab


class _Prompt(CLI):
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        super().__init__(lab.fabric.mininet, stdin=sys.stdin)

    def do_switch(self, line: str) -> None:
        """Cut or restore all of a switch's links to other switches.
        Usage: switch s1 stop|start"""
        name, _, action = " ".join(line.split()).partition(" ")
        node = next((node for node, switch in self._lab.switches.items() if switch == name), None)
        if node is None or action not in ("stop", "start"):
            error("usage: switch s1 stop|start\n")
            return
        for neighbour, _arc in self._lab.network.arcs_from[node]:
            (self._lab.cut if action == "stop" else self._lab.restore)(node, neighbour)


def interact(lab: Lab) -> None:
    """Until the user leaves. Commands after `sh` find the lab's Open vSwitch."""
    before = dict(os.environ)
    os.environ.update(lab.ovs.env)
    try:
        _Prompt(lab)
    finally:
        os.environ.clear()
        os.environ.update(before)
