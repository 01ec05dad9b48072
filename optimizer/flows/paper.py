"""The policies of Yu, Xue and Zhang, "The Critical Network Flow Problem"."""

import math
from typing import ClassVar

from optimizer.flows.best_effort import best_effort_flows
from optimizer.flows.programs.dedicated import solve_dedicated
from optimizer.flows.programs.problem import TIMEOUT, Problem, Routes, replannable
from optimizer.flows.programs.survivable import Answer, solve_survivable
from optimizer.flows.programs.unprotected import solve_basic, solve_migratable
from optimizer.flows.programs.working import WorkingFlows
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Guarantee, Refusal, Service
from optimizer.policy import Moves, Policy

SMALL_SECOND_LAYER = 100
"""Up to this many arcs times best-effort sources, ties in cost are always broken exactly."""


class PaperPolicy(Policy):
    """Gives every guaranteed flow one guarantee, may split it, and answers in one step.

    The second objective layer takes an LP over all best-effort flows, which costs many times more than the
    first. Beyond small cases a rule of thumb stands in for it, unless `exact_ties` is set.
    """

    guarantee: ClassVar[Guarantee]
    moves: ClassVar[tuple[Guarantee, ...]] = ("basic", "migratable")
    """The guarantees of the flows that it may move."""

    def __init__(self, exact_ties: bool = False) -> None:
        self._exact_ties = exact_ties

    def terms(self, request: Service) -> Service:
        unprotected = request.unprotected if self.guarantee == "survivable" else ()
        return request.model_copy(
            update={"guarantee": self.guarantee, "split": True, "unprotected": unprotected}
        )

    def admit(self, ledger: Ledger, service: Service, deadline: float) -> Moves | Refusal:
        answer = self._solve(ledger, service, deadline)
        if answer is TIMEOUT and not isinstance(direct := self._directly(Problem(ledger, service)), Refusal):
            answer = direct
        return answer if isinstance(answer, Refusal) else [answer]

    def _solve(self, ledger: Ledger, service: Service, deadline: float) -> Answer:
        raise NotImplementedError

    def _directly(self, problem: Problem) -> Answer:
        """A quick answer that changes no other flow, for when time has run out. It need not be optimal."""
        return _bare(solve_migratable(problem))

    def _problem(self, ledger: Ledger, service: Service) -> Problem:
        return Problem(ledger, service, replannable(ledger, self.moves))

    def _has_second_layer(self, ledger: Ledger) -> bool:
        most_sources = math.inf if self._exact_ties else SMALL_SECOND_LAYER // len(ledger.network.arcs)
        return most_sources > 0 and 0 < len({flow.src for flow in best_effort_flows(ledger)}) <= most_sources


class Cfp(PaperPolicy):
    """Program 1: flows move freely, with no care for congestion on the way."""

    guarantee = "basic"
    moves = ("basic",)

    def _solve(self, ledger: Ledger, service: Service, deadline: float) -> Answer:
        return _bare(solve_basic(self._problem(ledger, service), deadline))


class Mcfp(PaperPolicy):
    """Program 2: one congestion-free step."""

    guarantee = "migratable"

    def _solve(self, ledger: Ledger, service: Service, deadline: float) -> Answer:
        routes = solve_migratable(Problem(ledger, service))
        if not isinstance(routes, Refusal) and self._has_second_layer(ledger):
            flows = WorkingFlows(self._problem(ledger, service))
            if (solution := flows.begin_second_layer(deadline)).status == "optimal":
                routes = flows.routes(solution)
        return _bare(routes)


class Scfp(PaperPolicy):
    """Program 5: a recovery flow for each failure, and backup capacity shared among failures."""

    guarantee = "survivable"
    moves = ("basic", "migratable", "survivable")

    def _solve(self, ledger: Ledger, service: Service, deadline: float) -> Answer:
        return solve_survivable(self._problem(ledger, service), deadline, self._has_second_layer(ledger))

    def _directly(self, problem: Problem) -> Answer:
        return solve_survivable(problem, -math.inf)


class ScfpHeuristic(Scfp):
    """Program 6: backup capacity of its own for each flow."""

    def _solve(self, ledger: Ledger, service: Service, deadline: float) -> Answer:
        return solve_dedicated(self._problem(ledger, service), deadline, self._has_second_layer(ledger))

    def _directly(self, problem: Problem) -> Answer:
        return solve_dedicated(problem, math.inf)


class ScfpNonSharing(Scfp):
    """As `Scfp`, but best-effort rates leave idle backup capacity alone."""

    lends_backup = False


class ScfpHeuristicNonSharing(ScfpHeuristic):
    """As `ScfpHeuristic`, but best-effort rates leave idle backup capacity alone."""

    lends_backup = False


def _bare(routes: Routes | Refusal) -> Answer:
    return (
        routes
        if isinstance(routes, Refusal)
        else {name: Allocation(tunnels) for name, tunnels in routes.items()}
    )
