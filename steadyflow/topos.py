"""Reads the network that `--topo` and `--custom` name, as the `mn` command does."""

import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from ipaddress import IPv4Interface
from pathlib import Path
from typing import Any

from mininet import topo as plain
from mininet import topolib
from mininet.util import splitArgs

from optimizer.errors import InputError, unknown
from optimizer.files import NetworkFile
from optimizer.files.draft import Draft
from optimizer.files.networks import network_from_draft
from optimizer.files.topo import TopoBuilder

BUILT_IN = {
    "minimal": plain.MinimalTopo,
    "linear": plain.LinearTopo,
    "reversed": plain.SingleSwitchReversedTopo,
    "single": plain.SingleSwitchTopo,
    "tree": topolib.TreeTopo,
    "torus": topolib.TorusTopo,
}
_ORDINARY_CLASSES = ("Host", "OVSSwitch", "Link", "TCLink", "TCULink", "SteadyflowLink")
_FIRST_ADDRESS = IPv4Interface("10.0.0.1/8")


def load_topo(topo: str | None, custom: Sequence[str] = (), capacity_mbps: str | None = None) -> NetworkFile:
    """Run the `custom` files, and read the Topo that text such as `tree,2,3` names. Raises InputError.

    `topo` may be None where the files offer only one.
    """
    files = [part for entry in custom for part in ([entry] if Path(entry).is_file() else entry.split(","))]
    offered: dict[str, Any] = {}
    for path in files:
        offered.update(_topos_in(path))
    if topo is None:
        if len(offered) != 1:
            raise InputError(_no_choice(files, offered))
        (topo,) = offered
    name, arguments, keywords = splitArgs(topo)
    choices = {**BUILT_IN, **offered}
    if name not in choices:
        hint = f"; {_no_choice(files, offered)}" if files and not offered else ""
        raise InputError(f"--topo: {unknown('topo', name, choices)}{hint}")
    source = f"--topo {topo}"
    with _users_code(source, files):
        built = choices[name](*arguments, **keywords)
    if not isinstance(built, plain.Topo):
        raise InputError(f"{source}: expected a Mininet Topo, not a {type(built).__name__}")
    return network_from_draft(_draft(built, source, name), capacity_mbps=capacity_mbps)


def _topos_in(path: str) -> dict[str, Any]:
    try:
        code = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"--custom {path}: {error.strerror}") from None
    names: dict[str, Any] = {"__name__": "mininet_custom", "__file__": path}
    with _users_code(f"--custom {path}", [path]):
        exec(compile(code, path, "exec"), names)
    if not isinstance(topos := names.get("topos", {}), dict):
        raise InputError(f"--custom {path}: `topos` must be a dictionary, not a {type(topos).__name__}")
    return {str(name): make for name, make in topos.items()}


def _no_choice(files: Sequence[str], offered: dict[str, Any]) -> str:
    if offered:
        return f"give --topo with one of {', '.join(offered)}"
    return f"{', '.join(files)} offers no Topo: add a line such as topos = {{'mine': MyTopo}}"


@contextmanager
def _users_code(source: str, files: Sequence[str]) -> Iterator[None]:
    """Turn what it raises into one line, and keep what it prints out of our JSON."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in files]
        place = f"{frames[-1].filename}:{frames[-1].lineno}" if frames else source
        raise InputError(f"{place}: {type(error).__name__}: {' '.join(str(error).split())}") from None


def _draft(topo: plain.Topo, source: str, name: str) -> Draft:
    """Nodes and links are taken in the order in which Mininet builds them, which numbers the hosts."""
    builder = TopoBuilder(source, name)
    for node in topo.nodes(sort=False):
        if not isinstance(node, str):
            raise InputError(f"{source}: a node's name must be text, not {node!r}")

    def options(info: dict[str, Any], where: str) -> dict[str, Any]:
        kind = getattr(info.get("cls"), "__name__", None)
        if info.get("cls") and kind not in _ORDINARY_CLASSES:
            builder.note(f"the class {kind or 'given by cls'} is replaced by the lab's own", where)
        return {key: value for key, value in info.items() if key not in ("cls", "isSwitch", "node1", "node2")}

    for node in topo.switches():
        builder.switch(node, options(topo.nodeInfo(node), node), f"{source}: switch {node!r}")
    for index, node in enumerate(topo.hosts()):
        address = IPv4Interface((_FIRST_ADDRESS.ip + index, _FIRST_ADDRESS.network.prefixlen))
        builder.host(node, options(topo.nodeInfo(node), node), f"{source}: host {node!r}", address)
    for a, b, info in topo.links(sort=True, withInfo=True):
        builder.link(a, b, options(info, f"{a} - {b}"), f"{source}: link {a!r} - {b!r}")
    return builder.finish()
