"""Capacity that looks free in the ledger and is not, shown to policies as if it were booked.

There are two kinds: what displaced services need for their return, and what backups carry when a switch
fails beside a service with `protect: switches`. So every policy respects both, and needs to know of neither.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from optimizer.ledger import EPSILON, Hold, Ledger, Site, Vector
from optimizer.model import Booking, Failure, Network, Service
from optimizer.switch_loads import outlives_switch


def with_holds(ledger: Ledger, service: Service | None, at_home: Ledger | None) -> Ledger:
    """The ledger to place `service` in: whatever fits there also fits in `at_home`, and when a switch fails.

    The work follows the size of the network, and not the number of services.
    """
    states = [ledger, at_home] if at_home else [ledger]
    switches = any(state.switch_protected for state in states) or bool(service and service.protect != "links")
    if not (at_home or switches):
        return ledger
    others = [state.without(service.id) if service else state for state in states]
    working_mbps = np.max([state.working_mbps for state in others], axis=0)
    during: dict[Failure, Vector] = {}
    for state, rest in zip(states, others, strict=True):
        extras = [*rest.extra_mbps.items(), *(_when_switches_fail(state, service) if switches else ())]
        for failure, extra_mbps in extras:
            during[failure] = np.maximum(during.get(failure, working_mbps), rest.working_mbps + extra_mbps)

    def is_fixed(booking: Booking) -> bool:
        """Moving these would not free what the sums suggest."""
        return bool(at_home and booking.home) or (switches and booking.service.guarantee == "survivable")

    now, later = others[0], others[-1]
    hold = Hold(
        working_mbps - now.working_mbps,
        {failure: mbps - working_mbps - now.extra_mbps.get(failure, 0.0) for failure, mbps in during.items()},
        _excess(later.function_mbps, now.function_mbps),
        _excess(later.dedicated_cores, now.dedicated_cores),
        np.maximum(later.chain_walks - now.chain_walks, 0.0),
        is_fixed,
    )
    return ledger.holding(hold)


def _when_switches_fail(ledger: Ledger, service: Service | None) -> Iterator[tuple[Failure, Vector]]:
    """What the others add to each arc when a switch fails, under each failure whose detours join them."""
    network, loads = ledger.network, ledger.switch_loads
    if service and service.id in ledger.bookings:
        loads = loads.changed([(ledger.bookings[service.id], None)])
    for node, extra_mbps in loads.extra_mbps.items():
        if not (service and outlives_switch(network, service, node)):
            extra_mbps = extra_mbps * loads.relied_on(node)
        if extra_mbps.any():
            yield from ((failure, extra_mbps) for failure in _failures_around(network, node))


def _failures_around(network: Network, node: str) -> Iterable[Failure]:
    """Failures of which every detour at one of the node's links serves at least one."""
    failures = [network.switch_failures[node]]
    for link in sorted(failures[0]):
        failures.append(alone := network.cable_of(link))
        if alone not in network.failures_with[link]:
            failures += [
                *network.failures_with[link],
                *(network.switch_failures[end] for end in network.switches_around(link)),
            ]
    return dict.fromkeys(failures)


def _excess(amounts: Mapping[Site, float], over: Mapping[Site, float]) -> dict[Site, float]:
    return {site: more for site, total in amounts.items() if (more := total - over.get(site, 0.0)) > EPSILON}
