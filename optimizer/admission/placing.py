"""Turning a policy's answer for one service into steps of bookings."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from optimizer.admission.condition import name_dead
from optimizer.admission.holds import with_holds
from optimizer.admission.promised import reserves
from optimizer.chains.stateful import fixed_state, stateful_places
from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Booking, Refusal, Service, Step, Tunnel
from optimizer.model.network import name_failures
from optimizer.paths import cheapest_path, plain_path, unsurvivable_failures
from optimizer.policy import Moves, Policy, default_policy
from optimizer.verify import TooLate, Violation
from optimizer.verify.delays import check_delays


class Placer:
    """Sends each service to the policy for its kind, and answers itself what needs no policy."""

    def __init__(self, policy: Policy) -> None:
        self._policies = {policy.kind: policy}

    def policy_for(self, kind: str) -> Policy:
        if kind not in self._policies:
            self._policies[kind] = default_policy(kind)
        return self._policies[kind]

    def terms(self, request: Service) -> Service:
        service = self.policy_for(request.kind).terms(request) if reserves(request) else request
        if service.kind == "flow" and service.max_delay_ms is not None and not service.guaranteed:
            return service.model_copy(update={"max_delay_ms": None})
        return service

    def unsupported(self, service: Service) -> Refusal | None:
        """The refusal of a service that asks for more than its policy can ever give."""
        if service.protect == "links" or self.policy_for(service.kind).protects_switches:
            return None
        if service.kind == "flow":
            why = "this policy has no backups for a switch's failure; policy `default` has"
        else:
            why = f"a {service.kind}'s backups pass the same servers, and a server fails with its switch"
        return Refusal("UNSUPPORTED", f"{service.id} cannot have `protect: switches`: {why}")

    def place(
        self, ledger: Ledger, booking: Booking, deadline: float, at_home: Ledger | None = None
    ) -> list[Step] | Refusal:
        """Steps that end with `booking` holding a new allocation for `booking.service`.

        They also fit in `at_home`, the ledger as it will be once displaced services are back.
        """
        service = booking.service
        if not reserves(service):
            path = plain_path(ledger.network, service.src, service.dst, ledger.down)
            if path is None:
                return _no_path(service)
            return [{service.id: replace(booking, allocation=Allocation((Tunnel(path, service.mbps),)))}]
        if refusal := self.unsupported(service):
            return refusal
        ledger = with_holds(ledger, service, at_home)
        if booking.plan and service.functions:
            return _between_same_servers(ledger, booking)
        policy = self.policy_for(service.kind)
        if service.kind == "flow" and service.express:
            from optimizer.flows.bounded import admit_in_time  # it loads a solver, as the policies do

            objection = partial(_breach_of_delay, [ledger, *filter(None, [at_home])], booking)
            moves = admit_in_time(policy, ledger, service, deadline, objection)
        else:
            moves = policy.admit(ledger, service, deadline)
        if isinstance(moves, Refusal):
            return _topology_refusal(ledger, service) or _naming_dead(ledger, service, moves)
        if not moves or service.id not in moves[-1]:
            raise Violation(f"the policy's last step does not place {service.id}")
        if service.functions and (refusal := _moves_working_state(ledger, service, moves[-1][service.id])):
            return refusal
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


def _breach_of_delay(ledgers: list[Ledger], booking: Booking, allocation: Allocation) -> str | None:
    """Whose delay bound the booking would break on this allocation, in any of these ledgers."""
    for ledger in ledgers:
        express = {
            name: b for name, b in ledger.bookings.items() if b.service.express and b.allocation.tunnels
        }
        wanted = {booking.service.id: replace(booking, allocation=allocation)}
        try:
            check_delays(ledger.network, express, express | wanted)
        except TooLate as late:
            return str(late)
    return None


def _between_same_servers(ledger: Ledger, booking: Booking) -> list[Step] | Refusal:
    """A new walk for a plan's service. Where its functions run was the planner's choice, and stays."""
    service, network = booking.service, ledger.network
    old = (booking.home or booking.allocation).tunnels[0]
    if ledger.passes_dead(booking.home or booking.allocation):
        return _naming_dead(ledger, service, Refusal("NO_PATH", f"{service.id} must keep its plan's servers"))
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


def _moves_working_state(ledger: Ledger, service: Service, allocation: Allocation) -> Refusal | None:
    """The refusal of an allocation that takes a stateful function off a server where it must stay."""
    fixed = fixed_state(ledger, service)
    if all(fixed.items() <= stateful_places(ledger.network, t).items() for t in allocation.tunnels[:1]):
        return None
    where = ", ".join(dict.fromkeys(fixed.values()))
    return Refusal("NO_CAPACITY", f"no walk was found that keeps the state of {service.id} on {where}")


def _naming_dead(ledger: Ledger, service: Service, refusal: Refusal) -> Refusal:
    """The refusal, which also names the dead functions that the service could otherwise have used."""
    dead = ledger.dead_among(service.functions)
    return replace(refusal, detail=f"{refusal.detail}; {name_dead(dead)}") if dead else refusal


def _no_path(service: Service) -> Refusal:
    return Refusal("NO_PATH", f"no working links connect {service.src} to {service.dst}")


def _topology_refusal(ledger: Ledger, service: Service) -> Refusal | None:
    """The refusal that no amount of capacity would lift, if there is one. It says more than a policy's."""
    network, ends = ledger.network, (service.src, service.dst)
    if plain_path(network, *ends, ledger.down) is None:
        return _no_path(service)
    if service.guarantee != "survivable":
        return None
    if not (cuts := unsurvivable_failures(network, service, ledger.down)):
        return None
    advice = "list these under `unprotected` to protect the others"
    if of_links := [failure for failure in cuts if not network.switch_of(failure)]:
        cuts = of_links
    else:
        advice = "ask for `protect: links`, or list one link of each such switch under `unprotected`"
    return Refusal(
        "BRIDGE",
        f"no path from {service.src} to {service.dst} outlives the failure of "
        f"{name_failures(network, cuts)}; {advice}",
        tuple(sorted({link for failure in cuts for link in failure})),
    )
