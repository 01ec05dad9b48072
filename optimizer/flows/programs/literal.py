"""Programs 1, 2, 5 and 6 as the paper prints them: the oracle for tests, and the baseline for benchmarks.

Each is one sparse LP, solved by HiGHS without presolve. Every guaranteed booking counts as a critical flow
that may move, so the ledger should hold only flows that the matching policy has admitted.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from optimizer.ledger import Ledger
from optimizer.lp import Program, SolverError
from optimizer.model import Arc, Service

Columns = NDArray[np.int64]
PROGRAM_OF: dict[str, Literal[1, 2, 5, 6]] = {"cfp": 1, "mcfp": 2, "scfp": 5, "scfp-heuristic": 6}


@dataclass(frozen=True)
class Optimum:
    migration_cost: float
    best_effort_mbps: float
    working_arcs: list[list[Arc]] = field(repr=False)
    """The arcs of each critical flow. They may hold a cycle: closing one can cost less than a removal."""


def solve_literally(
    ledger: Ledger, request: Service, policy: str, best_effort: bool = False
) -> Optimum | None:
    """The optimum of a policy's program, or None if it refuses the request.

    Without `best_effort`, those flows and the second layer are left out. Program 1 then gives the least
    migration cost, which the paper does not ask of it.
    """
    number = PROGRAM_OF[policy]
    model = _Model(ledger, request, best_effort)
    if number > 1:
        model.add_migration()
    if number == 5:
        model.add_recovery_flows()
    if number == 6:
        model.add_reserved_flows()
    program, costs = model.program, np.broadcast_to(ledger.migration_cost, model.offset.shape)
    layers = [(model.offset, costs), (model.rates, -np.ones(len(model.rates)))][:: -1 if number == 1 else 1]
    solution = None
    for columns, weights in (layer for layer in layers if layer[0].size):
        if solution:  # the layer before stays at its optimum (Remark 5.1)
            program.hold_optimum(solution)
        program.set_costs(columns, weights)
        before, solution = solution, program.solve()
        if solution.status != "optimal":
            if before:
                raise SolverError(f"the second layer is {solution.status}")
            return None
    assert solution
    values = solution.values
    cost, throughput = (values[model.offset] * costs).sum(), values[model.rates].sum()
    used = [
        [ledger.network.arcs[arc] for arc in np.flatnonzero(load > 1e-6)] for load in values[model.working]
    ]
    return Optimum(float(cost), float(throughput), used)


class _Model:
    """What all four programs share. Arrays of columns have a row for each flow and an entry for each arc."""

    def __init__(self, ledger: Ledger, request: Service, best_effort: bool) -> None:
        self.ledger, self.program = ledger, Program(presolve="off")
        self.capacity_mbps = ledger.capacity_mbps
        others = [
            b.service for name, b in ledger.bookings.items() if name != request.id and b.allocation.tunnels
        ]
        self.flows = [*(service for service in others if service.guaranteed), request]
        self.old = np.zeros((len(self.flows), len(ledger.up)))
        for old, flow in zip(self.old, self.flows, strict=True):
            for arc, mbps in ledger.usage[flow.id].working.items() if flow.id in ledger.usage else ():
                old[arc] = mbps
        self.working = self._add_flows(self.flows, ledger.up)
        spare = [service for service in others if best_effort and not service.guaranteed]
        self.rates = self.program.add_columns(np.zeros(len(spare)), upper=[s.mbps or math.inf for s in spare])
        self._fit(self.working, self._add_flows(spare, ledger.up, self.rates))  # 1e, 5h
        # The offset is at least the change, either way (4a, 4b).
        self.offset = self.program.add_columns(np.zeros(self.old.shape))
        self._at_least(self.offset, self.working, 1, -self.old)
        self._at_least(self.offset, self.working, -1, self.old)

    def add_migration(self) -> None:
        """The greater of each flow's old and new rates fits (3a to 3c)."""
        peak = self.program.add_columns(np.zeros(self.old.shape), lower=self.old)
        self._at_least(peak, self.working)
        self._fit(peak)

    def add_recovery_flows(self) -> None:
        """For each failure, recovery flows (5d, 5e), and room for max(working, recovery) (5g)."""
        for failure in self.ledger.network.failures:
            usable = self.ledger.up.copy()
            usable[self.ledger.arcs_of(failure)] = False
            protected = np.array([flow.must_outlive(failure) for flow in self.flows])
            recovery = self._add_flows([flow for flow in self.flows if flow.must_outlive(failure)], usable)
            peak = self.program.add_columns(np.zeros(self.old.shape))
            self._at_least(peak, self.working)
            self._at_least(peak[protected], recovery)
            self._fit(peak)

    def add_reserved_flows(self) -> None:
        spare = self.program.add_columns(np.zeros(len(self.flows)))
        reserved = self._add_flows(self.flows, self.ledger.up, spare)  # 6a, 6b
        self._fit(reserved)  # 6d
        self._at_least(reserved, self.working)  # 6e
        for failure in self.ledger.network.failures:  # 6c, and its form for groups in section VI-F
            protected = np.flatnonzero([flow.must_outlive(failure) for flow in self.flows])
            arcs, rows = self.ledger.arcs_of(failure), np.arange(len(protected))
            for lost in [arcs] if len(failure) > 1 else [arcs[:1], arcs[1:]]:
                terms = [(rows[:, None], reserved[protected][:, lost], 1), (rows, spare[protected], -1)]
                self.program.add_rows(len(rows), terms, upper=0)

    def _add_flows(
        self, flows: list[Service], usable: NDArray[np.bool_], more: Columns | None = None
    ) -> Columns:
        """Conserved flows (1b) whose value is the guaranteed rate (1c), plus a column of `more` (1d)."""
        network = self.ledger.network
        index, shape = network.node_index, (len(flows), len(usable))
        columns = self.program.add_columns(np.zeros(shape), upper=np.where(usable, math.inf, 0.0))
        first_row = len(index) * np.arange(len(flows))
        tails, heads = (np.array([index[arc[end]] for arc in network.arcs]) for end in (0, 1))
        sources = first_row + np.array([index[flow.src] for flow in flows], dtype=int)
        sinks = first_row + np.array([index[flow.dst] for flow in flows], dtype=int)
        terms = [(first_row[:, None] + heads, columns, 1), (first_row[:, None] + tails, columns, -1)]
        if more is not None:
            terms += [(sinks, more, -1), (sources, more, 1)]
        arriving = np.zeros(len(flows) * len(index))
        arriving[sinks] = [flow.mbps if flow.guaranteed else 0.0 for flow in flows]
        arriving[sources] = -arriving[sinks]
        self.program.add_rows(len(arriving), terms, arriving, arriving)
        return columns

    def _at_least(
        self, larger: Columns, smaller: Columns, factor: int = 1, plus: NDArray[np.float64] | float = 0
    ) -> None:
        rows = np.arange(larger.size).reshape(larger.shape)
        self.program.add_rows(
            larger.size, [(rows, larger, 1), (rows, smaller, -factor)], lower=np.ravel(plus)
        )

    def _fit(self, *loads: Columns) -> None:
        arcs = np.arange(len(self.capacity_mbps))
        self.program.add_rows(len(arcs), [(arcs, load, 1) for load in loads], upper=self.capacity_mbps)
