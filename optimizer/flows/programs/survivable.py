"""Program 5, solved exactly by Benders decomposition.

Recovery flows cost nothing, and once the working flows are known each failure is a problem of its own. So
start from the optimum without backups, and add cuts on the working flows until every failure can be met.
"""

from optimizer.flows.programs.cuts import Cut
from optimizer.flows.programs.problem import TIMEOUT, Problem, Routes
from optimizer.flows.programs.recovery import SLACK_MBPS, OutOfTime, Recovery
from optimizer.flows.programs.unprotected import solve_migratable
from optimizer.flows.programs.working import WorkingFlows
from optimizer.model import Allocation, Refusal

Answer = dict[str, Allocation] | Refusal


def solve_survivable(problem: Problem, deadline: float, second_layer: bool = False) -> Answer:
    """The allocations that change, at the least migration cost. A first, greedy try is always made."""
    routes = solve_migratable(problem)
    if isinstance(routes, Refusal) and not problem.fixed_extra_mbps:
        return routes
    search = _Search(problem, deadline)
    answer = search.settle(routes)
    if second_layer and not isinstance(answer, Refusal):
        better = search.break_tie()
        return answer if isinstance(better, Refusal) else better
    return answer


class _Search:
    def __init__(self, problem: Problem, deadline: float) -> None:
        self._problem, self._deadline = problem, deadline
        self._recovery = Recovery(problem)
        self._flows: WorkingFlows | None = None
        self._cost_is_held = False

    def settle(self, routes: Routes | Refusal) -> Answer:
        """From the optimum under the cuts so far to the first one that has recovery flows."""
        problem = self._problem
        if isinstance(routes, Refusal):  # fixed backups are in the way, and moves may free their room
            routes = self._solve(routes) if self._master().open_all(self._deadline) else TIMEOUT
        while not isinstance(routes, Refusal):
            cuts = []
            try:
                for cut in self._recovery.cuts_against(routes, self._deadline):
                    if cut.slack_mbps < -SLACK_MBPS and not cut.culprits(problem):
                        return cut.refusal(problem)
                    cuts.append(cut)
            except OutOfTime:
                return TIMEOUT
            if not cuts:
                return self._recovery.allocations()
            for cut in cuts:
                self._add(cut)
            routes = self._solve(cuts[-1].refusal(problem))
        return routes

    def break_tie(self) -> Answer:
        flows = self._master()
        solution = flows.begin_second_layer(self._deadline)
        self._cost_is_held = True
        return self.settle(flows.routes(solution)) if solution.status == "optimal" else TIMEOUT

    def _master(self) -> WorkingFlows:
        self._flows = self._flows or WorkingFlows(self._problem)
        return self._flows

    def _add(self, cut: Cut) -> None:
        flows = self._master()
        flows.limit(cut.prices, cut.own, cut.slack_mbps)
        # A move that eases no cut only adds cost, so no optimum of the first layer has one.
        for name in () if self._cost_is_held else cut.culprits(self._problem):
            flows.open(name)

    def _solve(self, refusal: Refusal) -> Routes | Refusal:
        solution = self._master().program.solve(self._deadline)
        if solution.status == "optimal":
            return self._master().routes(solution)
        return refusal if solution.status == "infeasible" else TIMEOUT
