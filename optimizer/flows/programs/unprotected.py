"""Programs 1 and 2: flows with no backups."""

from optimizer.flows.best_effort import best_effort_flows
from optimizer.flows.programs.problem import TIMEOUT, Problem, Routes
from optimizer.flows.programs.working import WorkingFlows
from optimizer.flows.routing import Shortfall, tunnels_of
from optimizer.model import Refusal


def solve_basic(problem: Problem, deadline: float) -> Routes | Refusal:
    """Program 1: the most best-effort throughput, with every flow free to move.

    The paper leaves the choice among its optima open. This takes the one of least migration cost.
    """
    flows = WorkingFlows(problem, congestion_free=False)
    if not flows.open_all(deadline):
        return TIMEOUT
    solution = flows.program.solve(deadline)
    if solution.status == "infeasible":
        return problem.no_capacity("the flow does not fit, however the others are routed")
    if solution.status == "optimal" and best_effort_flows(problem.ledger):
        program, columns = flows.program, list(flows.costs)
        program.set_costs(columns, 0.0)
        flows.add_best_effort()
        if (most := program.solve(deadline)).status == "optimal":
            program.hold_optimum(most)
            program.set_costs(columns, list(flows.costs.values()))
            least = program.solve(deadline)
            solution = least if least.status == "optimal" else most
    return flows.routes(solution) if solution.status == "optimal" else TIMEOUT


def solve_migratable(problem: Problem) -> Routes | Refusal:
    """The first layer of Program 2.

    Constraint 2b counts a flow's old rate wherever it moves to, so a move frees nothing and only adds cost.
    What is left is a min-cost flow for the request.
    """
    service = problem.service
    if problem.before[service.id]:  # a change of rate, where a fall costs as much as a rise
        flows = WorkingFlows(problem)
        solution = flows.program.solve()
        if solution.status != "optimal":
            return problem.no_capacity("the new rate does not fit beside the old one")
        return flows.routes(solution)
    load = problem.cheapest_alone()
    if isinstance(load, Shortfall):
        return load.refusal(problem.network, service)
    return {service.id: tunnels_of(problem.network, service, load)}
