"""What a lab is built from: a scenario, and the hosts and cables of its network where that is Mininet's."""

import os
from collections.abc import Sequence
from dataclasses import replace

from optimizer.errors import InputError
from optimizer.files import Scenario, load_scenario, network_to_data, read_document, read_scenario
from optimizer.files.cabling import Cabling
from steadyflow.topos import load_topo

OWN_HOSTS = "gets one host for each switch and one cable for each link, in place of the network's own"


def load_for_lab(
    source: str | None, topo: str | None, custom: Sequence[str], capacity_mbps: str | None
) -> tuple[Scenario, Cabling | None]:
    """With a Topo, `source` is None or a scenario that has no network of its own. Raises InputError."""
    if topo is None and not custom:
        if source is None:
            raise InputError("give a scenario or a network, --topo NAME, or --chaos SEED")
        scenario = load_scenario(source)
        return scenario, cabling_of(scenario)
    if source is not None and not os.path.isfile(source):
        raise InputError(f"{source} is no scenario file; --topo and --custom give the network already")
    document = None if source is None else read_document(source)
    if document and (not isinstance(document.data, dict) or document.data.keys() & {"network", "links"}):
        raise document.error("beside --topo or --custom, give a scenario that has no network of its own")
    found = load_topo(topo, custom, capacity_mbps)
    if document is None:
        return Scenario(found.network, warnings=list(found.warnings)), found.cabling
    scenario = read_scenario(
        replace(document, data={**document.data, "network": network_to_data(found.network)})
    )
    return replace(scenario, warnings=[*found.warnings, *scenario.warnings]), found.cabling


def cabling_of(scenario: Scenario) -> Cabling | None:
    """The hosts and cables of a scenario's network file. A scenario keeps none, so the file is read again."""
    document = scenario.document
    source = document.get("network", "source") or document.get("network")
    in_a_file = isinstance(source, str) and os.path.isfile(document.path(source))
    return document.network("network").cabling if in_a_file else None
