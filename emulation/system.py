"""What the lab needs from Linux: commands, processes, namespaces and ports."""

import ctypes
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from optimizer.errors import SteadyflowError

T = TypeVar("T")
TOOLS = ("mnexec", "ovs-vsctl", "ovs-vswitchd", "ovsdb-server", "ip", "tc", "ethtool", "ifconfig")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
CLONE_NEWNET = 0x40000000
NICENESS = -15


class LabError(SteadyflowError):
    """The lab cannot start, or a part of it has failed."""


class CannotStart(LabError):
    """This machine cannot build the emulated network. The controller is not at fault."""


def obstacle() -> str | None:
    """Why Mininet cannot run here, or None if it can."""
    if sys.platform != "linux":
        return "Mininet needs Linux"
    if os.geteuid() != 0:
        return "Mininet needs root; use sudo"
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        return f"{', '.join(missing)} not found; scripts/install.sh installs Mininet and Open vSwitch"
    trial = ["unshare", "--net", "--mount", "ip", "link", "add", "one", "type", "veth", "peer", "name", "two"]
    if not succeeds(*trial):
        return "this system allows no network namespaces or veth links; a container needs --privileged"
    if not Path("/dev/net/tun").exists() and not has_kernel_datapath():
        return "Open vSwitch needs its kernel module, which does not load, or /dev/net/tun, which is missing"
    return None


def has_kernel_datapath() -> bool:
    """Whether the kernel has Open vSwitch's datapath, after trying to load its module.

    A container has no modules of its own. There, asking for the netlink family makes the host load it.
    """
    return (
        Path("/sys/module/openvswitch").exists()
        or succeeds("modprobe", "openvswitch")
        or succeeds("genl", "ctrl", "get", "name", "ovs_datapath")
    )


def run(*command: Any, stdin: str = "", env: Mapping[str, str] | None = None, timeout_s: float = 120) -> str:
    """Run a command with no shell, out of reach of Ctrl-C, and return its output or raise LabError."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words,
            input=stdin,
            env=env,
            timeout=timeout_s,
            capture_output=True,
            text=True,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise LabError(f"{words[0]}: {error}"[:400]) from None
    if done.returncode:
        raise LabError(f"{' '.join(words)[:120]} failed: {(done.stderr or done.stdout).strip()[-400:]}")
    return done.stdout


def succeeds(*command: Any, **options: Any) -> bool:
    try:
        run(*command, **options)
    except LabError:
        return False
    return True


def batch(tool: str, lines: Iterable[str]) -> None:
    """Give `ip` or `tc` many commands at once."""
    run(tool, "-batch", "-", stdin="".join(f"{line}\n" for line in lines))


def wait_until(condition: Callable[[], T | None], what: str, timeout_s: float = 30) -> T:
    """Return the first true value of `condition`, or raise LabError saying `what` did not come about."""
    due = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > due:
            raise LabError(f"waited {timeout_s:g} s in vain for {what}")
        time.sleep(0.03)
    return value


def free_port(preferred: int) -> int:
    """`preferred`, or another TCP port on the loopback address where that one is taken."""
    with socket.socket() as trial:
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            trial.bind(("127.0.0.1", preferred))
        except OSError:
            trial.bind(("127.0.0.1", 0))
        return int(trial.getsockname()[1])


def favour(pid: int, niceness: int = NICENESS) -> None:
    """Raise the CPU priority of a process that leads its own session, where the system allows it.

    Linux may share the CPU among sessions first ("autogroup"), so the session is raised too.
    """
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            os.setpriority(os.PRIO_PROCESS, int(thread), niceness)
        Path(f"/proc/{pid}/autogroup").write_text(str(niceness))


def shares_our_network(pid: int) -> bool:
    try:
        return os.path.samefile(f"/proc/{pid}/ns/net", "/proc/thread-self/ns/net")
    except OSError:
        return False


def libc(function: str, *arguments: int) -> int:
    """Call the C library, for what `os` lacks before Python 3.12. Raises OSError."""
    result = int(getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")
    return result


@contextmanager
def network_namespace(path: str | None = None) -> Iterator[None]:
    """Move this thread into the network namespace at `path`, or into a new one, and back afterwards."""
    with open("/proc/thread-self/ns/net") as home:
        if path is None:
            libc("unshare", CLONE_NEWNET)
        else:
            with open(path) as other:
                libc("setns", other.fileno(), CLONE_NEWNET)
        try:
            if path is None:
                run("ip", "link", "set", "lo", "up")
            yield
        finally:
            libc("setns", home.fileno(), CLONE_NEWNET)


@contextmanager
def handling(signals: Iterable[signal.Signals], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Use `handler` for a while. Outside the main thread, which alone gets signals, nothing changes."""
    before = {}
    with suppress(ValueError):
        before = {number: signal.signal(number, handler) for number in signals}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
