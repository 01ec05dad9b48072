"""From a request or a failure to verified steps."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from optimizer.admission.placing import Placer, as_steps
from optimizer.admission.repair import Repair, is_unsettled
from optimizer.admission.sequence import StepSequence
from optimizer.admission.staging import steps_to_stage
from optimizer.errors import InputError
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Failure, LinkKey, Network, Refusal, Service, Step
from optimizer.planning import Stage
from optimizer.policy import NO_SEARCH, Policy, load_policy
from optimizer.verify import Verifier, Violation

DEFAULT_DEADLINE_S = 5.0


@dataclass(frozen=True)
class Decision:
    """Verified steps, or a refusal. `decision_ms` includes the verification."""

    steps: Sequence[Step] = ()
    refusal: Refusal | None = None
    migration_cost: float = 0.0
    decision_ms: float = 0.0

    @classmethod
    def joined(cls, parts: Sequence["Decision"]) -> "Decision":
        """Decisions that were taken one after another, as one."""
        steps = [step for part in parts for step in part.steps]
        return cls(steps, None, sum(p.migration_cost for p in parts), sum(p.decision_ms for p in parts))


class Admission:
    """Decides, and leaves acting to its caller: nothing is booked until the caller passes steps to `commit`.

    Every method that returns a Decision raises Violation if the policy's answer breaks a guarantee.
    """

    def __init__(
        self, network: Network, policy: str | Policy = "default", deadline_s: float = DEFAULT_DEADLINE_S
    ) -> None:
        self.ledger = Ledger(network)
        self.policy = load_policy(policy) if isinstance(policy, str) else policy
        self._placer = Placer(self.policy)
        self._verifier = Verifier(network)
        self._deadline_s = deadline_s
        self._lost: frozenset[str] = frozenset()
        self._unsettled: set[str] = set()

    def commit(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self._verifier.record(step)
            self.ledger.apply(step)
            self._unsettled.difference_update(step)
            self._unsettled.update(name for name, new in step.items() if new and is_unsettled(new))

    def set_outage(self, down: Iterable[LinkKey], lost: Iterable[str] = ()) -> None:
        """Say which links are down, and which switches are out of reach. `repair` draws the consequences."""
        self.ledger.set_down(down)
        self._lost = frozenset(lost)

    def add(self, request: Service) -> Decision:
        """Admit a service. If its id is booked already, change that service without a gap."""
        request.check_against(self.ledger.network)
        service = self._placer.terms(request)  # loading a policy is no part of deciding
        started = time.monotonic()
        steps = self._placer.place(self.ledger, Booking(request, service, Allocation()), self._due(started))
        if isinstance(steps, Refusal):
            return Decision(refusal=steps, decision_ms=_ms_since(started))
        return self._verified(steps, started)

    def remove(self, service_id: str) -> Decision:
        """Release a service, and let degraded ones use the room. An unknown id changes nothing."""
        started = time.monotonic()
        if service_id not in self.ledger.bookings:
            return Decision()
        if self._unsettled <= {service_id}:
            return self._verified([{service_id: None}], started)
        sequence = StepSequence(self.ledger, self._verifier)
        sequence.take({service_id: None})
        return self._mended(sequence, started)

    def repair(self) -> Decision:
        """Fit the bookings to the outage: switch to backups, go back, reroute, and protect again.

        The live controller takes the same pieces in the same order, one call at a time: `acknowledge`,
        `go_home`, `reroute`, `protect` and `settle`.
        """
        started = time.monotonic()
        sequence = StepSequence(self.ledger, self._verifier)
        if step := self._repair(self.ledger).acknowledge():
            sequence.take(step, alone=True)
        return self._mended(sequence, started)

    def acknowledge(self) -> Decision:
        """Book what the outage has done: backups carry traffic, and the rest is cut off. Needs no policy."""
        started = time.monotonic()
        step = self._repair(self.ledger).acknowledge()
        return self._verified([step] if step else [], started)

    def go_home(self, names: Sequence[str]) -> Decision:
        """Return these services to the allocations that they had before a failure, wherever those fit."""
        started = time.monotonic()
        if not (homes := self._repair(self.ledger).homes(names)):
            return Decision()
        sequence = StepSequence(self.ledger, self._verifier)
        sequence.take_what_fits(homes)
        return self._verified(sequence.steps, started)

    def reroute(self, name: str, search: bool = True) -> Decision:
        """Find a route for a service that has lost its own; without `search`, only in free capacity."""
        started = time.monotonic()
        deadline = self._due(started) if search else NO_SEARCH
        return self._if_safe(self._repair(self.ledger).reroute(name, deadline), started)

    def protect(self, name: str, search: bool = True) -> Decision:
        """Find backups for a service that has lost its own; without `search`, only in free capacity."""
        started = time.monotonic()
        deadline = self._due(started) if search else NO_SEARCH
        return self._if_safe(self._repair(self.ledger).protect(name, deadline), started)

    def settle(self, names: Sequence[str]) -> Decision:
        """Once all links are up, let those of these services that are whole stay where they are."""
        started = time.monotonic()
        step = self._repair(self.ledger).settle(names)
        return self._verified([step] if step else [], started)

    def recheck(self, steps: Sequence[Step]) -> Decision:
        """Verify steps that were decided before other changes were committed. Refuses if they do not fit."""
        return self._if_safe(steps, time.monotonic())

    def stage(self, plan: str, stage: Stage, waking: Iterable[LinkKey] = ()) -> Decision:
        """Move the named plan to a stage, or refuse it whole. An empty stage releases the plan.

        `waking` are links that count as down only because the plan's last stage put them to sleep.
        """
        started, network = time.monotonic(), self.ledger.network
        for booking in stage.bookings:
            booking.service.check_against(network)
        for link in stage.asleep:
            network.link(*link)
        if len({booking.service.id for booking in stage.bookings}) < len(stage.bookings):
            raise InputError("two of the stage's services have the same id")
        sequence = StepSequence(self.ledger, self._verifier)
        sequence.ledger.set_down(down := self.ledger.down.difference(waking))
        steps = steps_to_stage(sequence, self._placer, plan, stage, self._due(started))
        if isinstance(steps, Refusal):
            return Decision(refusal=steps, decision_ms=_ms_since(started))
        return self._verified(steps, started, down)

    def consolidate(self) -> Decision:
        """Move chains so that servers and links can sleep."""
        policy = self._placer.policy_for("chain")
        started = time.monotonic()
        return self._verified(
            as_steps(self.ledger, policy.consolidate(self.ledger, self._due(started))), started
        )

    def _due(self, started: float) -> float:
        return started + self._deadline_s

    def _repair(self, ledger: Ledger) -> Repair:
        return Repair(ledger, self._placer, self._lost)

    def _mended(self, sequence: StepSequence, started: float) -> Decision:
        """The sequence, followed by all the repairs that fit.

        Every service gets a route before capacity is spent on backups, and every service is offered free
        capacity before room is searched for any.
        """
        repair = self._repair(sequence.ledger)
        names = [name for name, booking in sequence.ledger.bookings.items() if is_unsettled(booking)]
        sequence.take_what_fits(repair.homes(names))
        for mend in (repair.reroute, repair.protect):
            for deadline in (NO_SEARCH, self._due(started)):
                for name in names:
                    if not isinstance(steps := mend(name, deadline), Refusal):
                        sequence.attempt(steps)
        if step := repair.settle(names):
            sequence.take(step)
        return self._verified(sequence.steps, started)

    def _if_safe(self, steps: Sequence[Step] | Refusal, started: float) -> Decision:
        try:
            if not isinstance(steps, Refusal):
                return self._verified(steps, started)
        except Violation as violation:
            steps = Refusal("NO_CAPACITY", str(violation), violation.bottleneck)
        return Decision(refusal=steps, decision_ms=_ms_since(started))

    def _verified(self, steps: Sequence[Step], started: float, down: Failure | None = None) -> Decision:
        self._verifier.check(steps, self.ledger.down if down is None else down)
        return Decision(steps, None, self._migration_cost(steps), _ms_since(started))

    def _migration_cost(self, steps: Sequence[Step]) -> float:
        """Each link's cost times each service's change of rate on it (Definition 5.2), over all steps."""
        ledger, total = self.ledger, 0.0
        loads: dict[str, dict[int, float]] = {}
        for step in steps:
            for name, booking in step.items():
                before = loads.get(name, ledger.usage[name].working if name in ledger.usage else {})
                reserved = booking.allocation.tunnels if booking and booking.service.guaranteed else ()
                after = loads[name] = ledger.load_of(reserved)
                if booking:  # leaving migrates nothing
                    for arc in before.keys() | after.keys():
                        total += ledger.migration_cost[arc] * abs(after.get(arc, 0.0) - before.get(arc, 0.0))
        return float(total)


def _ms_since(started: float) -> float:
    return (time.monotonic() - started) * 1000
