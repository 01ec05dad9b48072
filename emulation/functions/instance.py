"""One function on one node: a process in a network namespace of its own, cabled to the node's switch."""

import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import cycle
from pathlib import Path
from typing import Any

from emulation.functions.function import INTERFACE
from emulation.ports import HOST_MTU, TAG_ROOM_BYTES, keep_quiet
from emulation.system import LabError, batch, favour, network_namespace, run, succeeds

MTU = HOST_MTU + TAG_ROOM_BYTES
_PORTS = cycle(range(40_000, 65_000))
"""Instances' port numbers. A link that Mininet adds later would take a low one away."""
PATIENCE_S = 3.0
"""A process that lives this long without opening a packet socket is taken to work in some other way."""


class Instance:
    """The cable and its `port` outlive the process, so that a restart changes no rule."""

    def __init__(self, bridge: str, cable: str, group: int, env: Mapping[str, str], log: Path) -> None:
        self.starts = 0
        self._env, self._log = env, log
        self._process: subprocess.Popen[bytes] | None = None
        self._control: socket.socket | None = None
        with ExitStack() as undo:
            with network_namespace():
                self._namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
            undo.callback(os.close, self._namespace)
            self._path = f"/proc/{os.getpid()}/fd/{self._namespace}"
            peer = f"peer name {INTERFACE} mtu {MTU} netns {self._path}"
            batch("ip", [f"link add name {cable} group {group} mtu {MTU} type veth {peer}"])
            undo.callback(succeeds, "ip", "link", "delete", cable)
            # The kernel datapath would pass on hosts' oversized segments and unfinished checksums.
            succeeds("ethtool", "-K", cable, "tx", "off", "gso", "off")
            raise_quietly(cable)
            with network_namespace(self._path):
                raise_quietly(INTERFACE)
            vsctl = ("ovs-vsctl", "--timeout=15")
            undo.callback(succeeds, *vsctl, "--if-exists", "del-port", cable, env=env)
            numbering = ("set", "Interface", cable, f"ofport_request={next(_PORTS)}")
            run(*vsctl, "add-port", bridge, cable, "--", *numbering, env=env)
            self.port = int(run(*vsctl, "get", "Interface", cable, "ofport", env=env))
            if self.port < 1:
                raise LabError(f"switch {bridge} did not take the port {cable}")
            self._unplug = undo.pop_all()

    @property
    def pid(self) -> int | None:
        """The process, while it lives."""
        return self._process.pid if self._process and self._process.poll() is None else None

    @property
    def has_cable(self) -> bool:
        """False once its interface has been deleted. The switch then shows the port as down, for good."""
        with network_namespace(self._path):
            return any(name == INTERFACE for _, name in socket.if_nameindex())

    def start(self, command: Sequence[str]) -> None:
        """Return once the process takes packets. Raises LabError with its last words if it ends instead."""
        self._end()
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._control.settimeout(1)
        with theirs, open(self._log, "wb") as log, network_namespace(self._path):
            try:
                process = self._process = subprocess.Popen(
                    command,
                    env=self._env,
                    stdin=theirs.fileno(),
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            except OSError as error:
                raise LabError(f"cannot run {command[0]}: {error.strerror}") from None
        favour(process.pid)
        due = time.monotonic() + PATIENCE_S
        while process.poll() is None and not _listens(process.pid) and time.monotonic() < due:
            time.sleep(0.005)
        if process.poll() is not None:
            said = self._log.read_text(errors="replace").strip().rpartition("\n")[2][-200:]
            raise LabError(f"{command[0]} ended with status {process.returncode}{said and ': '}{said}")
        self.starts += 1

    def counters(self) -> dict[str, Any]:
        """Empty if the process is dead, or is a command that does not answer on its standard input."""
        if self._control and self.pid:
            with suppress(OSError, ValueError, TypeError):
                self._control.send(b"\n")
                return dict(json.loads(self._control.recv(1 << 20)))
        return {}

    def close(self) -> None:
        self._end()
        self._unplug.close()

    def _end(self) -> None:
        if self._control:
            self._control.close()
        if process := self._process:
            self._process = None
            for number in (signal.SIGTERM, signal.SIGKILL):  # the second also ends its children
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, number)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(timeout=1)


def raise_quietly(interface: str) -> None:
    """Bring an interface up, and keep the kernel's own stack from speaking on it."""
    keep_quiet([interface])
    run("ip", "link", "set", "dev", interface, "up")


def _listens(pid: int) -> bool:
    """Whether a packet socket in the process's namespace is bound to a protocol."""
    with suppress(OSError):
        return any(
            int(line.split()[3], 16) for line in Path(f"/proc/{pid}/net/packet").read_text().splitlines()[1:]
        )
    return False
