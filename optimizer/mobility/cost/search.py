"""The default method for least cost.

Slots depend on each other only through where the VMs stand. So each slot keeps its best routes for many
placements, and a shortest path through the slots, with migrations as its steps, picks one of each. Effort
goes to the placements on or near that path: their routes are torn up and laid again, and their neighbours
are tried.
"""

import math
import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import permutations

from optimizer.mobility.cost.layout import Layout
from optimizer.mobility.cost.prices import fits, migration_cost, routing_cost, vm_cost, vms_for
from optimizer.mobility.instance import Instance, Placement, Request, Route, Schedule, SlotPlan
from optimizer.planning import Budget

ROUNDS = 6
_FIRST_TRIES, _MORE_TRIES = 8, 40
_PROMISING = 4
_NEW_PLACEMENTS = 14
_POOL_SIZE = 60
_HOPE = 0.06
"""The share of its cost that a placement may still shed after its first tries."""


class Search:
    """With `static`, migrations cost nothing: each slot is planned on its own."""

    def __init__(self, instance: Instance, budget: Budget, seed: int, static: bool = False) -> None:
        self._instance, self._budget, self._draw = instance, budget, random.Random(seed)
        self._pools: dict[int, dict[Placement, tuple[float, SlotPlan]]] = {
            slot: {} for slot in instance.slots
        }
        self._polished: Counter[tuple[int, Placement]] = Counter()
        self._tried: set[tuple[int, Placement]] = set()
        self._step = cache(lambda old, new: 0.0 if static else migration_cost(instance, old, new))
        prices = Layout(instance, instance.slots[0]).list_prices
        self._blurred = [
            [price * self._draw.uniform(1 - blur, 1 + blur) for price in prices] for blur in [0.01, 0.3] * 32
        ]

    def run(self, starts: Iterable[Schedule], rounds: int = ROUNDS) -> Schedule:
        """A schedule that costs no more than any of the `starts`."""
        for schedule in starts:
            for slot, plan in schedule.items():
                self._keep(slot, plan)
        for _ in range(rounds):
            ranked, total = self._rank()
            self._budget.progress(f"best {total:.6g}")
            for slot in self._instance.slots:
                self._explore(slot, ranked)
            for slot, placements in self._rank()[0].items():
                for vms in self._promising(slot, placements):
                    self._improve(slot, vms, self._pools[slot][vms][1], _MORE_TRIES)
            if self._budget.spent:
                break
        return self._best()

    def _promising(self, slot: int, ranked: list[Placement]) -> list[Placement]:
        """The best for the whole schedule, and the best of those whose routes have had little care."""
        pool = self._pools[slot]
        hopeful = sorted(
            ranked[2:], key=lambda vms: pool[vms][0] * (1 - _HOPE / (1 + self._polished[slot, vms]))
        )
        chosen = ranked[:2] + hopeful[: _PROMISING - 2]
        self._polished.update((slot, vms) for vms in chosen)
        return chosen

    def _keep(self, slot: int, plan: SlotPlan) -> None:
        cost = routing_cost(self._instance, plan) + vm_cost(self._instance, plan.vms)
        if cost <= self._pools[slot].get(plan.vms, (math.inf,))[0]:
            self._pools[slot][plan.vms] = cost, plan

    def _ahead(self) -> dict[int, dict[Placement, float]]:
        """For each slot and placement, the least cost of that slot and of all later ones."""
        ahead: dict[int, dict[Placement, float]] = {}
        for slot in reversed(self._instance.slots):
            later = ahead.get(slot + 1, {}).items()
            ahead[slot] = {
                vms: cost + min((self._step(vms, new) + rest for new, rest in later), default=0.0)
                for vms, (cost, _) in self._pools[slot].items()
            }
        return ahead

    def _rank(self) -> tuple[dict[int, list[Placement]], float]:
        """Each slot's placements, by the cost of the best whole schedule that has them. The worst go."""
        ahead, ranked, best = self._ahead(), {}, self._best()
        spent = {self._instance.before.vms if self._instance.before else None: 0.0}
        for slot, pool in self._pools.items():
            arriving = {vms: min(cost + self._step(old, vms) for old, cost in spent.items()) for vms in pool}
            order = sorted((vms != best[slot].vms, arriving[vms] + ahead[slot][vms], vms) for vms in pool)
            ranked[slot] = [vms for *_, vms in order[:_POOL_SIZE]]
            self._pools[slot] = {vms: pool[vms] for vms in ranked[slot]}
            spent = {vms: arriving[vms] + pool[vms][0] for vms in ranked[slot]}
        return ranked, min(spent.values())

    def _best(self) -> Schedule:
        ahead, schedule = self._ahead(), {}
        vms = self._instance.before.vms if self._instance.before else None
        for slot, pool in self._pools.items():
            _, vms = min((self._step(vms, new) + rest, new) for new, rest in ahead[slot].items())
            schedule[slot] = pool[vms][1]
        return schedule

    def _explore(self, slot: int, ranked: dict[int, list[Placement]]) -> None:
        """Try what does well in the slots nearby, and then small changes to what does well here."""
        best = ranked[slot][0]
        nearby = [ranked[other][0] for other in (slot - 1, slot + 1) if other in ranked]
        wanted = [*nearby, *(tuple(map(max, best, vms)) for vms in nearby)]  # an idle VM can save a migration
        wanted += [ranked[other][0] for other in range(slot - 4, slot + 5) if other in ranked]
        for vms in ranked[slot][:_PROMISING]:
            changed = list(self._neighbours(vms))
            self._draw.shuffle(changed)
            wanted += changed
        fresh = (vms for vms in dict.fromkeys(wanted) if (slot, vms) not in self._tried)
        for vms in [vms for vms in fresh if self._suffices(slot, vms)][:_NEW_PLACEMENTS]:
            self._tried.add((slot, vms))
            self._improve(slot, vms, None, _FIRST_TRIES)

    def _neighbours(self, vms: Placement) -> Iterator[Placement]:
        step = len(self._instance.services)

        def changed(*changes: tuple[int, int]) -> Placement:
            return tuple(count + dict(changes).get(pool, 0) for pool, count in enumerate(vms))

        for pool in range(len(vms)):
            yield changed((pool, 1))
            yield changed((pool, -1))
        for start in range(0, len(vms), step):
            yield changed(*((pool, 1) for pool in range(start, start + step) if not vms[pool]))
            yield changed(*((pool, -1) for pool in range(start, start + step) if vms[pool]))
        for old, new in permutations(range(0, len(vms), step), 2):
            moves = [((old + k, -1), (new + k, 1)) for k in range(step) if vms[old + k]]
            yield from (changed(*move) for move in moves)
            yield changed(*(change for move in moves for change in move))

    def _suffices(self, slot: int, vms: Placement) -> bool:
        users, services = len(self._instance.accesses[slot]), self._instance.services
        needed = (vms_for(users * service.mbps, service.vm_mbps) for service in services)
        enough = all(sum(vms[k :: len(services)]) >= count for k, count in enumerate(needed))
        return enough and min(vms) >= 0 and fits(self._instance, vms)

    def _improve(self, slot: int, paid: Placement, start: SlotPlan | None, tries: int) -> None:
        if self._budget.spent:
            return
        layout = Layout(self._instance, slot, start.routes if start else {}, paid)
        if not start and not self._insert(layout, self._instance.requests(slot)):
            return
        for _ in range(min(tries, 2 * len(layout.routes))):
            if self._budget.spent:
                break
            before = layout.cost
            removed = {request: layout.remove(request) for request in self._to_tear_up(layout)}
            if not self._insert(layout, list(removed), before + 1e-6):
                _restore(layout, removed)
        plan = layout.plan()
        self._keep(slot, plan)
        self._keep(slot, SlotPlan(plan.routes, tuple(map(max, plan.vms, paid))))

    def _to_tear_up(self, layout: Layout) -> list[Request]:
        """A few users, and all requests that cross one or two of the arcs in use."""
        used = [arc for arc, count in enumerate(layout.crossing) if count]
        arcs = set(self._draw.choices(used, k=self._draw.randint(1, 3))) if used else set()
        users = self._draw.choices(list(self._instance.accesses[layout.slot]), k=self._draw.randint(1, 3))
        return [
            key for key, route in layout.routes.items() if key[0] in users or not arcs.isdisjoint(route.arcs)
        ]

    def _insert(self, layout: Layout, requests: Sequence[Request], limit: float = math.inf) -> bool:
        """Add them user by user, in a random order. False once one fails, or the cost passes `limit`."""
        turn = {user: self._draw.random() for user, _ in requests}
        prices, sign = self._draw.choice(self._blurred), self._draw.choice((1, -1))
        for request in sorted(requests, key=lambda request: (turn[request[0]], sign * request[1])):
            if not (route := layout.free_ride(request)):
                if not (found := layout.cheapest(request, layout.vm_prices(request[1]), prices)):
                    return False
                route = found[1]
            layout.add(request, route)
            if layout.cost > limit:
                return False
        return True


def _restore(layout: Layout, routes: dict[Request, Route]) -> None:
    for request in routes:
        if request in layout.routes:
            layout.remove(request)
    for request, route in routes.items():
        layout.add(request, route)
