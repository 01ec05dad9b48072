"""Holds each probe packet against what its service had been promised when the packet was sent.

Only a fault that the run has made, the sender's own excess or the service's terms excuse a packet. What the
controller says of a service can shorten an excuse, and never makes one. docs/chaos.md lists the rules.
"""

from collections.abc import Iterable, Iterator
from math import inf
from typing import Literal, NamedTuple

from emulation.chaos.pauses import Pauses
from emulation.chaos.timeline import Contract, Fault, Packet, Status, Timeline

FAILOVER_S = 0.25
"""The longest gap of a survivable service, from when a port is down."""
SWITCHOVER_S = 1.0
"""The same, where the controller has to switch over."""
GRACE_S = 5.0
"""How long a running controller has to put rules back, or to say that a service is degraded."""
STALE_S = 0.5
"""How far the controller's answers may be from what the switches do."""
IN_FLIGHT_S = 0.05
"""How much longer a lost packet may have been on its way than the last one that arrived."""
CATCHING_UP = 2.0
"""How many times the length of a pause it may take until its backlog is worked off."""
LEAST_SHARE = 0.15
"""A tunnel with a smaller share of a split flow may get over twice that share of a probe's connections."""

Harm = Literal["lost", "late", "let through", "degraded", "missing", "request", "controller"]


class Verdict(NamedTuple):
    """`why` is the broken promise, or else the cause. `paused` packets are put down to the machine."""

    outcome: Literal["breach", "excused", "paused"]
    why: str


UNTOUCHED = Verdict("breach", "a guaranteed service loses nothing while no fault touches it")
SURVIVES = Verdict("breach", "a survivable service loses only a short gap at one covered failure")
RULES_RETURN = Verdict("breach", f"deleted rules are back within {GRACE_S:g} s")
DELIVERS = Verdict("breach", "a service that is said to work delivers, once the grace time is over")
IN_TIME = Verdict("breach", "a packet of a bounded flow arrives within its bound")
FAILS_CLOSED = Verdict("breach", "a packet that a chain's firewall blocks reaches no host")
RECOVERS = Verdict("breach", "once all is mended and settled, every service has what it was promised")
STAYS = Verdict("breach", "an admitted service stays until it is removed")
PAUSED = Verdict("paused", "the machine paused")
_MILDEST_FIRST = {"excused": 0, "paused": 1, "breach": 2}
_CAUSES = {"link": "link down", "switch": "switch down", "server": "server down"}


