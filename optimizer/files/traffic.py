"""A scenario's `demands` key: traffic from the network's file or from another, played as add events."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from pydantic import Field

from optimizer.errors import InputError, unknown
from optimizer.files import formats, rules
from optimizer.files.demands import read_demand_table
from optimizer.files.document import Document
from optimizer.files.draft import Demand, NetworkFile, validated
from optimizer.files.hub import hub_names
from optimizer.files.messages import counted
from optimizer.files.networks import FileName, load_network
from optimizer.files.text import Text, read_text
from optimizer.model import Event, Guarantee, Network, Service
from optimizer.model.fields import Amount, Name, Record
from optimizer.model.service import MIN_MBPS


class _Section(Record):
    source: FileName = "network"
    scale: Annotated[Amount, Field(gt=0)] = 1.0
    guarantee: Guarantee = "migratable"
    split: bool = False
    at: Amount = 0.0
    every_s: Amount = 0.0
    encoding: Name | None = None


@dataclass(frozen=True)
class Traffic:
    demands: tuple[Demand, ...]
    warnings: tuple[str, ...]
    events: tuple[Event, ...] = ()


def load_demands(source: str | Path, network: Network | None, encoding: str | None = None) -> Traffic:
    """The demands in a CSV list or matrix, or in any network's file. Their ends must be in `network`."""
    text = read_text(source, encoding) if os.path.exists(source) else None
    if text and formats.syntax_of(text) == "table":
        return table_demands(text, network)
    found = load_network(source, encoding=encoding)
    for demand in found.demands:
        if network and (strangers := {demand.src, demand.dst} - network.node_index.keys()):
            raise InputError(
                f"{source}: demand {demand.id!r}: {unknown('node', min(strangers), network.node_index)}"
            )
    return Traffic(found.demands, tuple(line for line in found.warnings if "demand" in line))


def table_demands(text: Text, network: Network | None) -> Traffic:
    listed, warnings = read_demand_table(text, network.node_index if network else ())
    ends = network.node_index if network else [end for demand in listed for end in (demand.src, demand.dst)]
    return Traffic(rules.build_demands(listed, {name: name for name in ends}, warnings), tuple(warnings))


def read_traffic(document: Document, found: NetworkFile) -> Traffic:
    """The demands after scaling, and their events. Without the key: the network's own, and no events."""
    if "demands" not in document.data:
        return Traffic(found.demands, ())
    if isinstance(document.get("demands"), str):
        section = _Section(source=document.parse(FileName, "demands"))
    else:
        section = document.parse(_Section, "demands")
    with document.at("demands"):
        traffic = Traffic(found.demands, ())
        if section.source != "network":
            by_name = section.source.lower() in hub_names() and not os.path.exists(
                document.path(section.source)
            )
            source = section.source if by_name else document.path(section.source)
            traffic = load_demands(source, found.network, section.encoding)
        if not traffic.demands:
            raise InputError(
                f"{'the network' if section.source == 'network' else section.source} lists no demands"
            )
        return _play(traffic, section)


def _play(traffic: Traffic, section: _Section) -> Traffic:
    scaled = [
        demand.model_copy(update={"mbps": float(f"{demand.mbps * section.scale:.12g}")})
        for demand in traffic.demands
    ]
    kept = [demand for demand in scaled if demand.mbps >= MIN_MBPS]
    if tiny := len(scaled) - len(kept):
        note = f"{counted(tiny, 'demand')} below {MIN_MBPS} Mbit/s, the least that a meter holds: left out"
        traffic = replace(traffic, warnings=(*traffic.warnings, note))
    events = []
    for index, demand in enumerate(kept):
        place = f"demand {demand.id!r}"
        service = validated(Service, place, **dict(demand), guarantee=section.guarantee, split=section.split)
        events.append(validated(Event, place, at=section.at + index * section.every_s, add=service))
    return Traffic(tuple(kept), traffic.warnings, tuple(events))
