"""What "moving little" means: the migration cost of Definition 5.2, and a few ways to break its ties."""

from collections.abc import Sequence

import numpy as np

from optimizer.flows.default.steps import Move
from optimizer.flows.default.tunnels import shares_of
from optimizer.ledger import Ledger, Vector

REPLAN_COST = 0.05
"""For each Mbit/s that changes its route at all, if only its detours."""
NEWCOMER_WEIGHT = 0.01
"""A short path for the newcomer counts for far less than leaving others where they are."""
STEP_OVERHEAD, FLOW_OVERHEAD = 0.1, 0.02
"""One more step, or one more moved flow, is as bad as moving this much more traffic."""


def arc_costs(ledger: Ledger) -> Vector:
    """Migration costs on a scale that suits the solver: a typical link has 1, and none is quite free."""
    positive = ledger.migration_cost[ledger.migration_cost > 0]
    typical = np.median(positive) if positive.size else 1.0
    return np.minimum(ledger.migration_cost / typical, 1e3) + 1e-3


def disturbance(ledger: Ledger, steps: Sequence[Move], newcomer: str) -> float:
    """The cost of steps that end with the newcomer's admission."""
    price, total = arc_costs(ledger).tolist(), 0.0
    now = {
        name: ledger.bookings[name].allocation for step in steps for name in step if name in ledger.bookings
    }
    for step in steps:
        for name, booking in step.items():
            old = ledger.load_of(now[name].tunnels) if name in now else {}
            new = ledger.load_of(booking.allocation.tunnels)
            cost = sum(price[arc] * abs(new.get(arc, 0.0) - old.get(arc, 0.0)) for arc in {**old, **new})
            if name == newcomer and step is steps[-1]:
                total += cost * NEWCOMER_WEIGHT
                continue
            held = dict(shares_of(now[name]))
            rerouted = (
                max(0.0, mbps - held.get(route, 0.0)) for route, mbps in shares_of(booking.allocation)
            )
            total += cost + REPLAN_COST * sum(rerouted)
            now[name] = booking.allocation
    flows = len(now.keys() - {newcomer})
    return total * (1 + STEP_OVERHEAD * max(0, len(steps) - 2) + FLOW_OVERHEAD * max(0, flows - 1))
