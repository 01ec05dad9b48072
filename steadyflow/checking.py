"""Telling what kind of file a user has, and giving it to the reader that the real command uses."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from controller.settings import Options, read_settings
from emulation.options import read_options
from optimizer.errors import InputError
from optimizer.files import (
    Document,
    NetworkFile,
    formats,
    load_demands,
    load_network,
    read_scenario,
    read_text,
    rules,
)
from optimizer.files.demands import holds_demands
from optimizer.files.scenario import KEYS
from optimizer.files.traffic import Traffic, table_demands
from optimizer.model import Network
from optimizer.planfile import holds_plan
from steadyflow.planners import verified_plan


@dataclass(frozen=True)
class Checked:
    kind: str
    counts: dict[str, int]
    warnings: Sequence[str] = ()


def check_file(source: str, network: str | None = None) -> Checked:
    """Raises InputError. With `network`, the file holds demands on that network."""
    if network is not None:
        return _demands(source, load_demands(source, load_network(network).network))
    if not os.path.exists(source):
        return _network(load_network(source))
    text = read_text(source)
    if formats.syntax_of(text) == "table" and holds_demands(text):
        return _demands(source, table_demands(text, None))
    found = formats.read_any(text)
    if not isinstance(found, Document):
        return _network(rules.build(found))
    keys = set(found.data) if isinstance(found.data, dict) else set()
    if holds_plan(found):
        plan = verified_plan(found)
        return Checked("plan", {**_sizes(plan.network), "stages": len(plan.timeline)})
    if keys & {"networks", "scenarios"} and "events" not in keys:
        return _sweep(found)
    if len(keys & Options.model_fields.keys()) > len(keys.intersection(KEYS)):
        return _settings(found)
    return _scenario(found)


def _sizes(network: Network | None) -> dict[str, int]:
    return {"nodes": len(network.nodes), "links": len(network.links)} if network else {}


def _network(found: NetworkFile) -> Checked:
    return Checked("network", {**_sizes(found.network), "demands": len(found.demands)}, found.warnings)


def _demands(source: str, traffic: Traffic) -> Checked:
    if not traffic.demands:
        raise InputError(f"{source} lists no demands")
    return Checked("demand", {"demands": len(traffic.demands)}, traffic.warnings)


def _settings(document: Document) -> Checked:
    network = read_settings(document).network
    warnings = document.network("network").warnings if network else ()
    return Checked("settings", _sizes(network), (*document.warnings, *warnings))


def _sweep(document: Document) -> Checked:
    from steadyflow.experiments.sweep.grid import read_sweep  # It loads NumPy.

    sweep = read_sweep(document)
    return Checked("sweep", {"runs": sweep.size}, sweep.warnings)


def _scenario(document: Document) -> Checked:
    scenario = read_scenario(document)
    read_options(scenario)
    return Checked(
        "scenario", {**_sizes(scenario.network), "events": len(scenario.events)}, scenario.warnings
    )
