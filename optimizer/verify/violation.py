"""The verifier's error, and its unit of account."""

from optimizer.errors import SteadyflowError

UNITS_PER_MBPS = 10**12
"""Sums are kept as integers, so that they cannot drift over millions of steps."""
TOLERANCE = 10**6
"""One bit per second."""


class Violation(SteadyflowError):
    """An allocation or a step breaks a guarantee. `bottleneck` holds the overloaded arc, if there is one."""

    def __init__(self, message: str, bottleneck: tuple[tuple[str, str], ...] = ()) -> None:
        super().__init__(message)
        self.bottleneck = bottleneck


class SwitchOverload(Violation):
    """The backups that one switch's failure sets off do not fit beside a service that must outlive it."""


class TooLate(Violation):
    """A flow's packets could take longer than its `max_delay_ms`."""


def units(mbps: float) -> int:
    return round(mbps * UNITS_PER_MBPS)
