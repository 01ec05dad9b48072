"""The verifier's error, and its unit of account."""

from optimizer.errors import SteadyflowError

UNITS_PER_MBPS = 10**12
"""Sums are kept as integers, so that they cannot drift over millions of steps."""
TOLERANCE = 10**6
"""One bit per second."""


class Violation(SteadyflowError):
    """An allocation or a step breaks a guarantee."""


def units(mbps: float) -> int:
    return round(mbps * UNITS_PER_MBPS)
