"""The LP that all the programs share: changes to working flows, and their migration cost."""

import time
from collections.abc import Mapping

import numpy as np

from optimizer.flows.best_effort import add_best_effort
from optimizer.flows.programs.problem import Problem, Routes
from optimizer.flows.routing import DUST_MBPS, Load, tunnels_of
from optimizer.lp import Program, Solution

_MOST_BEST_EFFORT_MBPS = 1e6
"""Larger values would drown the tolerance that guaranteed rates need in the same LP."""


def precise_program() -> Program:
    """An LP whose answers are well within the verifier's tolerance."""
    return Program(presolve="off", primal_feasibility_tolerance=1e-9)


class WorkingFlows:
    """Each flow is its old one, plus a rise on any arc, minus a fall where it ran: no rows are needed for
    equations 3 and 4. A flow stays where it is, and has no columns, until it is opened.

    With `congestion_free` off, as in Program 1, only arcs that carry a stronger promise keep constraint 2b.
    """

    def __init__(self, problem: Problem, congestion_free: bool = True) -> None:
        self.problem, self.program = problem, precise_program()
        self.costs: dict[int, float] = {}
        self.changes: dict[str, list[tuple[int, int, float]]] = {}
        """For each open flow, its columns as (arc, column, +1 or -1)."""
        self._supply_rows: dict[str, list[int]] = {}
        self._limits: list[tuple[int, Load, Mapping[str, Load]]] = []
        ledger = problem.ledger
        careful = np.full(len(ledger.up), congestion_free)
        for name, booking in () if congestion_free else ledger.bookings.items():
            if booking.service.guarantee != "basic":
                careful[list(ledger.usage[name].working)] = True
        self._may_rise = (ledger.up & (~careful | (problem.idle_mbps > DUST_MBPS))).tolist()
        # Old and new flows fit side by side (2b, 5f): the rises fit in what the old flows leave.
        self._rise_rows = {
            arc: self.program.add_row({}, upper=problem.idle_mbps[arc])
            for arc in np.flatnonzero(careful).tolist()
        }
        # The new flows fit beside the fixed backups (1e).
        for arc in np.flatnonzero(~careful | (problem.free_mbps < problem.idle_mbps)).tolist():
            self.limit({arc: 1.0}, {}, problem.free_mbps[arc])
        self.open(problem.service.id)

    def open(self, name: str) -> None:
        """Let a flow change."""
        if name in self.changes:
            return
        problem, program = self.problem, self.program
        service, before, arcs = problem.services[name], problem.before[name], problem.network.arcs
        # Flow is conserved (1b) and has its value (1c). Only the request's value changes.
        supply = dict.fromkeys(problem.network.node_index, 0.0)
        if name == problem.service.id:
            supply[service.src], supply[service.dst] = service.mbps, -service.mbps
            for arc, mbps in before.items():
                supply[arcs[arc][0]] -= mbps
                supply[arcs[arc][1]] += mbps
        node_rows = {
            node: program.add_row({}, mbps, mbps) for node, mbps in supply.items() if node != service.dst
        }
        self._supply_rows[name] = list(node_rows.values())
        entries: list[dict[int, float]] = [{} for _ in arcs]
        for row, weights, own in self._limits:
            for arc, weight in own.get(name, weights).items():
                entries[arc][row] = weight
        changes = self.changes[name] = []
        for arc, cost in enumerate(problem.ledger.migration_cost.tolist()):
            (tail, head), rows = arcs[arc], entries[arc]
            if tail in node_rows:
                rows[node_rows[tail]] = 1.0
            if head in node_rows:
                rows[node_rows[head]] = -1.0
            if arc in before:
                least = 0.0 if problem.ledger.up[arc] else before[arc]
                fall = program.add_column(cost, least, before[arc], rows={row: -x for row, x in rows.items()})
                changes.append((arc, fall, -1.0))
                self.costs[fall] = cost
            if self._may_rise[arc] and head != service.src and tail != service.dst:
                if arc in self._rise_rows:
                    rows[self._rise_rows[arc]] = 1.0
                rise = program.add_column(cost, rows=rows)
                changes.append((arc, rise, 1.0))
                self.costs[rise] = cost

    def open_all(self, deadline: float) -> bool:
        """Let every flow change. False if the deadline passes first."""
        for name in self.problem.services:
            if time.monotonic() >= deadline:
                return False
            self.open(name)
        return True

    def withdraw_request(self) -> None:
        """Leave the request at the rate that it had before, which is 0 for a new one."""
        self.program.set_row_bounds(self._supply_rows[self.problem.service.id], 0.0, 0.0)

    def limit(self, weights: Load, own: Mapping[str, Load], upper: float) -> None:
        """Bound a weighted sum of all flows' changes on arcs. Flows in `own` have their own weights."""
        terms = {}
        for name, changes in self.changes.items():
            if used := own.get(name, weights):
                terms.update({column: sign * used[arc] for arc, column, sign in changes if arc in used})
        self._limits.append((self.program.add_row(terms, upper=upper), weights, own))

    def change_on_arcs(self) -> list[dict[int, float]]:
        """For each arc, the terms that sum to the change of its working load."""
        terms: list[dict[int, float]] = [{} for _ in self.problem.network.arcs]
        for changes in self.changes.values():
            for arc, column, sign in changes:
                terms[arc][column] = sign
        return terms

    def add_best_effort(self) -> None:
        """Reward best-effort throughput (1a) in what the new working flows leave (1e, 5h)."""
        problem = self.problem
        add_best_effort(
            self.program, problem.ledger, problem.idle_mbps, self.change_on_arcs(), _MOST_BEST_EFFORT_MBPS
        )

    def load(self, name: str, solution: Solution) -> Load:
        load = dict(self.problem.before[name])
        for arc, column, sign in self.changes[name]:
            if mbps := solution.values[column]:
                load[arc] = load.get(arc, 0.0) + sign * float(mbps)
        return load

    def routes(self, solution: Solution) -> Routes:
        problem, routes = self.problem, {}
        changed = set(np.flatnonzero(solution.values > DUST_MBPS).tolist())
        for name, changes in self.changes.items():
            if name == problem.service.id or any(column in changed for _, column, _ in changes):
                routes[name] = tunnels_of(problem.network, problem.services[name], self.load(name, solution))
        return routes

    def begin_second_layer(self, deadline: float) -> Solution:
        """Among the program's optima, find the one that leaves most to best-effort flows."""
        if not self.problem.ledger.migration_cost.all():  # some moves cost nothing
            self.open_all(deadline)
        first = self.program.solve(deadline)
        if first.status != "optimal":
            return first
        self.program.hold_optimum(first)
        self.add_best_effort()
        return self.program.solve(deadline)
