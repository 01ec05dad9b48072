"""The rate and the burst of a tunnel's meter."""

import math
from typing import NamedTuple

from controller.compiler.legs import digest
from optimizer.model import Service
from optimizer.model.service import MIN_BURST_KBIT

FRAME_KBIT = 13
LEAST_BURST_MS = 10
"""A switch fills its buckets in steps and meters packets in batches. With less, it passes under the rate."""
GRAIN_MS = 2


class Allowance(NamedTuple):
    """What a service's next meters lack, for what it has put into the queues through earlier ones.

    `slowed` meters pass half the rate, a frame at a time. `exact` ones get only what is left of the burst,
    even if that is under the least burst. Each allowance has a `serial` of its own, and so meters of its own.
    """

    spent_kbit: float = 0.0
    slowed: bool = False
    exact: bool = False
    serial: int = 0


FULL = Allowance()


class Band(NamedTuple):
    """`identity` stays the same, and so does the meter, for as long as the rate and the burst do."""

    identity: str
    kbps: int
    burst_kbit: int


def least_burst_kbit(mbps: float) -> int:
    return max(MIN_BURST_KBIT, round(mbps * LEAST_BURST_MS))


def grain_kbit(mbps: float) -> int:
    """How far ahead even an evenly paced sender can seem: by a frame, or by a tick of the switch's clock."""
    return max(FRAME_KBIT, round(mbps * GRAIN_MS))


def band_of(service: Service, index: int, mbps: float, burst_ms: float, allowance: Allowance) -> Band:
    """The meter of a service's tunnel number `index`, which carries `mbps`."""
    kbps = max(1, math.ceil(mbps * 1000 - 1e-3))
    burst_kbit = service.burst_kbit(kbps / 1000, burst_ms)
    identity = [service.id, index, kbps, *([burst_kbit] if service.express else [])]
    if allowance != FULL:
        identity.append(allowance)
        left_kbit = round(burst_kbit - allowance.spent_kbit * mbps / service.mbps)
        least_kbit = grain_kbit(mbps) if allowance.exact else least_burst_kbit(mbps)
        burst_kbit = min(burst_kbit, max(left_kbit, least_kbit))
        if allowance.slowed:
            kbps, burst_kbit = math.ceil(kbps / 2), FRAME_KBIT
    return Band(digest(*identity), kbps, burst_kbit)
