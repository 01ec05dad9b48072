"""Program 6: each flow reserves one larger flow, of which any one failure leaves enough."""

import math
import time

import numpy as np
from numpy.typing import NDArray

from optimizer.flows.programs.problem import TIMEOUT, Problem
from optimizer.flows.programs.unprotected import solve_migratable
from optimizer.flows.programs.working import WorkingFlows
from optimizer.flows.routing import Shortfall, min_cost_flow, tunnels_of
from optimizer.ledger import Vector
from optimizer.lp import Solution, SolverError
from optimizer.model import Allocation, Refusal, Tunnel


def solve_dedicated(
    problem: Problem, deadline: float, second_layer: bool = False
) -> dict[str, Allocation] | Refusal:
    """The allocations that change, at the least migration cost and then with the smallest reservations."""
    alone = solve_migratable(problem)
    if isinstance(alone, Refusal) and not problem.fixed_extra_mbps:
        return alone
    flows = WorkingFlows(problem)
    if not flows.open_all(deadline):
        return TIMEOUT
    program, shared, backups = flows.program, flows.change_on_arcs(), {}
    for name, service in problem.services.items():
        if time.monotonic() >= deadline:
            return TIMEOUT
        if service.guarantee == "survivable":
            backups[name] = _add_backup(flows, name)
            for terms, column in zip(shared, backups[name].tolist(), strict=True):
                terms[column] = 1.0
    # No two flows share reserved capacity (6d).
    for terms, room_mbps in zip(shared, problem.free_mbps.tolist(), strict=True):
        program.add_row(terms, upper=room_mbps)
    solution = program.solve(deadline)
    if solution.status == "infeasible":
        # A failure, or another policy, can leave backups that work but do not fit this program. Then it would
        # refuse everything, so those are left as they are.
        flows.withdraw_request()
        if len(problem.services) > 1 and program.solve(deadline).status == "infeasible":
            return solve_dedicated(Problem(problem.ledger, problem.service), math.inf)
        return _no_backup(problem)
    if solution.status != "optimal":
        return TIMEOUT
    if second_layer and (better := flows.begin_second_layer(deadline)).status == "optimal":
        solution = better
    if backups and time.monotonic() < deadline:
        program.hold_optimum(solution)
        program.set_costs(np.concatenate(list(backups.values())), 1.0)
        if (leaner := program.solve(deadline)).status == "optimal":
            solution = leaner
    return _allocations(flows, backups, solution)


def _add_backup(flows: WorkingFlows, name: str) -> NDArray[np.int64]:
    """The reserved flow is the working flow plus a backup flow, which meets 6e by itself."""
    problem, program = flows.problem, flows.program
    network, ledger, service = problem.network, problem.ledger, problem.services[name]
    backup = program.add_columns(np.zeros(len(network.arcs)), upper=np.where(ledger.up, np.inf, 0.0))
    value, columns = program.add_column(), backup.tolist()
    # The backup flow is conserved, and has that value (6a, 6b).
    for node, leaving in network.arcs_from.items():
        if node != service.dst:
            terms = {columns[arc ^ back]: 1.0 - 2 * back for _, arc in leaving for back in (0, 1)}
            program.add_row(terms | {value: -1.0} if node == service.src else terms, 0.0, 0.0)
    reserved = [{column: 1.0} for column in columns]
    for arc, column, sign in flows.changes[name]:
        reserved[arc][column] = sign
    # No failure takes away more than that value (6c). A flow needs only one direction of a single link.
    for failure in filter(service.must_outlive, network.failures):
        arcs = ledger.arcs_of(failure)
        for lost in [[arc] for arc in arcs] if len(failure) == 1 else [arcs]:
            terms = {column: sign for arc in lost for column, sign in reserved[arc].items()}
            program.add_row(
                terms | {value: -1.0}, upper=-sum(problem.before[name].get(arc, 0.0) for arc in lost)
            )
    return backup


def _allocations(
    flows: WorkingFlows, backups: dict[str, NDArray[np.int64]], solution: Solution
) -> dict[str, Allocation]:
    problem, routes = flows.problem, flows.routes(solution)
    allocations = {name: Allocation(tunnels) for name, tunnels in routes.items()}
    for name, columns in backups.items():
        booking = problem.ledger.bookings.get(name) if name != problem.service.id else None
        old = booking.allocation if booking else Allocation()
        reserved_mbps = solution.values[columns]
        for arc, mbps in flows.load(name, solution).items():
            reserved_mbps[arc] += mbps
        new = _with_recovery(problem, name, routes.get(name, old.tunnels), reserved_mbps, old)
        if new != old:
            allocations[name] = new
        else:
            allocations.pop(name, None)
    return allocations


def _with_recovery(
    problem: Problem, name: str, tunnels: tuple[Tunnel, ...], reserved_mbps: Vector, old: Allocation
) -> Allocation:
    """Derive each failure's recovery flow within the reservation, keeping those that lie there already."""
    ledger, service, recovery = problem.ledger, problem.services[name], {}
    reserved, working = reserved_mbps.tolist(), ledger.load_of(tunnels)
    for failure in ledger.failures_hitting(service, Allocation(tunnels)):
        walks = old.recovery.get(failure)
        if not walks or any(mbps > reserved[arc] + 1e-9 for arc, mbps in ledger.load_of(walks).items()):
            room = list(reserved)
            for arc in ledger.arcs_of(failure):
                room[arc] = 0.0
            cost = [0.5 if arc in working else 1.0 for arc in range(len(room))]
            load = min_cost_flow(problem.network, service, room, cost)
            if isinstance(load, Shortfall):
                raise SolverError("rounding hides whether the backups fit: the rates span too many digits")
            walks = tunnels_of(problem.network, service, load)
        recovery[failure] = walks
    return Allocation(tunnels, recovery)


def _no_backup(problem: Problem) -> Refusal:
    """The bottleneck is the request's minimum cut beside the present working flows and backups."""
    ledger, service = problem.ledger.without(problem.service.id), problem.service
    room = ledger.free_mbps().tolist()
    flood = service.model_copy(update={"mbps": sum(room) + 1.0})
    short = min_cost_flow(problem.network, flood, room, [0.0] * len(room))
    arcs = tuple(problem.network.arcs[arc] for arc in short.cut) if isinstance(short, Shortfall) else ()
    return Refusal(
        "NO_BACKUP_CAPACITY", "too little capacity is left to give every flow a backup of its own", arcs
    )
