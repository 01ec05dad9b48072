"""Adds up a chaos run's verdicts, in memory that does not grow with its length."""

from collections import Counter
from typing import Any

from emulation.chaos.judge import Harm, Verdict
from emulation.chaos.timeline import Packet

MOST_BREACHES = 200
MOST_RANGES = 20
SAME_BREACH_S = 1.0
"""Packets that break one promise to one service, with less than this between them, are one breach."""


class Tally:
    """Reported times count from `origin`. The first breaches are listed, and all are counted."""

    def __init__(self, origin: float) -> None:
        self.breaches: list[dict[str, Any]] = []
        self.breach_count = 0
        self.sent = self.sent_blocked = 0
        self._origin = origin
        self._packets: Counter[tuple[Harm, Verdict]] = Counter()
        self._open: dict[tuple[str | None, Harm, str], dict[str, Any]] = {}

    def packet(self, service: str, packet: Packet, harm: Harm, verdict: Verdict, detail: str | None) -> None:
        """Enter a packet that was lost, late or let through."""
        self._packets[harm, verdict] += 1
        if verdict.outcome != "breach":
            return
        breach = self.breach(service, packet.sent_at, harm, verdict.why, detail)
        breach["packets"] += 1
        ranges = breach["numbers"]
        if ranges and ranges[-1][1] == packet.number - 1:
            ranges[-1][1] = packet.number
        elif len(ranges) < MOST_RANGES:
            ranges.append([packet.number, packet.number])

    def breach(
        self, service: str | None, at: float, harm: Harm, promise: str, detail: str | None
    ) -> dict[str, Any]:
        """Enter a broken promise, and return its record, which may be one that has begun before."""
        key, at_s = (service, harm, promise), round(at - self._origin, 3)
        breach = self._open.get(key)
        if breach is None or at_s - breach["to_s"] > SAME_BREACH_S:
            breach = {"service": service, "harm": harm, "promise": promise, "detail": detail}
            breach |= {"from_s": at_s, "to_s": at_s, "packets": 0, "numbers": []}
            self._open = {each: old for each, old in self._open.items() if at_s - old["to_s"] < 60}
            self._open[key] = breach
            self.breach_count += 1
            if len(self.breaches) < MOST_BREACHES:
                self.breaches.append(breach)
        breach["to_s"] = at_s
        return breach

    def describe(self) -> dict[str, Any]:
        totals = dict.fromkeys(("breach", "excused", "paused"), 0)
        harmed = []
        for (harm, verdict), packets in self._packets.most_common():
            totals[verdict.outcome] += packets
            harmed.append({"harm": harm, "verdict": verdict.outcome, "why": verdict.why, "packets": packets})
        return {
            "packets": {"sent": self.sent, "sent_blocked": self.sent_blocked, **totals},
            "harmed": harmed,
            "breach_count": self.breach_count,
            "breaches": sorted(self.breaches, key=lambda breach: breach["from_s"]),
        }
