"""The room that a ledger has left, worked out once for the many searches that ask."""

from collections.abc import Mapping

from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Failure


class Room:
    """The ledger must not change while this is in use."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.free_mbps = ledger.free_mbps()
        self._during: dict[Failure, Vector] = {}
        self._overbooked = ledger.working_mbps + ledger.backup_mbps > ledger.capacity_mbps + EPSILON

    def during(self, failure: Failure) -> Vector:
        """Room for detours. An arc that a forced switch-over left overbooked under any failure has none."""
        if failure not in self._during:
            self._during[failure] = self.ledger.free_mbps_during(failure)
            self._during[failure][self._overbooked] = 0.0
        return self._during[failure]

    def times(self, working: Mapping[int, float], extra: Mapping[Failure, Mapping[int, float]]) -> float:
        """How many times a load fits."""
        limits = [self.free_mbps[arc] / load for arc, load in working.items()]
        for failure, more in extra.items():
            room_mbps = self.during(failure)
            limits += [room_mbps[arc] / (load + working.get(arc, 0.0)) for arc, load in more.items()]
        return float(min(limits))

    def holds(
        self, working: Mapping[int, float], extra: Mapping[Failure, Mapping[int, float]], scale: float = 1.0
    ) -> bool:
        """Whether a load, multiplied by `scale`, fits."""
        if any(load * scale > self.free_mbps[arc] + EPSILON for arc, load in working.items()):
            return False
        for failure, more in extra.items():
            room_mbps = self.during(failure)
            for arc, load in more.items():
                if (load + working.get(arc, 0.0)) * scale > room_mbps[arc] + EPSILON:
                    return False
        return True
