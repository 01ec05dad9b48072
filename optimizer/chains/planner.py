"""Planning chains offline: all at once, or one after another by a policy."""

import time
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from optimizer.admission import Admission
from optimizer.chains.bound import outline
from optimizer.chains.default import DefaultPolicy
from optimizer.chains.exact import solve_exactly
from optimizer.chains.power import cores_in_use, instances, network_power_w, power_w, server_power_w
from optimizer.chains.room import processing_ms
from optimizer.ledger import Ledger
from optimizer.model import Booking, Event, Network, Refusal, Service
from optimizer.planning import Budget, Plan, Stage


def standing_services(events: Iterable[Event]) -> list[Service]:
    """The services that are asked for once all events are over, at their last rates, way by way."""
    services: dict[str, Service] = {}
    for event in events:
        if event.add:
            services[event.add.id] = event.add
        elif event.remove:
            services.pop(event.remove, None)
        elif event.resize and event.resize.id in services:
            services[event.resize.id] = services[event.resize.id].model_copy(
                update={"mbps": event.resize.mbps}
            )
    ways = (way for service in services.values() for way in service.ways)
    return [way.model_copy(update={"bidirectional": False}) if way.bidirectional else way for way in ways]


def plan_chains(network: Network, services: Sequence[Service], method: str, budget: Budget) -> Plan:
    """Flows are admitted first, and the chains take what is left.

    `exact` places every chain or raises Infeasible or NoneFound. A policy may refuse some. The bound is for
    the chains that were placed.
    """
    admission = Admission(network, "default" if method == "exact" else method)
    chains = [service for service in services if service.kind == "chain"]
    flows = [service for service in services if service.kind == "flow"]
    refused: dict[str, Refusal] = {}
    for service in flows if method == "exact" else flows + chains:
        decision = admission.add(service)
        admission.commit(decision.steps)
        if decision.refusal:
            refused[service.id] = decision.refusal
    ledger, bound_w = admission.ledger, None
    if method == "exact":
        result = solve_exactly(ledger, chains, budget)
        ledger, bound_w = result.ledger, result.bound_w
    elif method == "default" and (placed := [chain for chain in chains if chain.id not in refused]):
        policy = DefaultPolicy()
        ledger = policy.packed(ledger, time.monotonic() + 0.7 * budget.left_s)
        if not budget.spent:
            bound_w = min(outline(policy.layout_of(network), placed, budget).bound_w, power_w(ledger))
    stage = Stage("chains", list(ledger.bookings.values()))
    return Plan("chains", method, network, power_w(ledger), bound_w, _details(ledger, refused), [stage])


def delay_ms(network: Network, booking: Booking) -> float:
    """A chain's delay on its working walk, functions included."""
    links = (network.link(*arc) for arc in pairwise(booking.allocation.tunnels[0].path))
    return processing_ms(network, booking.service) + sum(link.delay_ms for link in links)


def _details(ledger: Ledger, refused: dict[str, Refusal]) -> dict[str, Any]:
    chains = [booking for booking in ledger.bookings.values() if booking.service.kind == "chain"]
    return {
        "server_power_w": server_power_w(ledger),
        "network_power_w": network_power_w(ledger),
        "servers": len(cores_in_use(ledger)),
        "accepted": len(chains),
        "chains": [
            {
                "id": booking.service.id,
                **booking.allocation.tunnels[0].describe(),
                "delay_ms": delay_ms(ledger.network, booking),
                "max_delay_ms": booking.service.max_delay_ms,
            }
            for booking in chains
        ],
        "instances": [
            {"node": node, "function": function, "count": count, "mbps": ledger.function_mbps[node, function]}
            for (node, function), count in sorted(instances(ledger).items())
        ],
        "refused": [{"id": name, **refusal.describe()} for name, refusal in refused.items()],
    }
