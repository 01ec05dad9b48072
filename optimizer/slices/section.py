"""The scenario's `slices` section. It imports no solver."""

from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import Field

from optimizer.files import Scenario
from optimizer.model import Network
from optimizer.model.fields import Amount, Count, Name, Record
from optimizer.model.service import MIN_MBPS
from optimizer.slices.problem import (
    MAX_DELAY_MS,
    SERVICES,
    WATTS_PER_MS,
    Computing,
    Demand,
    Milliseconds,
    Model,
    Power,
    Problem,
    merged,
)

PAPER_CAPACITY_MBPS = 100.0
EDGE_CORES = 32


@dataclass(frozen=True)
class Instance:
    """What the paper adds to an SNDlib network. Scales and edge cores are recovered from its tables."""

    demand_scale: float
    datacenters: tuple[str, ...]
    edge_cores: int


PAPER_INSTANCES = {
    "sndlib/polska": Instance(0.05, ("Warsaw", "Poznan"), 32),
    "sndlib/nobel-us": Instance(0.07, ("Pittsburgh", "Palo-Alto"), 64),
    "sndlib/nobel-eu": Instance(0.2, ("Frankfurt", "Paris"), 128),
    "sndlib/germany50": Instance(0.2, ("Frankfurt", "Berlin"), 256),
}


class _Section(Record):
    model: Model = "m2"
    datacenters: tuple[Name, ...] | None = None
    edge_cores: Annotated[Count, Field(le=10**9)] | None = None
    demands: tuple[Demand, ...] | None = None
    services: Annotated[tuple[Computing, ...], Field(min_length=1, max_length=8)] = SERVICES
    power: Power = Power()
    max_delay_ms: Milliseconds = MAX_DELAY_MS
    watts_per_ms: Annotated[Amount, Field(ge=0.001, le=1e6)] = WATTS_PER_MS
    propagation: bool = False
    max_reroutes: Annotated[Count, Field(ge=1, le=10**15)] | None = None


def read_section(scenario: Scenario) -> Problem:
    """The problem that a scenario states, with the paper's values for what it leaves out."""
    section = scenario.document.parse(_Section, "slices")
    paper = _paper_instance(scenario)
    network = _with_cores(_with_capacities(scenario, paper), section, paper)
    return Problem(
        network,
        _demands(scenario, section, paper),
        _datacenters(scenario, section, paper),
        section.model,
        (merged(section.services),) if section.model == "m1" else section.services,
        section.power,
        section.max_delay_ms,
        section.watts_per_ms,
        section.propagation,
        section.max_reroutes,
    )


def _paper_instance(scenario: Scenario) -> Instance | None:
    document = scenario.document
    source = document.get("network", "source") or document.get("network")
    return PAPER_INSTANCES.get(source.lower()) if isinstance(source, str) else None


def _with_capacities(scenario: Scenario, paper: Instance | None) -> Network:
    network = scenario.network
    if not paper or any(scenario.document.get("network", f"{key}capacity_mbps") for key in ("", "default_")):
        return network
    scenario.warnings.append(
        f"slices are planned on links of {PAPER_CAPACITY_MBPS:g} Mbit/s, as in the paper"
    )
    links = (link.model_copy(update={"capacity_mbps": PAPER_CAPACITY_MBPS}) for link in network.links)
    return replace(network, links=tuple(links))


def _with_cores(network: Network, section: _Section, paper: Instance | None) -> Network:
    cores = section.edge_cores
    if cores is None:
        if any(node.cores for node in network.nodes):
            return network
        cores = paper.edge_cores if paper else EDGE_CORES
    return replace(network, nodes=tuple(node.model_copy(update={"cores": cores}) for node in network.nodes))


def _datacenters(scenario: Scenario, section: _Section, paper: Instance | None) -> tuple[str, ...]:
    network = scenario.network
    if section.datacenters is not None:
        for index, name in enumerate(section.datacenters):
            with scenario.document.at("slices", "datacenters", index):
                network.node(name)
        return tuple(dict.fromkeys(section.datacenters))
    if paper:
        return paper.datacenters
    if section.edge_cores is not None or any(node.cores for node in network.nodes):
        return ()
    hubs = sorted(network.node_index, key=lambda name: -len(network.arcs_from[name]))[:2]
    scenario.warnings.append(f"slices: no datacenters are given: took {' and '.join(hubs)}, with most links")
    return tuple(hubs)


def _demands(scenario: Scenario, section: _Section, paper: Instance | None) -> tuple[Demand, ...]:
    """The section's own; else the scenario's slices; else its demands, or its network's."""
    document = scenario.document
    if section.demands is not None:
        seen: set[str] = set()
        for index, demand in enumerate(section.demands):
            if demand.id in seen:
                raise document.error(
                    f"demand {demand.id!r} is listed twice", "slices", "demands", index, "id"
                )
            seen.add(demand.id)
            for end in ("src", "dst"):
                with document.at("slices", "demands", index, end):
                    scenario.network.node(getattr(demand, end))
        return section.demands
    added = {event.add.id: event.add for event in scenario.events if event.add and event.add.kind == "slice"}
    if added:
        keys = set(Demand.model_fields)
        return tuple(Demand.model_construct(None, **{k: getattr(s, k) for k in keys}) for s in added.values())
    scale = paper.demand_scale if paper and "demands" not in document.data else 1.0
    kept = [demand for demand in scenario.demands if demand.mbps * scale >= MIN_MBPS]
    if tiny := len(scenario.demands) - len(kept):
        scenario.warnings.append(f"slices: left out {tiny} of the demands, as below {MIN_MBPS} Mbit/s")
    return tuple(Demand(id=d.id, src=d.src, dst=d.dst, mbps=round(d.mbps * scale, 9)) for d in kept)
