"""Models m1 and m2 as a mixed-integer program (eqs. 1 to 19).

It departs from the paper where that is loose. A service's node must be reached from the source along the
path, so that a cycle apart from the path cannot stand in for a visit to a data centre.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optimizer.confined import confined
from optimizer.lp import Program
from optimizer.planning import Budget
from optimizer.slices.problem import DELAY_SEGMENTS, SLACK, Problem, Slice, Solution
from optimizer.slices.sharing import with_best_cores

Columns = NDArray[np.int64]
SoFar = Callable[["Solved"], None] | None
SMALL_COLUMNS = 2_000
"""Programs up to this size are solved in this process."""
MOST_COLUMNS = 1_000_000
"""Larger ones would not fit in memory, and are not tried."""


@dataclass(frozen=True)
class Solved:
    """`bound` is infinite if there is proved to be no solution. `left_out` is for `fewest_left_out`."""

    solution: list[Slice] | None = None
    bound: float = 0.0
    left_out: list[int] = field(default_factory=list)


def size_of(problem: Problem) -> int:
    """About the number of columns."""
    network = problem.network
    return len(problem.demands) * (3 * len(network.arcs) + 2 * len(problem.services) * len(network.nodes))


def within_limits(solver: Callable[..., Solved], problem: Problem, budget: Budget, *more: object) -> Solved:
    """Call `solve` or `fewest_left_out`. If it overruns its time or memory, only its last bound is left."""
    if budget.spent or size_of(problem) > MOST_COLUMNS:
        return Solved()
    if size_of(problem) <= SMALL_COLUMNS:
        return solver(problem, budget, *more)
    return confined(solver, problem, budget, *more) or Solved()


def solve(problem: Problem, budget: Budget, start: Solution | None = None, so_far: SoFar = None) -> Solved:
    """The best solution found in time, and a proved bound."""
    model = _Model(problem, optional=False)
    model.add_costs()
    found = model.program.solve(
        budget=budget, start=model.values_of(start) if start else None, on_bound=_reporter(budget, so_far)
    )
    solution = with_best_cores(problem, model.read(found.values)) if found.found else None
    return Solved(solution, max(0.0, found.bound))


def fewest_left_out(problem: Problem, budget: Budget, so_far: SoFar = None) -> Solved:
    """Serve as many demands as can be, whatever it costs. `bound` is on the number left out."""
    model = _Model(problem, optional=True)
    found = model.program.solve(budget=budget, on_bound=_reporter(budget, so_far))
    if not found.found:
        return Solved(None, max(0.0, found.bound), list(range(len(problem.demands))))
    left_out = np.flatnonzero(found.values[model.left_out] > 0.5).tolist()
    solution = None if left_out else with_best_cores(problem, model.read(found.values))
    return Solved(solution, max(0.0, found.bound), left_out)


def _reporter(budget: Budget, so_far: SoFar) -> Callable[[float], None]:
    def report(bound: float) -> None:
        if so_far:
            so_far(Solved(bound=max(0.0, bound)))
        budget.progress(f"solving the program, bound {bound:.6g}")

    return report


class _Model:
    """Arrays of columns are indexed by demand, then service, then arc or node."""

    def __init__(self, problem: Problem, optional: bool) -> None:
        # An interior-point method solves a large first LP several times sooner than the simplex method.
        first_lp = "ipm" if size_of(problem) > SMALL_COLUMNS else "simplex"
        self.problem = problem
        self.program = Program(mip_rel_gap=1e-7, mip_abs_gap=1e-7, mip_lp_solver=first_lp)
        network, index = problem.network, problem.network.node_index
        self.tail, self.head = np.array([[index[a], index[b]] for a, b in network.arcs]).T
        self.src, self.dst = np.array([[index[d.src], index[d.dst]] for d in problem.demands]).T
        self.mbps = np.array([demand.mbps for demand in problem.demands])
        self.capacity_mbps = np.array(problem.capacity_mbps)
        self.node_cores = np.array(list(problem.node_cores.values()), dtype=float)
        self.least = np.array([service.min_cores for service in problem.services])[:, None]
        self.most = np.array([service.max_cores for service in problem.services])[:, None]
        self.left_out = self.program.add_columns(np.ones(len(self.mbps)), upper=optional, integer=True)
        self._add_paths()
        self._add_services()

    def _columns(self, shape: tuple[int, ...], upper: ArrayLike = math.inf, integer: bool = False) -> Columns:
        return self.program.add_columns(np.zeros(shape), upper=np.asarray(upper, float), integer=integer)

    def _each(
        self, *terms: tuple[Columns, ArrayLike], lower: ArrayLike = -math.inf, upper: ArrayLike = 0.0
    ) -> None:
        """A row for each element of the first term's columns. The other terms broadcast to those."""
        rows = np.arange(terms[0][0].size).reshape(terms[0][0].shape)
        low, high = (np.broadcast_to(np.asarray(side, float), rows.shape).ravel() for side in (lower, upper))
        self.program.add_rows(
            rows.size, [(rows, c, np.asarray(value, float)) for c, value in terms], low, high
        )

    def _add_paths(self) -> None:
        demands, arcs, nodes = len(self.mbps), len(self.tail), len(self.node_cores)
        fits = self.mbps[:, None] <= self.capacity_mbps + SLACK
        allowed = fits & (self.head != self.src[:, None]) & (self.tail != self.dst[:, None])
        self.uses = self._columns((demands, arcs), allowed, integer=True)
        self.on = self._columns((arcs,), 1, integer=True)
        self.load = self._columns((arcs,))
        # Row numbers for each demand at each node.
        self.at = at = np.arange(demands * nodes).reshape(demands, nodes)
        self.at_src, at_dst = at[np.arange(demands), self.src], at[np.arange(demands), self.dst]
        self.is_src = np.isin(at, self.at_src).ravel().astype(float)
        supply = self.is_src - np.isin(at, at_dst).ravel()
        flow = [(at[:, self.tail], self.uses, 1), (at[:, self.head], self.uses, -1)]
        skipped = [(self.at_src, self.left_out, 1), (at_dst, self.left_out, -1)]
        self.program.add_rows(at.size, [*flow, *skipped], supply, supply)  # conservation, eqs. 1 and 4
        self.program.add_rows(at.size, flow[:1], upper=1)  # no branching, eq. 5
        each = np.arange(arcs)
        self.program.add_rows(
            arcs, [(each, self.uses, self.mbps[:, None]), (each, self.load, -1)], 0, 0
        )  # eq. 2
        self._each((self.load, 1), (self.on, -self.capacity_mbps))  # capacity, eq. 3
        self._each((self.uses, 1), (self.on, -1))  # implied, but it tightens the relaxation

    def _add_services(self) -> None:
        demands, services, nodes = len(self.mbps), len(self.least), len(self.node_cores)
        shape, at = (demands, services, nodes), self.at
        self.hosts = self._columns(shape, self.least <= self.node_cores + SLACK, integer=True)
        self.cores = self._columns(shape)
        self.awake = self._columns((nodes,), 1, integer=True)
        once = np.arange(demands * services).reshape(demands, services)
        terms = [(once[..., None], self.hosts, 1), (once, self.left_out[:, None], 1)]
        self.program.add_rows(once.size, terms, 1, 1)  # one node for each service, eq. 9
        self._each((self.cores, 1), (self.hosts, -self.most))  # eqs. 8 and 10
        self._each((self.cores, -1), (self.hosts, self.least))
        self._each((self.hosts, 1), (self.awake, -1))  # eq. 17
        each, limit = np.arange(nodes), np.minimum(self.node_cores, demands * self.most.sum())
        self.program.add_rows(nodes, [(each, self.cores, 1), (each, self.awake, -limit)], upper=0)  # eq. 6
        # A host is the source, or the path enters it (eq. 7) ...
        rows = np.arange(self.hosts.size).reshape(shape)
        entered = [(rows, self.hosts, 1), (rows[:, :, self.head], self.uses[:, None, :], -1)]
        is_src = np.broadcast_to(self.is_src.reshape(demands, 1, nodes), shape).ravel()
        self.program.add_rows(rows.size, entered, upper=is_src)
        # ... and a unit that leaves the source along the path is shared out among the hosts.
        reach = self._columns(self.uses.shape, 1)
        self._each((reach, 1), (self.uses, -1))
        terms = [(at[:, self.tail], reach, 1), (at[:, self.head], reach, -1), (self.at_src, self.left_out, 1)]
        self.program.add_rows(
            at.size, [*terms, (at[:, None], self.hosts, 1 / services)], self.is_src, self.is_src
        )

    def add_costs(self) -> None:
        problem, program = self.problem, self.program
        queueing = self._columns(self.load.shape)
        for slope, intercept in DELAY_SEGMENTS:  # eq. 13
            self._each((self.load, slope / self.capacity_mbps), (self.on, intercept), (queueing, -1))
        # What a slice meets on an arc that it uses: the queue (eq. 15), and at least what it causes alone.
        met = self._columns(self.uses.shape)
        worst_ms = _queueing_ms(np.minimum(1.0, self.mbps.sum() / self.capacity_mbps))
        self._each((met, -1), (queueing, 1), (self.uses, worst_ms), (self.on, -worst_ms))
        self._each((met, -1), (self.uses, _queueing_ms(self.mbps[:, None] / self.capacity_mbps)))
        violation, each = self._columns(self.mbps.shape), np.arange(len(self.mbps))
        ms_per_core = np.array([service.ms_per_core for service in problem.services])[:, None]
        delay: list[tuple[ArrayLike, ArrayLike, ArrayLike]] = [
            (each[:, None], met, 1),
            (each[:, None], self.uses, problem.propagation_ms),
            (each[:, None, None], self.cores, -ms_per_core),  # eq. 14
            (each, violation, -1),
        ]
        at_no_cores_ms = sum(service.delay_ms(0.0) for service in problem.services)
        program.add_rows(len(each), delay, upper=np.array(problem.thresholds_ms) - at_no_cores_ms)  # eq. 16
        power, scale = problem.power, problem.watts_per_ms  # eqs. 18 and 19
        program.set_costs(self.on, power.link_w / scale)
        program.set_costs(self.load, power.link_w_per_mbps / scale)
        program.set_costs(self.awake, np.isfinite(self.node_cores) * power.server_w / scale)
        program.set_costs(self.cores, problem.core_cost)
        program.set_costs(violation, 1.0)

    def values_of(self, solution: Solution) -> dict[int, float]:
        """The integer columns of a known solution. The solver works out the others."""
        whole = (self.left_out, self.uses, self.on, self.hosts, self.awake)
        values = {column: 0.0 for columns in whole for column in columns.ravel().tolist()}
        for demand, chosen in enumerate(solution):
            arcs = self.problem.arcs_of(chosen.path)
            nodes = [self.problem.network.node_index[host] for host in chosen.hosts]
            hosts = self.hosts[demand, np.arange(len(nodes)), nodes]
            for columns in (self.uses[demand, arcs], self.on[arcs], hosts, self.awake[nodes]):
                values.update(dict.fromkeys(columns.tolist(), 1.0))
        return values

    def read(self, values: NDArray[np.float64]) -> list[Slice]:
        """Paths and hosts, without cores."""
        network, slices = self.problem.network, []
        for position, demand in enumerate(self.problem.demands):
            onward = dict(network.arcs[arc] for arc in np.flatnonzero(values[self.uses[position]] > 0.5))
            path = [demand.src]
            while path[-1] != demand.dst:
                path.append(onward[path[-1]])
            hosts = (network.nodes[node].name for node in values[self.hosts[position]].argmax(axis=1))
            slices.append(Slice(tuple(path), tuple(hosts), ()))
        return slices


def _queueing_ms(utilisation: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.max([slope * utilisation + intercept for slope, intercept in DELAY_SEGMENTS], axis=0)
