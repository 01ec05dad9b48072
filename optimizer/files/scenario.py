"""The scenario file: a network, events, and a section for each planner."""

import os
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from optimizer.errors import unknown
from optimizer.files import formats, limits, rules
from optimizer.files.document import Document
from optimizer.files.draft import Demand, NetworkFile
from optimizer.files.messages import explain
from optimizer.files.networks import load_network
from optimizer.files.text import read_text
from optimizer.files.traffic import read_traffic
from optimizer.files.tree import Key
from optimizer.model import Event, Network, Outage, Service
from optimizer.model.fields import Name
from optimizer.model.functions import Catalogue
from optimizer.policy import check_policy_name

Timeline = list[tuple[Event, tuple[Key, ...]]]
"""Events, each with the keys of its place in the file."""
PLANNERS = ("slices", "periods", "mobility", "optical")
KEYS = ("version", "network", "events", "demands", "policy", "chains", "lab", *PLANNERS)


@dataclass(frozen=True)
class Scenario:
    """`events` are in the order of their times, and name only nodes, links and services that exist."""

    network: Network
    events: tuple[Event, ...] = ()
    demands: tuple[Demand, ...] = ()
    warnings: list[str] = field(default_factory=list)
    document: Document = field(default_factory=lambda: Document({}))
    policy: str | None = None
    sections: dict[str, Any] = field(default_factory=dict)

    def section(self, kind: str) -> Any:
        """A planner's section, as `optimizer.KIND.section.read_section` reads it, present or not."""
        if kind not in self.sections:
            self.sections[kind] = import_module(f"optimizer.{kind}.section").read_section(self)
        return self.sections[kind]


def load_scenario(path: str | Path) -> Scenario:
    """Read a scenario. A network's name or file gives one without events. Raises InputError."""
    if not os.path.exists(path):
        return _bare(load_network(path), path)
    found = formats.read_any(read_text(path))
    return read_scenario(found) if isinstance(found, Document) else _bare(rules.build(found), path)


def read_scenario(document: Document) -> Scenario:
    """The scenario that a document holds."""
    if not isinstance(document.data, dict):
        raise document.error("expected a scenario, with keys such as network and events")
    document.check_version()
    for key in document.data:
        if key not in KEYS:
            raise document.error(unknown("key", str(key), KEYS), key)
    if "network" not in document.data:
        raise document.error("key 'network' is missing")
    policy = document.parse(Name | None, "policy")
    if policy:
        with document.at("policy"):
            policy = check_policy_name(policy, document.folder)
    document.parse(dict[str, Any], "lab")
    found = document.network("network")
    network = replace(found.network, catalogue=document.parse(Catalogue, "chains"))
    traffic = read_traffic(document, found)
    warnings = list(dict.fromkeys([*document.warnings, *found.warnings, *traffic.warnings]))
    timeline: Timeline = [(event, ("demands",)) for event in traffic.events]
    timeline += _listed_events(document)
    timeline.sort(key=lambda entry: entry[0].at)
    _check_events(timeline, network, document)
    asked = dict.fromkeys(name for event, _ in timeline if event.add for name in event.add.functions)
    for name in asked:
        if name not in (known := network.catalogue.functions):
            warnings.append(f"chains will be refused for an {unknown('function', name, known)}")
    scenario = Scenario(
        network, tuple(event for event, _ in timeline), traffic.demands, warnings, document, policy
    )
    for kind in PLANNERS:
        if kind in document.data:
            scenario.section(kind)
    return scenario


def _bare(found: NetworkFile, source: str | Path) -> Scenario:
    document = Document({"network": str(source)}, str(source))
    return Scenario(found.network, (), found.demands, list(found.warnings), document)


def _listed_events(document: Document) -> Timeline:
    listed = document.parse(list[Any] | None, "events") or []
    if len(listed) > limits.EVENTS:
        limits.check_count(len(listed), limits.EVENTS, "events", document.place("events"))
    return [(document.parse(Event, "events", index), ("events", index)) for index in range(len(listed))]


def _check_events(timeline: Timeline, network: Network, document: Document) -> None:
    added: dict[str, Service] = {}
    present: set[str] = set()
    for event, keys in timeline:
        keys = (*keys, event.action)
        if service := event.add:
            with document.at(*keys):
                service.refuse_addresses(network)
            for end in ("src", "dst"):
                if getattr(service, f"{end}_host"):
                    raise document.error(f"give a host's address as match.{end}_ip", *keys, f"{end}_host")
                if getattr(service, end) not in network.node_index:
                    raise document.error(
                        unknown("node", getattr(service, end), network.node_index), *keys, end
                    )
            with document.at(*keys):
                for way in service.ways:
                    way.check_against(network)
            if service.id in present:
                cause = f"service {service.id!r} is added twice; remove it first, or use another id"
                raise document.error(cause, *keys, "id")
            added[service.id] = service
            present.add(service.id)
        elif event.fail or event.restore:
            with document.at(*keys):
                Outage().after(event, network)
        elif name := event.resize.id if event.resize else event.remove:
            if name not in added:
                later = any(other.add and other.add.id == name for other, _ in timeline)
                cause = f"service {name!r} is added only later" if later else unknown("service", name, added)
                raise document.error(cause, *keys)
            if not event.resize:
                present.discard(name)
            elif name not in present:
                raise document.error(f"service {name!r} has been removed by then", *keys)
            else:
                try:
                    Service(**{**dict(added[name]), "mbps": event.resize.mbps})
                except ValidationError as error:
                    raise document.error(explain(error, Service), *keys) from None
