"""Open vSwitch: the one that is running, or else a private one in the lab's folder."""

import os
import socket
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from emulation.system import (
    LabError,
    favour,
    has_kernel_datapath,
    libc,
    run,
    shares_our_network,
    succeeds,
    wait_until,
)
from emulation.workspace import Workspace, interfaces

DATAPATH_TAP = "ovs-netdev"
SEND_BYTES, RECEIVE_BYTES = 256 << 20, 4 << 20
_IDLE_FRAME = "0180c200000e" + "020000000000" + "88cc" + "0000"
"""An empty LLDP frame, which no bridge passes on and no controller takes for a host's."""
_SHARED_QOS = "external_ids:steadyflow=link"
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SYS_PIDFD_GETFD = 32, 33, 438
_WORDS_AT_ONCE = 20_000
_VSCTL = ("ovs-vsctl", "--timeout=100")


class OpenVSwitch:
    """`datapath` is "kernel" or "user", and `own` says whether the lab started the daemons."""

    def __init__(self, workspace: Workspace, datapath: str = "auto") -> None:
        self._workspace = workspace
        self._daemons: list[subprocess.Popen[bytes]] = []
        self._tap_name = f"sf{workspace.number}"
        self.env = workspace.env
        self.rundir = _rundir(self.env)
        running = self._running_pid()
        self.own = running is None
        self.datapath = self._choose(datapath)
        if running is None:
            self.pid = self._start()
        else:
            self.pid = running
            (workspace.folder / "shared-database").write_text(f"unix:{self.rundir}/db.sock")

    def vsctl(self, *words: Any) -> str:
        return run(*_VSCTL, *words, env=self.env)

    def transact(self, groups: Iterable[Sequence[Any]]) -> None:
        """Run groups of `ovs-vsctl` commands in as few transactions as fit, and never divide a group."""
        words: list[Any] = []
        for group in groups:
            words += group
            if len(words) > _WORDS_AT_ONCE:
                self.vsctl(*words)
                words = []
        if words:
            self.vsctl(*words)

    def ofctl(self, *words: Any) -> str:
        return run("ovs-ofctl", "-O", "OpenFlow13", *words, env=self.env)

    def free_datapath_name(self) -> None:
        """Every userspace daemon wants a tap device of one name. Rename ours, so that a second lab fits."""
        if self.own and DATAPATH_TAP in interfaces():
            number = self._workspace.number
            succeeds("ip", "link", "set", DATAPATH_TAP, "down", "name", self._tap_name, "group", number)

    def enlarge_buffers(self, bridge: str, port: int = 1) -> bool:
        """See the function of this name."""
        return enlarge_buffers(bridge, self.env, port)

    def restart(self) -> None:
        """`kill -9` the lab's own switch daemon, and start another. The bridges come back with empty tables.

        The new daemon's buffers are small until `enlarge_buffers` is called again.
        """
        if not self.own:
            raise LabError("this Open vSwitch was running before the lab, so the lab does not restart it")
        daemon = self._daemons.pop()
        daemon.kill()
        daemon.wait()
        (self.rundir / "vswitchd.ctl").unlink()
        succeeds("ip", "link", "delete", self._tap_name)  # it outlives the daemon, and the next makes its own
        self.pid = self._start_switch()
        self.vsctl("set", "Open_vSwitch", ".", f"external_ids:pid={self.pid}")  # returns once bridges exist
        self.free_datapath_name()

    def reap(self) -> None:
        """Collect the daemons, once the workspace has ended them."""
        for daemon in self._daemons:
            daemon.wait()

    def _running_pid(self) -> int | None:
        """A daemon in another network namespace is of no use: it cannot see our interfaces."""
        try:
            pid = int((self.rundir / "ovs-vswitchd.pid").read_text())
        except (OSError, ValueError):
            return None
        answers = shares_our_network(pid) and succeeds("ovs-appctl", "--timeout=5", "version", env=self.env)
        return pid if answers else None

    def _choose(self, wanted: str) -> str:
        if wanted == "user":
            return wanted
        if not has_kernel_datapath():
            if wanted == "kernel":
                raise LabError("the kernel's openvswitch module does not load; try `datapath: user`")
            return "user"
        if self.own:
            free = "ovs-system" not in interfaces()  # else another daemon holds the kernel's datapath
        else:
            free = "system" in self.vsctl("get", "Open_vSwitch", ".", "datapath_types")
        if wanted == "kernel" and not free:
            raise LabError(
                "the kernel's datapath is in use, or the running Open vSwitch has it disabled; "
                "try `datapath: user`"
            )
        return "kernel" if free else "user"

    def _start(self) -> int:
        folder = self.rundir = self._workspace.folder
        self.env.update(dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"), str(folder)))
        run("ovsdb-tool", "create", folder / "conf.db", env=self.env)
        self._spawn("ovsdb-server", folder / "conf.db", f"--remote=punix:{folder}/db.sock")
        self._await(folder / "db.sock")
        self.vsctl("--retry", "--no-wait", "init")
        return self._start_switch()

    def _start_switch(self) -> int:
        folder = self.rundir
        flags = ["--disable-system"] if self.datapath == "user" else []
        pid = self._spawn(
            "ovs-vswitchd", f"unix:{folder}/db.sock", f"--unixctl={folder}/vswitchd.ctl", *flags
        )
        self._await(folder / "vswitchd.ctl")
        (folder / f"ovs-vswitchd.{pid}.ctl").symlink_to("vswitchd.ctl")  # where plain `ovs-appctl` looks
        return pid

    def _spawn(self, program: str, *words: Any) -> int:
        command = [program, *map(str, words), "--pidfile", "-vsyslog:off"]
        with open(self.rundir / f"{program}.log", "ab") as log:
            daemon = subprocess.Popen(
                command,
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._daemons.append(daemon)
        favour(daemon.pid)
        return daemon.pid

    def _await(self, path: Path) -> None:
        daemon = self._daemons[-1]
        wait_until(lambda: path.exists() or daemon.poll() is not None, "Open vSwitch to start")
        if daemon.poll() is not None:
            said = " ".join(log.read_text().strip()[-200:] for log in sorted(self.rundir.glob("ovs*.log")))
            raise LabError(f"Open vSwitch did not start: {said}")


def add_port(bridge: str, interface: str, port: int) -> bool:
    """Make an interface a port of a bridge. Returns False if there is no such bridge."""
    if not succeeds(*_VSCTL, "br-exists", bridge):
        return False
    numbering = ("set", "Interface", interface, f"ofport_request={port}")
    run(*_VSCTL, "--", "--if-exists", "del-port", interface)  # what is left of a deleted link
    run(*_VSCTL, "add-port", bridge, interface, "--", *numbering)
    return True


def protect_queues(interface: str) -> bool:
    """Give a port the QoS type linux-noop, so that Open vSwitch leaves its queues alone.

    Returns False if it has that already, or is no port yet. A QoS row outlives its ports, so all share one.
    """
    present = run(*_VSCTL, "--if-exists", "get", "Port", interface, "qos").strip()
    if not present:
        return False
    shared = run(*_VSCTL, "--bare", "--columns=_uuid", "find", "QoS", _SHARED_QOS).split()
    if present in shared:
        return False
    row = shared[0] if shared else run(*_VSCTL, "create", "QoS", "type=linux-noop", _SHARED_QOS).strip()
    run(*_VSCTL, "set", "Port", interface, f"qos={row}")
    return True


def enlarge_buffers(bridge: str, env: Mapping[str, str] = os.environ, port: int = 1) -> bool:
    """Enlarge the userspace datapath's packet sockets, and say whether that was possible.

    All ports send through one socket, and a packet counts against its buffer while it waits in any
    link's queue. With the usual 208 kB, a few congested links would make every port drop guaranteed
    packets. Open vSwitch has no setting for it, and the sysctl would change the whole machine.
    It opens that socket for its first packet, so one is sent through `port` of the bridge.
    """
    packet = ("controller", f"output:{port}", _IDLE_FRAME)
    run("ovs-ofctl", "-O", "OpenFlow13", "packet-out", bridge, *packet, env=env)
    try:
        pid = int((_rundir(env) / "ovs-vswitchd.pid").read_text())
        daemon = os.pidfd_open(pid)
    except (OSError, ValueError, AttributeError):
        return False
    enlarged = False
    for entry in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):
            if os.readlink(entry).startswith("socket:"):
                copy = libc("syscall", _SYS_PIDFD_GETFD, daemon, int(entry.name), 0)
                with socket.socket(fileno=copy) as shared:
                    if shared.family == socket.AF_PACKET:
                        shared.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, SEND_BYTES)
                        shared.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, RECEIVE_BYTES)
                        enlarged |= not shared.getsockname()[0]  # the sender is bound to no port
    os.close(daemon)
    return enlarged


def _rundir(env: Mapping[str, str]) -> Path:
    return Path(env.get("OVS_RUNDIR", "/var/run/openvswitch"))
