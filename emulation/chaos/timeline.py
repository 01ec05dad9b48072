"""What happened in a chaos run, and when: services, faults, and what the controller said.

Times are seconds on one clock. An end that has not come yet is infinite.
"""

from dataclasses import dataclass, field
from math import inf
from typing import Literal, NamedTuple

from optimizer.model import LinkKey

FaultKind = Literal["link", "switch", "server", "rules", "controller"]


class Packet(NamedTuple):
    """A probe packet. `arrived_at` is None if it never did, and `host` says where it arrived."""

    number: int
    sent_at: float
    arrived_at: float | None = None
    host: str | None = None


@dataclass
class Span:
    start: float
    end: float = inf

    def overlaps(self, start: float, end: float) -> bool:
        return self.start <= end and start <= self.end


@dataclass(frozen=True)
class Status:
    """What the controller says of a service. `links` and `servers` are those of its working tunnels."""

    state: str = "active"
    degraded: str | None = None
    links: frozenset[LinkKey] = frozenset()
    backup_links: frozenset[LinkKey] = frozenset()
    servers: frozenset[str] = frozenset()
    least_share: float = 1.0
    """The smallest tunnel's share of the rate."""

    @property
    def claims_delivery(self) -> bool:
        """Whether the controller says that packets get through. The want of a backup does not stop them."""
        return self.state == "active" or bool(self.links and "backup" in (self.degraded or ""))


@dataclass
class Contract:
    """An admitted service: what it was promised, from its 201 to the request for its removal."""

    id: str
    src: str
    dst: str
    guarantee: str
    life: Span
    protect: str = "links"
    max_delay_ms: float | None = None
    burst_s: float = 0.25
    """For how long a sender at its rate may be held up before the backlog exceeds its meter's burst."""
    switches_fail_over: bool = True
    """False where the controller has to switch over to the backups."""
    overloads: list[Span] = field(default_factory=list)
    statuses: list[tuple[Span, Status]] = field(default_factory=list)
    """Each with the first and the last time at which it was seen."""

    def note(self, at: float, status: Status) -> None:
        if self.statuses and self.statuses[-1][1] == status:
            self.statuses[-1][0].end = at
        else:
            self.statuses.append((Span(at, at), status))

    def seen(self, start: float, end: float) -> list[Status]:
        """Every status that may have held at some time from `start` to `end`."""
        spans = [Span(-inf, -inf), *(span for span, _ in self.statuses), Span(inf)]
        return [
            status
            for before, (_, status), after in zip(spans, self.statuses, spans[2:], strict=False)
            if before.end < end and start < after.start
        ]


@dataclass
class Fault:
    """Something broken on purpose. It was made between `start` and `struck_at`, and mended at `end`.

    `recovered_at` is when, after that, the controller had all links in use again and nothing left to do. The
    links of a shared-risk group are faults of their own that name the same `group`. A dead controller counts
    as mended once it is back and has read its switches.
    """

    kind: FaultKind
    start: float
    struck_at: float = inf
    end: float = inf
    recovered_at: float = inf
    node: str | None = None
    links: frozenset[LinkKey] = frozenset()
    group: frozenset[LinkKey] | None = None
    mid_update: bool = False


class Poll(NamedTuple):
    """An answer of the controller. When `settled`, it knows which links are up, and has nothing to do."""

    at: float
    settled: bool


@dataclass
class Timeline:
    """`failures` are the links and the groups that survivable services must outlive."""

    failures: frozenset[frozenset[LinkKey]]
    contracts: dict[str, Contract] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    requests: list[Span] = field(default_factory=list)
    polls: list[Poll] = field(default_factory=list)

    def forget(self, before: float) -> None:
        """Drop what has no bearing on packets sent from `before` on."""
        self.faults = [fault for fault in self.faults if fault.recovered_at >= before]
        before = min([before, *(fault.start for fault in self.faults)]) - 5
        self.requests = [span for span in self.requests if span.end >= before]
        self.polls = [poll for poll in self.polls if poll.at >= before]
        for contract in self.contracts.values():
            contract.overloads = [span for span in contract.overloads if span.end >= before]
            while len(contract.statuses) > 1 and contract.statuses[1][0].start < before:
                del contract.statuses[0]
