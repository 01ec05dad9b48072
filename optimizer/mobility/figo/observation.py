"""What Figo sees of a user in one slot (section 5.7.1)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from optimizer.mobility.instance import Instance
from optimizer.mobility.problem import Point

SCALE_MS = 10.0
"""Delays and rewards are divided by this."""
LIMIT = 10.0
_CELLS = 100


class Observer:
    """Position and destination on a 100 by 100 grid over the network, the slots that are left, the least
    routing delay and, for each data centre, whether the user is there and how much longer its route is."""

    def __init__(self, instance: Instance) -> None:
        places = [(n.lon, n.lat) for n in instance.network.nodes if n.lon is not None and n.lat is not None]
        low, high = np.min(places, axis=0), np.max(places, axis=0)
        self._centre, self._reach = (low + high) / 2, 0.6 * (high - low) + 1
        self.size = 6 + 2 * len(instance.sites)

    def see(
        self, ahead: Sequence[Point], home: int | None, routing_ms: Sequence[float]
    ) -> NDArray[np.float32]:
        """`ahead` has the user's positions from this slot on."""
        offsets = (np.array([ahead[0], ahead[-1]]) - self._centre + 180) % 360 - 180
        cells = np.round((offsets / self._reach).clip(-1, 1) * _CELLS / 2) * 2 / _CELLS
        least_ms = min(routing_ms)
        seen = [*cells.ravel(), len(ahead) / 8, least_ms / (5 * SCALE_MS)]
        seen += [(ms - least_ms) / SCALE_MS for ms in routing_ms] + [
            j == home for j in range(len(routing_ms))
        ]
        return np.array(seen, dtype=np.float32).clip(-LIMIT, LIMIT)
