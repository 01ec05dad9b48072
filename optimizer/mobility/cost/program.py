"""The exact program for least cost: MA-JSPARM (4.20 to 4.32), and for one slot S-JSPARM (4.16).

A request has one flow, not one for each data centre, and each flow is tied to each lease on its own, in
place of the paper's big constant. Both leave the optimum as it is, and make the relaxation far tighter.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from optimizer.lp import Program
from optimizer.mobility.cost.prices import moved_vms, vms_for
from optimizer.mobility.instance import Instance, Outcome, Placement, Route, Schedule, SlotPlan
from optimizer.planning import Budget, Infeasible

Columns = NDArray[np.int64]


def solve(
    instance: Instance,
    budget: Budget,
    slots: Sequence[int],
    before: Placement | None,
    start: Schedule | None,
    so_far: Callable[[Outcome], None] | None = None,
) -> Outcome:
    """The best schedule for these slots that there was time for, which is empty if there is none."""
    program, known = Program(mip_rel_gap=1e-6), start or {}
    parts = {slot: _Slot(program, instance, slot) for slot in slots}
    values: dict[int, float] = {}
    for slot, part in parts.items():
        values |= part.values_of(known[slot]) if start else {}
        if slot - 1 in parts:
            moves = _Moves(program, instance, parts[slot - 1].vms, parts[slot - 1].fewest, part)
            values |= moves.values_of(known[slot - 1].vms, known[slot].vms) if start else {}
        elif before:
            counts = np.reshape(before, part.vms.shape)
            fixed = program.add_columns(0 * counts, counts, counts)
            moves = _Moves(program, instance, fixed, counts.sum(axis=0).tolist(), part)
            values |= moves.values_of(before, known[slot].vms) if start else {}
    solution = program.solve(
        budget=budget,
        start=dict.fromkeys(range(program.columns), 0.0) | values if start else None,
        on_bound=(lambda bound: so_far(Outcome({}, bound))) if so_far else None,
    )
    if solution.status == "infeasible":
        raise Infeasible("the links and the data centres' cores cannot serve all users within their bounds")
    schedule = {slot: part.plan(solution.values) for slot, part in parts.items() if solution.found}
    return Outcome(schedule, solution.bound if math.isfinite(solution.bound) else None)


class _Slot:
    def __init__(self, program: Program, instance: Instance, slot: int) -> None:
        self._instance, self._slot, self._requests = instance, slot, instance.requests(slot)
        services, users = instance.services, len(instance.accesses[slot])
        self._per_link = instance.problem.pricing == "per-link"
        self._mbps = np.array([services[service].mbps for _, service in self._requests])
        self.fewest = [vms_for(users * service.mbps, service.vm_mbps) for service in services]
        self._add_vms(program)
        self._add_flows(program)

    def _add_vms(self, program: Program) -> None:
        instance, services = self._instance, self._instance.services
        self.vms = program.add_columns([[s.vm_cost for s in services]] * len(instance.sites), integer=True)
        self._served = program.add_columns(np.zeros((len(self._requests), len(instance.sites))), 0, 1, True)
        for k, service in enumerate(services):
            program.add_row(dict.fromkeys(self.vms[:, k], 1), lower=self.fewest[k])
            for j in range(len(instance.sites)):
                own = self._served[k :: len(services), j]
                for column in own:  # a request needs a VM (4.6)
                    program.add_row({column: 1, self.vms[j, k]: -1}, upper=0)
                # the VMs of one service carry its traffic (4.8)
                program.add_row(
                    {**dict.fromkeys(own, service.mbps), self.vms[j, k]: -service.vm_mbps}, upper=0
                )
        for j, datacenter in enumerate(instance.problem.datacenters):
            if datacenter.cores is not None:  # the data centre's cores (4.7)
                cores = {self.vms[j, k]: service.vm_cores for k, service in enumerate(services)}
                program.add_row(cores, upper=datacenter.cores)

    def _add_flows(self, program: Program) -> None:
        """Where no link can fill up, a flow may divide: its quickest branch is as good as the whole."""
        instance, link_cost = self._instance, self._instance.problem.link_cost
        capacities, nodes = np.array(instance.capacities_mbps), len(instance.leaving)
        narrow = np.flatnonzero(capacities < self._mbps.sum())
        prices = np.outer(self._mbps, (0 if self._per_link else link_cost) / capacities)
        self._flows = program.add_columns(prices, 0, 1, integer=len(narrow) > 0 or not self._per_link)
        self._leases = program.add_columns(np.full(len(capacities) * self._per_link, link_cost), 0, 1, True)
        self._radios: dict[tuple[int, str], int] = {}
        self._enters: list[list[int]] = []
        if self._per_link:  # a flow needs the lease (4.15)
            pairs = np.arange(self._flows.size).reshape(self._flows.shape)
            program.add_rows(pairs.size, [(pairs, self._flows, 1), (pairs, self._leases, -1)], upper=0)
        rows = np.arange(len(narrow))  # a link's capacity (4.9)
        program.add_rows(
            len(rows), [(rows, self._flows[:, narrow], self._mbps[:, None])], upper=capacities[narrow]
        )
        rows = nodes * np.arange(len(self._requests))[:, None]  # what enters a node leaves it or ends (4.12)
        terms = [(rows + instance.heads, self._flows, 1), (rows + instance.tails, self._flows, -1)] * bool(
            instance.heads
        )
        terms.append((rows + instance.sites, self._served, -1))
        balance = program.add_rows(nodes * len(rows), terms, 0, 0).reshape(-1, nodes)
        for index, (user, service) in enumerate(self._requests):
            delays_ms = dict(zip(self._flows[index].tolist(), instance.delays_ms, strict=True))
            self._enters.append([])
            for access in instance.accesses[self._slot][user]:
                price = 0 if self._per_link else access.cost * self._mbps[index] / access.mbps
                column = program.add_column(price, 0, 1, True, {balance[index, access.node]: 1})
                self._enters[-1].append(column)
                delays_ms[column] = access.delay_ms
                if self._per_link:
                    if (user, access.name) not in self._radios:
                        self._radios[user, access.name] = program.add_column(access.cost, 0, 1, True)
                    program.add_row({column: 1, self._radios[user, access.name]: -1}, upper=0)
            program.add_row(dict.fromkeys(self._enters[-1], 1), 1, 1)  # one access (4.11), so one end (4.5)
            if (bound_ms := instance.services[service].max_delay_ms) is not None:
                program.add_row(delays_ms, upper=bound_ms)  # 4.10

    def values_of(self, plan: SlotPlan) -> dict[int, float]:
        ones = []
        for index, request in enumerate(self._requests):
            access, arcs, datacenter = plan.routes[request]
            ones += [self._served[index, datacenter], *self._flows[index, list(arcs)]]
            ones.append(self._enters[index][self._instance.accesses[self._slot][request[0]].index(access)])
            if self._per_link:
                ones += [self._radios[request[0], access.name], *self._leases[list(arcs)]]
        return dict.fromkeys(map(int, ones), 1.0) | dict(
            zip(self.vms.ravel().tolist(), plan.vms, strict=True)
        )

    def plan(self, values: NDArray[np.float64]) -> SlotPlan:
        instance, routes = self._instance, {}
        for index, request in enumerate(self._requests):
            access = instance.accesses[self._slot][request[0]][int(values[self._enters[index]].argmax())]
            datacenter = int(values[self._served[index]].argmax())
            used = set(np.flatnonzero(values[self._flows[index]] > 1e-5).tolist())
            arcs = instance.follow(access.node, instance.sites[datacenter], used)
            routes[request] = Route(access, arcs, datacenter)
        return SlotPlan(routes, tuple(round(count) for count in values[self.vms].ravel()))


class _Moves:
    """Eq. 4.19: the VMs that appear, less the growth of their total where it does grow.

    A binary says whether it does. The last row, from the fewest VMs that each slot needs, only tightens.
    """

    def __init__(
        self, program: Program, instance: Instance, old: Columns, fewest_before: Sequence[int], part: _Slot
    ) -> None:
        self._instance, self._old, new = instance, old, part.vms
        self._appear = program.add_columns(np.zeros(new.shape))
        self._moved = program.add_columns([instance.problem.migration_cost(s) for s in instance.services])
        self._grows = program.add_columns(np.zeros(len(instance.services)), 0, 1, True)
        self._growth = program.add_columns(np.zeros(len(instance.services)))
        rows = np.arange(new.size).reshape(new.shape)
        program.add_rows(new.size, [(rows, self._appear, 1), (rows, new, -1), (rows, old, 1)], lower=0)
        users = len(instance.problem.users)
        for k, service in enumerate(instance.services):
            now, then = (dict.fromkeys(vms[:, k].tolist(), 1.0) for vms in (new, old))
            less_now, growth, grows = dict.fromkeys(now, -1.0), self._growth[k], self._grows[k]
            most = len(instance.sites) * vms_for(users * service.mbps, service.vm_mbps)
            most = max(most, users * vms_for(service.mbps, service.vm_mbps), fewest_before[k])
            program.add_row({self._moved[k]: 1, growth: 1, **dict.fromkeys(self._appear[:, k], -1)}, lower=0)
            program.add_row({growth: 1, grows: -most}, upper=0)
            program.add_row({growth: 1, **less_now, **then, grows: most}, upper=most)
            program.add_row({growth: 1, **less_now}, upper=-min(part.fewest[k], fewest_before[k]))

    def values_of(self, old: Placement, new: Placement) -> dict[int, float]:
        change = np.reshape(new, self._old.shape) - np.reshape(old, self._old.shape)
        growth = change.sum(axis=0).clip(0)
        columns = np.concatenate(
            [self._old.ravel(), self._appear.ravel(), self._moved, self._growth, self._grows]
        )
        moved = moved_vms(self._instance, old, new)
        values = np.concatenate([old, change.clip(0).ravel(), moved, growth, growth > 0])
        return dict(zip(columns.tolist(), values.tolist(), strict=True))
