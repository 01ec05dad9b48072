"""A policy of your own: each flow takes the path whose links it fills least.

Try it with `steadyflow simulate SCENARIO --policy examples/least_loaded.py`.
"""

import math

from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Refusal, Service, Tunnel
from optimizer.paths import cheapest_path
from optimizer.policy import Moves, Policy


class LeastLoaded(Policy):
    def admit(self, ledger: Ledger, service: Service, deadline: float) -> Moves | Refusal:
        if service.guarantee == "survivable":
            return Refusal("UNSUPPORTED", "this policy plans no backups")

        # On a resize or a repair, the flow may use its own reservation again.
        free_mbps = ledger.without(service.id).free_mbps().tolist()
        cost = [1 / free if free >= service.mbps - EPSILON else math.inf for free in free_mbps]

        path = cheapest_path(ledger.network, service.src, service.dst, cost)
        if path is None:
            return Refusal("NO_CAPACITY", f"no path has {service.mbps:g} Mbit/s free")

        # One step, which places the newcomer. Steps before it could move other flows out of its way.
        return [{service.id: Allocation((Tunnel(path, service.mbps),))}]
