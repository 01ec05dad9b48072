"""Marks everything that a lab makes, so that it can be removed by id, also after the lab was killed.

A lab has a number. Its processes carry the number in their environment, its interfaces as their link group,
and its rows in a shared Open vSwitch as an external id. The lab is alive while its folder's lock is held.
"""

import fcntl
import json
import os
import secrets
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from emulation.system import run, succeeds, wait_until

ROOT = Path("/run/steadyflow")
VARIABLE = "STEADYFLOW_LAB"
EXTERNAL_ID = "external_ids:steadyflow-lab"
NUMBERS = range(0x5F00_0000, 0x6000_0000)


class Workspace:
    """One lab's number, its folder, and the environment for its processes. Make it under `one_at_a_time`."""

    def __init__(self) -> None:
        self.number = secrets.choice(NUMBERS)
        self.folder = ROOT / str(self.number)
        self.folder.mkdir()
        self._lock = os.open(self.folder, os.O_RDONLY)
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self.env = {**os.environ, VARIABLE: str(self.number)}

    def close(self) -> None:
        try:
            _remove(self.number)
        finally:
            os.close(self._lock)


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Held while a lab starts, so that two cannot choose the same names or ports."""
    ROOT.mkdir(mode=0o700, exist_ok=True)
    lock = os.open(ROOT, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
    finally:
        os.close(lock)


def sweep() -> int:
    """Remove what killed labs have left, and return how many there were."""
    numbers = {int(folder.name) for folder in ROOT.iterdir() if folder.name.isdigit()}
    numbers.update(group for group in interfaces().values() if group in NUMBERS)
    dead = [number for number in numbers if not _alive(number)]
    for number in dead:
        _remove(number)
    return len(dead)


def interfaces() -> dict[str, int]:
    """The link group of each interface in this network namespace."""
    links = json.loads(run("ip", "-json", "-Numeric", "link", "show"))
    return {link["ifname"]: int(link.get("group", 0)) for link in links}


def processes(number: int) -> list[int]:
    """The live processes that a lab started, and their descendants."""
    mark = f"{VARIABLE}={number}".encode()
    found = []
    for entry in Path("/proc").iterdir():
        with suppress(OSError):
            if entry.name.isdigit() and mark in (entry / "environ").read_bytes().split(b"\0"):
                found.append(int(entry.name))
    return [pid for pid in found if pid != os.getpid()]


def _alive(number: int) -> bool:
    try:
        lock = os.open(ROOT / str(number), os.O_RDONLY)
    except FileNotFoundError:
        return False
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(lock)
    return False


def _remove(number: int) -> None:
    folder = ROOT / str(number)
    if (folder / "vswitchd.ctl").exists():  # only the daemon can remove a kernel datapath
        succeeds("ovs-appctl", "--timeout=10", "-t", folder / "vswitchd.ctl", "exit", "--cleanup")
    with suppress(FileNotFoundError):
        _remove_rows((folder / "shared-database").read_text(), number)
    wait_until(lambda: not _kill(number), "the lab's processes to end")
    succeeds("ip", "link", "delete", "group", number)
    shutil.rmtree(folder, ignore_errors=True)


def _kill(number: int) -> list[int]:
    found = processes(number)
    for pid in found:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    return found


def _remove_rows(database: str, number: int) -> None:
    vsctl = ("ovs-vsctl", "--timeout=30", f"--db={database}")
    if not succeeds(*vsctl, "get", "Open_vSwitch", ".", "_uuid"):
        return
    for table, column, removal in (("Bridge", "name", ["del-br"]), ("QoS", "_uuid", ["destroy", "QoS"])):
        rows = run(*vsctl, "--bare", f"--columns={column}", "find", table, f"{EXTERNAL_ID}={number}").split()
        if rows:
            succeeds(*vsctl, *(word for row in rows for word in ("--", *removal, row)))
