"""The runner beside switches that someone else has made, such as a plain Mininet's."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from emulation.functions.runner import Runner
from emulation.system import LabError, obstacle, run
from emulation.workspace import Workspace, one_at_a_time, sweep
from optimizer.errors import InputError
from optimizer.model import Network


@contextmanager
def runner_on_this_machine(network: Network, path: Path) -> Iterator[Runner]:
    """Listen on `path`. A node's switch is the Open vSwitch bridge that has its datapath id."""
    if why := obstacle():
        raise LabError(f"functions cannot run: {why}")
    _clear(path)
    with ExitStack() as closing:
        with one_at_a_time():
            sweep()
            workspace = Workspace()
        closing.callback(workspace.close)
        runner = Runner(network, _bridges(network), workspace)
        runner.listen(path)
        closing.callback(path.unlink, missing_ok=True)
        closing.callback(runner.close)
        yield runner


def _clear(path: Path) -> None:
    """Remove the socket of a runner that was killed, and nothing else."""
    if not path.exists():
        return
    if not path.is_socket():
        raise InputError(f"{path}: instance_runner names a file that is no socket")
    with socket.socket(socket.AF_UNIX) as trial:
        if trial.connect_ex(str(path)) == 0:
            raise LabError(f"another runner listens on {path}")
    path.unlink()


def _bridges(network: Network) -> dict[str, str]:
    flags = ("--timeout=10", "--format=csv", "--data=bare", "--no-headings", "--columns=name,datapath_id")
    rows = (line.rpartition(",") for line in run("ovs-vsctl", *flags, "list", "Bridge").splitlines())
    by_dpid = {int(dpid, 16): name for name, _, dpid in rows if dpid}
    bridges = {node: by_dpid[dpid] for node, dpid in network.dpids.items() if dpid in by_dpid}
    if not bridges:
        raise LabError(
            "Open vSwitch has no bridge with a datapath id of this network; start the switches first"
        )
    return bridges
