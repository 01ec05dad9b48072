"""The figures of a whole simulation."""

from collections import Counter
from typing import Any

import numpy as np

from optimizer.admission import Admission
from optimizer.admission.two_way import troubles
from optimizer.chains.power import power_w
from optimizer.flows.best_effort import best_effort_rates
from optimizer.ledger import EPSILON
from optimizer.simulation import Outcome


class Summary:
    def __init__(self) -> None:
        self.events = 0
        self._decision_ms: list[float] = []
        self._refusals: Counter[str] = Counter()
        self._migration_cost = 0.0

    def add(self, outcome: Outcome) -> None:
        self.events += 1
        self._migration_cost += outcome.decision.migration_cost
        if outcome.event.add:
            self._decision_ms.append(outcome.decision.decision_ms)
            if refusal := outcome.decision.refusal:
                self._refusals[refusal.reason] += 1

    def figures(self, admission: Admission) -> dict[str, Any]:
        """Counts over all requests, and the state that the last event left."""
        ledger, times = admission.ledger, self._decision_ms or [0.0]
        promised = (booking for booking in ledger.bookings.values() if booking.request.guaranteed)
        load = ledger.load_of(tunnel for booking in promised for tunnel in booking.allocation.tunnels)
        overloaded = (arc for arc, mbps in load.items() if mbps > ledger.capacity_mbps[arc] + 10 * EPSILON)
        plain = ledger.copy()  # under `shortest-path`, flows that asked for a guarantee hold none
        plain.apply(
            {
                name: None
                for name, b in ledger.bookings.items()
                if b.request.guaranteed != b.service.guaranteed
            }
        )
        best_effort_mbps: dict[str, float] = {}  # of a bidirectional flow, what both ways can get
        for name, mbps in best_effort_rates(plain, admission.policy.lends_backup).items():
            shown = ledger.bookings[name].request.public_id
            best_effort_mbps[shown] = min(mbps, best_effort_mbps.get(shown, mbps))
        return {
            "events": self.events,
            "requests": len(self._decision_ms),
            "accepted": len(self._decision_ms) - self._refusals.total(),
            "refused": self._refusals.total(),
            "reasons": dict(self._refusals),
            "migration_cost": self._migration_cost,
            "median_decision_ms": float(np.median(times)),
            "max_decision_ms": max(times),
            "power_w": power_w(ledger),
            "degraded": troubles(ledger.bookings),
            "overloaded": [list(ledger.network.arcs[arc]) for arc in overloaded],
            "best_effort_mbps": best_effort_mbps,
        }

    @staticmethod
    def describe(figures: dict[str, Any]) -> str:
        reasons = ", ".join(f"{count} {reason}" for reason, count in figures["reasons"].items())
        refused = f" (refused: {reasons})" if reasons else ""
        lines = [
            f"Accepted {figures['accepted']} of {figures['requests']} requests{refused}."
            f" The median decision took {figures['median_decision_ms']:.2f} ms."
        ]
        if figures["power_w"]:
            lines.append(f"Chains draw {figures['power_w']:,.0f} W at the end.")
        if rates := figures["best_effort_mbps"]:
            lines.append(f"Best-effort flows can get {sum(rates.values()):,.1f} Mbit/s at the end.")
        if figures["degraded"]:
            lines.append(f"Degraded at the end: {', '.join(figures['degraded'])}.")
        if figures["overloaded"]:
            lines.append(f"Overloaded at the end: {', '.join(map(' > '.join, figures['overloaded']))}.")
        return "\n".join(lines)