class Judge:
    """Ask about a packet only once the timeline and the pauses reach a second or so beyond it."""

    def __init__(self, timeline: Timeline, pauses: Pauses) -> None:
        self._timeline, self._pauses = timeline, pauses
        self._delays_s: dict[str, float] = {}

    def packets(
        self, contract: Contract, packets: Iterable[Packet]
    ) -> Iterator[tuple[Packet, Harm, Verdict]]:
        """The lost and the late ones among a service's next packets, which must come in order."""
        bound_s = inf if contract.max_delay_ms is None else contract.max_delay_ms / 1000
        for packet in packets:
            sent_at = packet.sent_at
            if packet.arrived_at is None:
                due_at = self._pauses.extend(sent_at, self._delays_s.get(contract.id, 0.0) + IN_FLIGHT_S)
                yield packet, "lost", self._lost(contract, sent_at, due_at)
                continue
            self._delays_s[contract.id] = delay_s = packet.arrived_at - sent_at
            if delay_s > bound_s:
                yield packet, "late", self._late(contract, sent_at, packet.arrived_at, delay_s - bound_s)

    def blocked(
        self, contract: Contract, packets: Iterable[Packet]
    ) -> Iterator[tuple[Packet, Harm, Verdict]]:
        """Those that arrived anywhere, among packets that the chain's firewall blocks."""
        for packet in packets:
            if packet.arrived_at is None:
                continue
            verdict = FAILS_CLOSED
            if packet.sent_at < contract.life.start or packet.arrived_at > contract.life.end:
                verdict = Verdict("excused", "no service")
            yield packet, "let through", verdict

    def status(self, contract: Contract) -> tuple[Harm, Verdict] | None:
        """The breach, if any, in what the controller has said last of a service."""
        span, status = contract.statuses[-1]
        if status.state == "missing":
            return "missing", STAYS
        since = span.end - GRACE_S
        if status.state == "active" or span.start > since:
            return None
        standing = any(fault.start <= span.end and since <= fault.end for fault in self._timeline.faults)
        settled = [poll.settled for poll in self._timeline.polls if since <= poll.at <= span.end]
        mostly_settled = settled[-1:] == [True] and 2 * sum(settled) > len(settled)  # it may retry in vain
        return ("degraded", RECOVERS) if mostly_settled and not standing else None

    def forget(self, contract: Contract) -> None:
        self._delays_s.pop(contract.id, None)

    def _lost(self, contract: Contract, sent_at: float, due_at: float) -> Verdict:
        if any(span.overlaps(sent_at, due_at) for span in contract.overloads):
            return Verdict("excused", "sent above its rate")
        verdict = self._verdict(contract, sent_at, due_at)
        if verdict.outcome != "breach":
            return verdict
        if any(status.least_share < LEAST_SHARE for status in contract.seen(sent_at, due_at)):
            return Verdict("excused", "uneven split")
        # After a pause the backlog comes at once, and what exceeds the meter's burst or a queue is dropped.
        backlog_s = self._pauses.within(sent_at - contract.burst_s, due_at)
        if last := self._pauses.last_before(sent_at, contract.burst_s / 2):
            backlog_s = max(backlog_s, last.end - last.start - (sent_at - last.end) / CATCHING_UP)
        return PAUSED if backlog_s >= contract.burst_s / 2 else verdict

    def _late(self, contract: Contract, sent_at: float, arrived_at: float, excess_s: float) -> Verdict:
        verdict = self._verdict(contract, sent_at, arrived_at)
        if verdict.outcome != "breach":
            return verdict
        queued_since = sent_at - (arrived_at - sent_at)  # it may have waited behind a pause's backlog
        return PAUSED if self._pauses.within(queued_since, arrived_at) >= excess_s else IN_TIME

    def _verdict(self, contract: Contract, sent_at: float, due_at: float) -> Verdict:
        """What excuses harm to a packet that was on its way between two times, or else the promise."""
        if contract.guarantee == "best-effort":
            return Verdict("excused", "best-effort")
        if sent_at < contract.life.start or due_at > contract.life.end:
            return Verdict("excused", "no service")
        faults = self._faults(sent_at, due_at, "link", "switch", "server", "rules")
        verdicts = [
            self._under(fault, contract, sent_at, due_at)
            if self._touches(fault, contract, due_at)
            else self._beside(fault, contract, sent_at, due_at)
            for fault in reversed(faults)  # of equal verdicts, that of the latest fault counts
        ]
        if contract.guarantee == "basic" and self._updating(sent_at - STALE_S, due_at + STALE_S):
            verdicts.append(Verdict("excused", "basic, during an update"))
        return min([*verdicts, UNTOUCHED], key=lambda each: (_MILDEST_FIRST[each.outcome], each == UNTOUCHED))

    def _under(self, fault: Fault, contract: Contract, sent_at: float, due_at: float) -> Verdict:
        """The verdict on a packet of a service that this fault touches."""
        if fault.kind == "rules":
            in_time = sent_at <= self._deadline(fault.struck_at)
            return Verdict("excused", "rules deleted") if in_time else RULES_RETURN
        if self._protects(contract, fault, due_at):
            gap_s = FAILOVER_S if contract.switches_fail_over else SWITCHOVER_S
            if sent_at <= fault.struck_at + gap_s:
                return Verdict("excused", "failover gap")
            return PAUSED if sent_at <= self._pauses.extend(fault.struck_at, gap_s) else SURVIVES
        rebooting = fault.kind == "switch" and fault.end <= due_at and sent_at <= self._deadline(fault.end)
        said = contract.seen(sent_at - STALE_S, due_at + STALE_S)
        if sent_at <= self._noticed(fault) or rebooting or not all(each.claims_delivery for each in said):
            return Verdict("excused", _CAUSES[fault.kind])
        return DELIVERS

    def _beside(self, fault: Fault, contract: Contract, sent_at: float, due_at: float) -> Verdict:
        """The verdict on a packet of a service that this fault does not touch.

        No capacity is reserved for the detours that others take at a failure beyond the guarantees.
        """
        if fault.links and not self._is_planned_for(fault, due_at) and sent_at <= self._noticed(fault):
            own = {link for status in contract.seen(sent_at, due_at) for link in status.links}
            for other in self._timeline.contracts.values():
                for status in other.seen(fault.start - STALE_S, due_at):
                    if status.links & fault.links and status.backup_links & own:
                        return Verdict("excused", "others' detours at an uncovered failure")
        return UNTOUCHED

    def _touches(self, fault: Fault, contract: Contract, until: float) -> bool:
        """Whether the fault has met the service's path, or a backup that another fault has put to use."""
        outage = [each for each in self._faults(fault.start, until, "link", "switch") if each is not fault]
        others = {link for each in outage for link in each.links}

        def meets(status: Status) -> bool:
            if fault.kind == "server":
                return fault.node in status.servers
            links = status.links | status.backup_links if status.links & others else status.links
            if fault.kind == "rules":
                return fault.node in (contract.src, contract.dst) or any(fault.node in link for link in links)
            return bool(links & fault.links)

        return any(map(meets, contract.seen(fault.start - STALE_S, until + STALE_S)))

    def _protects(self, contract: Contract, fault: Fault, until: float) -> bool:
        """Whether the service was promised to outlive this fault."""
        if contract.guarantee != "survivable" or fault.kind == "server" or contract.life.start > fault.start:
            return False
        if fault.kind == "switch":
            covered = contract.protect == "switches" and fault.node not in (contract.src, contract.dst)
        else:
            covered = (fault.group or fault.links) in self._timeline.failures
        others = self._others(fault, until)
        began = min(each.start for each in self._faults(fault.start, until, fault.kind) if each not in others)
        if not covered or fault.mid_update or any(each.start >= began for each in others):
            return False
        if not contract.switches_fail_over and self._faults(fault.start, until, "controller"):
            return False
        if not others:
            return True
        # Amid other faults, it is protected if the controller has dealt with them and says so.
        dealt_with = all(each.kind == "link" and self._noticed(each) < began for each in others)
        return dealt_with and all(
            each.state == "active" for each in contract.seen(began - STALE_S, began - STALE_S)
        )

    def _is_planned_for(self, fault: Fault, until: float) -> bool:
        """Whether this is the one failure for which backups have capacity."""
        alone = not any(each.links for each in self._others(fault, until))
        return alone and not fault.mid_update and (fault.group or fault.links) in self._timeline.failures

    def _others(self, fault: Fault, until: float) -> list[Fault]:
        """The faults in the network since this one began, but for the rest of its shared-risk group."""
        faults = self._faults(fault.start, until, "link", "switch", "server", "rules")
        return [
            each for each in faults if each is not fault and not (each.group and each.group == fault.group)
        ]

    def _faults(self, start: float, end: float, *kinds: str) -> list[Fault]:
        """The faults of these kinds from which the network had not recovered, at some time between two."""
        faults = self._timeline.faults
        return [
            each for each in faults if each.kind in kinds and each.start <= end and start <= each.recovered_at
        ]

    def _noticed(self, fault: Fault) -> float:
        """When the grace time ends. After a cut, that is as soon as the controller says it has settled."""
        deadline = self._deadline(fault.struck_at)
        if fault.kind == "link":
            earliest = self._pauses.extend(fault.struck_at, STALE_S)
            for poll in self._timeline.polls:
                if poll.settled and poll.at >= earliest:
                    return min(deadline, self._pauses.extend(poll.at, STALE_S))
        return deadline

    def _deadline(self, start: float) -> float:
        """When the controller has run for the grace time since `start`. A restart begins that time anew."""
        deadline = self._pauses.extend(start, GRACE_S)
        for fault in self._timeline.faults:
            if fault.kind == "controller" and fault.start <= deadline and start <= fault.end:
                deadline = self._pauses.extend(fault.end, GRACE_S)
        return deadline

    def _updating(self, start: float, end: float) -> bool:
        asked = any(span.overlaps(start, end) for span in self._timeline.requests)
        return asked or any(not poll.settled for poll in self._timeline.polls if start <= poll.at <= end)
