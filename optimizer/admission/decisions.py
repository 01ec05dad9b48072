"""From a request or a failure to verified steps."""

import copy
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from optimizer.admission import two_way
from optimizer.admission.condition import is_unsettled, needs_backup, wants_room
from optimizer.admission.holds import with_holds
from optimizer.admission.mending import Mending, Piece
from optimizer.admission.placing import Placer, as_steps
from optimizer.admission.promised import HomeTaken, Promised
from optimizer.admission.repair import Repair
from optimizer.admission.sequence import StepSequence
from optimizer.admission.shrinking import at_lower_rate
from optimizer.admission.staging import steps_to_stage
from optimizer.errors import InputError
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Failure, LinkKey, Network, Outage, Refusal, Service, Step
from optimizer.planning import Stage
from optimizer.policy import NO_SEARCH, Policy, load_policy
from optimizer.verify import SwitchOverload, TooLate, Verifier, Violation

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

    Every method that returns a Decision raises Violation if the policy's answer breaks a guarantee. A request
    that frees capacity ends with the repairs that then fit, unless `offers_room` is off: the live controller
    makes that offer itself, in pieces.
    """

    def __init__(
        self,
        network: Network,
        policy: str | Policy = "default",
        deadline_s: float = DEFAULT_DEADLINE_S,
        offers_room: bool = True,
    ) -> None:
        self.ledger = Ledger(network)
        self.policy = load_policy(policy) if isinstance(policy, str) else policy
        self.outage = Outage()
        self._placer = Placer(self.policy)
        self._verifier = Verifier(network)
        self._promised = Promised(self.ledger, self._verifier, self._placer.terms)
        self._deadline_s, self._offers_room = deadline_s, offers_room
        self._lost: frozenset[str] = frozenset()
        self._waiting: set[str] = set()  # the services that more room might help

    def commit(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self._promised.record(step)
            self._verifier.record(step)
            self.ledger.apply(step)
            self._note_waiting(step)
        for ledger in (self.ledger, self._promised.ledger):
            if ledger and ledger.switch_protected:
                _ = ledger.switch_loads  # summed once here, and not again in each copy

    def set_outage(self, down: Iterable[LinkKey] | Outage, lost: Iterable[str] = ()) -> None:
        """Say what has failed, and which switches are out of reach. `repair` draws the consequences."""
        before = self.ledger.down, self.ledger.dead
        self.outage = down if isinstance(down, Outage) else Outage(frozenset(down))
        self.ledger.set_down(self.outage.down(self.ledger.network))
        self.ledger.dead, self._lost = self.outage.sites, frozenset(lost)
        if (self.ledger.down, self.ledger.dead) != before:
            self._waiting.clear()
            self._note_waiting(self._promised.away)

    def add(self, request: Service) -> Decision:
        """Admit a service. If its id is booked already, change that service without a gap.

        It gets nothing that a displaced service needs to come back. A lower rate is always granted. A
        bidirectional service gets both its ways, or neither.
        """
        network, bookings = self.ledger.network, self.ledger.bookings
        request.check_against(network)
        self._placer.terms(request)  # loading a policy is no part of deciding
        started = time.monotonic()
        if refusal := two_way.objection(network, bookings, request):
            return Decision(refusal=refusal)
        if request.bidirectional or two_way.way_back_of(bookings, request.id):
            return self._with_offer(self._all_ways(request, started), started)
        return self._with_offer(self._one_way(request, started), started)

    def remove(self, service_id: str) -> Decision:
        """Release a service, and let degraded ones use the room. An unknown id changes nothing."""
        started, bookings = time.monotonic(), self.ledger.bookings
        if not two_way.find(bookings, service_id):
            return Decision()
        return self._with_offer(self._verified([two_way.release(bookings, service_id)], started), started)

    def repair(self) -> Decision:
        """Fit the bookings to the outage: switch to backups, go back, reroute, and protect again.

        The live controller takes the same pieces in the same order, one call at a time: `acknowledge`,
        `go_home`, `reroute`, `protect`, `straighten` and `settle`.
        """
        started, sequence = time.monotonic(), self._sequence()
        if step := self._repair.acknowledge():
            sequence.take(step, alone=True)
        names = [name for name, booking in sequence.ledger.bookings.items() if is_unsettled(booking)]
        self._waiting.update(self._mending(sequence, started).mend(names))
        return self._verified(sequence.steps, started, homes=False)

    def acknowledge(self) -> Decision:
        """Book what the outage has done: backups carry traffic, and the rest is cut off. Needs no policy."""
        started = time.monotonic()
        step = self._repair.acknowledge()
        return self._verified([step] if step else [], started)

    def go_home(self, names: Sequence[str]) -> Decision:
        """Return these services to the allocations that they had before a failure, wherever those fit."""
        started = time.monotonic()
        if not (homes := self._repair.homes(names)):
            return Decision()
        sequence = self._sequence()
        sequence.take_what_fits(homes)
        return self._verified(sequence.steps, started)

    def reroute(self, name: str, search: bool = True) -> Decision:
        """Find a route for a service that has lost its own; without `search`, only in free capacity."""
        return self._mended(self._repair.reroute, name, search)

    def protect(self, name: str, search: bool = True) -> Decision:
        """Find backups for a service that has lost its own; without `search`, only in free capacity."""
        return self._mended(self._repair.protect, name, search)

    def straighten(self, names: Sequence[str]) -> Decision:
        """Cut useless there-and-backs out of these services' walks, unless a needed backup starts there."""
        started, straight = time.monotonic(), self._repair.straighten(names)
        step = {name: new for name, new in straight.items() if not self.recheck([{name: new}]).refusal}
        return self._verified([step] if step else [], started)

    def settle(self, names: Sequence[str]) -> Decision:
        """Once all links are up, let those of these services that are whole stay where they are."""
        started = time.monotonic()
        step = self._repair.settle(names)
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
            if booking.service.bidirectional or booking.service.src_host or booking.service.dst_host:
                raise InputError(f"{booking.service.id}: a plan's services go one way, and between nodes")
        for link in stage.asleep:
            network.link(*link)
        if len({booking.service.id for booking in stage.bookings}) < len(stage.bookings):
            raise InputError("two of the stage's services have the same id")
        sequence = self._sequence()
        sequence.ledger.set_down(down := self.ledger.down.difference(waking))
        steps = steps_to_stage(sequence, self._placer, plan, stage, self._due(started))
        if isinstance(steps, Refusal):
            return Decision(refusal=steps, decision_ms=_ms_since(started))
        decision = self._verified(steps, started, down)
        return decision if waking or stage.asleep else self._with_offer(decision, started)

    def consolidate(self) -> Decision:
        """Move chains so that servers and links can sleep."""
        policy = self._placer.policy_for("chain")
        started = time.monotonic()
        moves = policy.consolidate(with_holds(self.ledger, None, self._promised.ledger), self._due(started))
        try:
            return self._with_offer(self._verified(as_steps(self.ledger, moves), started), started)
        except TooLate as late:
            return Decision(refusal=Refusal("DELAY_BOUND", str(late)), decision_ms=_ms_since(started))

    def _due(self, started: float) -> float:
        return started + self._deadline_s

    @property
    def _repair(self) -> Repair:
        return Repair(self.ledger, self._promised, self._placer, self._lost)

    def _sequence(self) -> StepSequence:
        return StepSequence(self.ledger, self._verifier, self._promised)

    def _mending(self, sequence: StepSequence, started: float) -> Mending:
        return Mending(sequence, self._placer, self._lost, self._due(started))

    def _one_way(self, request: Service, started: float) -> Decision:
        booked = self.ledger.bookings.get(request.id)
        slower = at_lower_rate(booked, request) if booked else None
        if not (slower and is_unsettled(slower)):
            decision = self._placed(Booking(request, self._placer.terms(request), Allocation()), started)
            if not (slower and decision.refusal):
                return decision
        return self._verified([{request.id: slower}], started, homes=False)

    def _all_ways(self, request: Service, started: float) -> Decision:
        """Place one way after the other on trial. Both change in the last step, wherever that is safe."""
        trial, names = self._trial(), [way.id for way in request.ways]
        steps: list[Step] = []
        for way in request.ways:
            decision = trial._one_way(way, started)
            if (refusal := decision.refusal) and way.is_way_back:
                return replace(
                    decision, refusal=replace(refusal, detail=two_way.on_the_way_back(refusal.detail))
                )
            if refusal:
                return decision
            trial.commit(decision.steps)
            steps += decision.steps
        if not request.bidirectional and (back := two_way.way_back_of(self.ledger.bookings, request.id)):
            names.append(back.request.id)
            steps.append({back.request.id: None})
        try:
            return self._verified(two_way.together(steps, names), started, homes=False)
        except Violation:
            return self._verified(steps, started, homes=False)

    def _trial(self) -> "Admission":
        """A copy to commit steps to, which is valid until this one changes."""
        twin = copy.copy(self)
        twin.ledger, twin._verifier, twin._waiting = self.ledger.copy(), self._verifier.copy(), set()
        twin._promised = self._promised.copy(following=(twin.ledger, twin._verifier))
        return twin

    def _placed(self, booking: Booking, started: float) -> Decision:
        """The policy's answer to a request."""
        ledger, at_home = self.ledger, self._promised.ledger
        steps = self._placer.unsupported(booking.request) or self._placer.place(
            ledger, booking, self._due(started), at_home
        )
        if not isinstance(steps, Refusal):
            try:
                return self._verified(steps, started)
            except SwitchOverload as overload:  # a policy sees each tunnel's share of this, not their sum
                steps = Refusal("NO_BACKUP_CAPACITY", str(overload), overload.bottleneck)
            except TooLate as late:  # a chain's policy knows nothing of flows' bounds
                steps = Refusal("DELAY_BOUND", str(late))
            except HomeTaken as taken:  # a policy may let a resized service keep room that it had borrowed
                if booking.service.id not in self._promised.away:
                    raise
                steps = Refusal("NO_CAPACITY", str(taken), taken.bottleneck)
        elif at_home and not isinstance(self._placer.place(ledger, booking, NO_SEARCH), Refusal):
            held = "what is free now is held for services that a failure has displaced"
            steps = replace(steps, detail=f"{held}: {steps.detail}")
        return Decision(refusal=steps, decision_ms=_ms_since(started))

    def _note_waiting(self, names: Iterable[str]) -> None:
        for name in names if self._offers_room else ():
            booking = self.ledger.bookings.get(name)
            if booking and wants_room(self.ledger, booking):
                self._waiting.add(name)
            elif not (booking and needs_backup(booking)):
                self._waiting.discard(name)

    def _with_offer(self, decision: Decision, started: float) -> Decision:
        """The decision, followed by the repairs that fit in any room that it frees."""
        bookings = self.ledger.bookings
        frees = any(name in bookings for step in decision.steps for name in step)
        if not (frees and self._offers_room and self._waiting):
            return decision
        sequence = self._sequence()
        for step in decision.steps:
            sequence.take(step, alone=True)
        self._mending(sequence, started).mend([name for name in bookings if name in self._waiting])
        return self._verified(sequence.steps, started, homes=False)

    def _mended(self, piece: Piece, name: str, search: bool) -> Decision:
        """One piece of one service's repair. If a search fails once the outage is over, all go home."""
        started = time.monotonic()
        decision = self._if_safe(piece(name, self._due(started) if search else NO_SEARCH), started)
        if search and decision.refusal and self._repair.is_over():
            self._mending(sequence := self._sequence(), started).reclaim()
            if sequence.steps:
                return self._verified(sequence.steps, started)
        return decision

    def _if_safe(self, steps: Sequence[Step] | Refusal, started: float) -> Decision:
        try:
            if not isinstance(steps, Refusal):
                return self._verified(steps, started)
        except Violation as violation:
            reason = "DELAY_BOUND" if isinstance(violation, TooLate) else "NO_CAPACITY"
            steps = Refusal(reason, str(violation), violation.bottleneck)
        return Decision(refusal=steps, decision_ms=_ms_since(started))

    def _verified(
        self, steps: Sequence[Step], started: float, down: Failure | None = None, homes: bool = True
    ) -> Decision:
        """Without `homes`, the steps are known to take nothing that displaced services need."""
        self._verifier.check(steps, self.ledger.down if down is None else down, self.ledger.dead)
        if homes:
            self._promised.check(steps)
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
