"""The network that a chaos run uses: a built-in one, or a scenario's at rates that leave the machine idle."""

from dataclasses import replace

from emulation.options import LabOptions, read_options
from emulation.script import Script, prepare
from optimizer.errors import InputError
from optimizer.files import Scenario
from optimizer.model import Link, Network, Node
from optimizer.model.functions import Catalogue

FASTEST_MBPS = 5.0
BLOCKED_PORT = 23
CATALOGUE = Catalogue.model_validate(
    {"functions": {"FW": {"cores": 2, "block": [{"dst_port": BLOCKED_PORT}]}}}
)
_RING, _DIAGONALS = ("ab", "bc", "cd", "de", "ef", "af"), ("ad", "be", "cf")
BUILT_IN = Network(
    tuple(Node(name=name, cores=8 if name in "be" else 0) for name in "abcdef"),
    tuple(Link(a=ends[0], b=ends[1], capacity_mbps=FASTEST_MBPS) for ends in (*_RING, *_DIAGONALS)),
    name="chaos",
    fail_together=(frozenset({("b", "e"), ("c", "f")}),),
    catalogue=CATALOGUE,
)
"""A ring of six with its three diagonals, two of which share a duct. Two nodes have servers."""


def script_for(scenario: Scenario | None) -> Script:
    """The network and the lab's options, with no events. Raises InputError."""
    if scenario is None:
        return Script(BUILT_IN, (), LabOptions())
    if not scenario.network.links:
        raise InputError("--chaos needs a network with at least one link")
    options = read_options(scenario)
    fastest = max(link.capacity_mbps for link in scenario.network.links)
    scale = options.scale or min(1.0, FASTEST_MBPS / fastest)
    options = options.model_copy(update={"scale": scale, "floods": (), "send_mbps": {}})
    script = prepare(replace(scenario, events=()), options, "user")
    notes = [f"All capacities are scaled by {scale:g}."] if scale != 1 else []
    if scenario.events:
        notes.append("The scenario's events are not played.")
    if not any(node.cores for node in scenario.network.nodes):
        notes.append("No node has cores, so there are no chains and no servers to fail.")
    return replace(script, network=replace(script.network, catalogue=CATALOGUE), notes=tuple(notes))
