"""Building a sequence of safe steps for many services at once."""

from collections.abc import Mapping, Sequence

import numpy as np

from optimizer.admission.promised import Promised
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Booking, Step
from optimizer.verify import Verifier, Violation


class StepSequence:
    """Steps so far, and copies of the ledger and the verifier that have taken them.

    `taken` counts the steps as they were given, before any were joined.
    """

    def __init__(self, ledger: Ledger, verifier: Verifier, promised: Promised) -> None:
        self.ledger = ledger.copy()
        self._verifier = verifier.copy()
        self.promised = promised.copy(following=(self.ledger, self._verifier))
        self.taken = 0
        self._steps: list[dict[str, Booking | None]] = []
        self._peak_mbps: Vector | None = None

    @property
    def steps(self) -> list[Step]:
        return list(self._steps)

    def branch(self) -> "StepSequence":
        """An empty sequence that starts where this one ends."""
        return StepSequence(self.ledger, self._verifier, self.promised)

    def allows(self, steps: Sequence[Step]) -> bool:
        """Whether these steps would keep every guarantee."""
        return self._passes(self._verifier, steps)

    def attempt(self, steps: Sequence[Step]) -> bool:
        """Take all these steps if they keep every guarantee, and otherwise none."""
        if not self.allows(steps):
            return False
        for step in steps:
            self.take(step)
        return True

    def take_what_fits(self, changes: Mapping[str, Booking | None]) -> dict[str, Booking | None]:
        """Make as many of these changes as can be ordered safely, and return the others.

        All at once is tried first: it is the shortest way, and their present backups may block each other.
        """
        left = dict(changes)
        while left and not self.attempt([left]):
            batch = self._independent(left)
            if not batch or not self.attempt([batch]):
                return left
            left = {name: booking for name, booking in left.items() if name not in batch}
        return {}

    def _independent(self, changes: Step) -> Step:
        """Changes that fit together, as each is checked with those before it in both their states."""
        crowded, batch = self._verifier.copy(), {}
        for name, booking in changes.items():
            if self._passes(crowded, [{name: booking}]):
                batch[name] = booking
                crowded.record({f"\n{name}": booking})  # no real id has a line break
        return batch

    def _passes(self, verifier: Verifier, steps: Sequence[Step]) -> bool:
        try:
            verifier.check(steps, self.ledger.down, self.ledger.dead)
        except Violation:
            return False
        return True

    def take(self, step: Step, alone: bool = False) -> None:
        """Add a step, joined to the one before if the two together are still free of congestion."""
        ledger = self.ledger
        growth = np.zeros_like(ledger.working_mbps)
        for name, booking in step.items():
            if booking and booking.service.guaranteed:
                held = ledger.usage[name].working if name in ledger.usage else {}
                for arc, mbps in ledger.load_of(booking.allocation.tunnels).items():
                    growth[arc] += max(0.0, mbps - held.get(arc, 0.0))
        only_flows = not alone and all(
            booking and booking.service.kind == "flow" for booking in step.values()
        )
        if (
            only_flows
            and self._peak_mbps is not None
            and self._steps[-1].keys().isdisjoint(step)
            and np.all(self._peak_mbps + growth <= ledger.capacity_mbps + EPSILON)
        ):
            self._steps[-1].update(step)
            self._peak_mbps = self._peak_mbps + growth
        else:
            self._steps.append(dict(step))
            self._peak_mbps = ledger.working_mbps + growth if only_flows else None
        self.taken += 1
        self.promised.record(step)
        ledger.apply(step)
        self._verifier.record(step)
