"""The instances that booked chains need, and the power that they and their traffic draw."""

import math

import numpy as np
from numpy.typing import NDArray

from optimizer.ledger import EPSILON, Ledger, Site


def instances(ledger: Ledger) -> dict[Site, int]:
    """How many instances of each function run on each node. They pool their capacity (eq. 2.7)."""
    functions = ledger.network.catalogue.functions
    return {
        site: math.ceil((mbps - EPSILON) / functions[site[1]].mbps)
        for site, mbps in ledger.function_mbps.items()
    }


def cores_in_use(ledger: Ledger) -> dict[str, float]:
    """The cores that instances take on each server that is awake."""
    functions = ledger.network.catalogue.functions
    cores: dict[str, float] = {}
    for (node, name), count in instances(ledger).items():
        cores[node] = cores.get(node, 0.0) + count * functions[name].cores
    for (node, _), own in ledger.dedicated_cores.items():
        cores[node] = cores.get(node, 0.0) + own
    return cores


def awake_links(ledger: Ledger) -> NDArray[np.bool_]:
    """For each link, whether a chain or its backup crosses it in either direction."""
    return (ledger.chain_walks[::2] + ledger.chain_walks[1::2]) > 0


def server_power_w(ledger: Ledger) -> float:
    """Eq. 2.5, with a fixed draw for each core in use."""
    power, cores = ledger.network.catalogue.power, cores_in_use(ledger)
    return power.server_w * len(cores) + power.core_w * math.fsum(cores.values())


def network_power_w(ledger: Ledger) -> float:
    """Eq. 2.4, with a link counted once whichever directions are in use."""
    network, power = ledger.network, ledger.network.catalogue.power
    links = [network.links[index] for index in np.flatnonzero(awake_links(ledger)).tolist()]
    switches = {end for link in links for end in (link.a, link.b)}
    return power.switch_w * len(switches) + 2 * power.port_w * len(links)


def power_w(ledger: Ledger) -> float:
    """What the equipment that chains keep awake draws. Flows count for nothing."""
    if not ledger.function_mbps and not ledger.dedicated_cores:
        return 0.0
    return server_power_w(ledger) + network_power_w(ledger)
