"""Turning a policy's answer for one service into steps of bookings."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Booking, Refusal, Service, Step, Tunnel, link_name
from optimizer.paths import cheapest_path, plain_path, separating_failures
from optimizer.policy import Moves, Policy, default_policy
from optimizer.verify import Violation


class Placer:
    """Sends each service to the policy for its kind, and answers itself what needs no policy."""

    def __init__(self, policy: Policy) -> None:
        self._policies = {policy.kind: policy}

    def policy_for(self, kind: str) -> Policy:
        if kind not in self._policies:
            self._policies[kind] = default_policy(kind)
        return self._policies[kind]

    def terms(self, request: Service) -> Service:
        plain = request.kind == "flow" and not request.guaranteed
        return request if plain else self.policy_for(request.kind).terms(request)

    def place(self, ledger: Ledger, booking: Booking, deadline: float) -> list[Step] | Refusal:
        """Steps that end with `booking` holding a new allocation for `booking.service`."""
        service = booking.service
        if service.kind == "flow" and not service.guaranteed:
            path = plain_path(ledger.network, service.src, service.dst, ledger.down)
            if path is None:
                return _no_path(service)
            return [{service.id: replace(booking, allocation=Allocation((Tunnel(path, service.mbps),)))}]
        if booking.plan and service.functions:
            return _between_same_servers(ledger, booking)
        moves = self.policy_for(service.kind).admit(ledger, service, deadline)
        if isinstance(moves, Refusal):
            return _topology_refusal(ledger, service) or moves
        if not moves or service.id not in moves[-1]:
            raise Violation(f"the policy's last step does not place {service.id}")
        last = {name: allocation for name, allocation in moves[-1].items() if name != service.id}
        *earlier, others = as_steps(ledger, [*moves[:-1], last])
        return [*earlier, {**others, service.id: replace(booking, allocation=moves[-1][service.id])}]


def as_steps(ledger: Ledger, moves: Moves) -> list[Step]:
    """A policy's moves of booked services, as steps."""
    for name in {name for move in moves for name in move}:
        if name not in ledger.bookings:
            raise Violation(f"the policy moves {name}, which is not booked")
    return [
        {name: replace(ledger.bookings[name], allocation=allocation) for name, allocation in move.items()}
        for move in moves
    ]


def _between_same_servers(ledger: Ledger, booking: Booking) -> list[Step] | Refusal:
    """A new walk for a plan's service. Where its functions run was the planner's choice, and stays."""
    service, network = booking.service, ledger.network
    old = (booking.home or booking.allocation).tunnels[0]
    refusal = Refusal("NO_CAPACITY", f"{service.id} has no other way between its servers")
    if service.guarantee == "survivable":
        return refusal
    room = ledger.without(service.id).free_mbps()
    path, places = [service.src], []
    for place in (*old.functions, None):
        usable = ledger.up & (room >= service.mbps * service.guaranteed - EPSILON)
        target = old.path[place.hop] if place else service.dst
        if (part := cheapest_path(network, path[-1], target, np.where(usable, 1.0, np.inf).tolist())) is None:
            return refusal
        room[[network.arc_index[arc] for arc in pairwise(part)]] -= service.mbps
        path += part[1:]
        places += [replace(place, hop=len(path) - 1)] if place else []
    return [
        {
            service.id: replace(
                booking, allocation=Allocation((Tunnel(tuple(path), service.mbps, tuple(places)),))
            )
        }
    ]


def _no_path(service: Service) -> Refusal:
    return Refusal("NO_PATH", f"no working links connect {service.src} to {service.dst}")


def _topology_refusal(ledger: Ledger, service: Service) -> Refusal | None:
    """The refusal that no amount of capacity would lift, if there is one. It says more than a policy's."""
    network, ends = ledger.network, (service.src, service.dst)
    if plain_path(network, *ends, ledger.down) is None:
        return _no_path(service)
    if service.guarantee != "survivable":
        return None
    cuts = filter(service.must_outlive, separating_failures(network, *ends, ledger.down))
    if not (links := tuple(sorted({link for failure in cuts for link in failure}))):
        return None
    return Refusal(
        "BRIDGE",
        f"no path from {service.src} to {service.dst} outlives the failure of "
        f"{', '.join(map(link_name, links))}; list these under `unprotected` to protect the others",
        links,
    )
