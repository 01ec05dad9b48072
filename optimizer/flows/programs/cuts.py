"""Inequalities on working flows alone that every survivable state satisfies.

Give each arc a price. During a failure, the priced sum of max(working, recovery) over all flows is at most
the priced capacity (5g). Give a flow's nodes potentials that rise along no arc by more than its price. Its
recovery flow climbs from source to destination, so its part of that sum is at least its rate times that
climb, plus its working flow weighted by what is left of each arc's price after the rise. No recovery flow
appears in that.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from optimizer.flows.programs.problem import Problem
from optimizer.flows.routing import Load, Residual
from optimizer.model import Failure, Refusal, link_name


@dataclass(frozen=True)
class Cut:
    """The weighted changes of all working flows are at most `slack_mbps`.

    The flows in `own` have those weights, and all others have `prices`.
    """

    failure: Failure
    prices: Load
    own: Mapping[str, Load]
    slack_mbps: float

    def excess_mbps(self, problem: Problem, loads: Mapping[str, Load]) -> float:
        """By how much these working flows break the inequality."""
        change = 0.0
        for name, load in loads.items():
            if load is not (before := problem.before[name]):
                weights = self.own.get(name, self.prices)
                change += _weighted(weights, load) - _weighted(weights, before)
        return change - self.slack_mbps

    def culprits(self, problem: Problem) -> list[str]:
        """The flows that could ease the inequality by moving."""
        before = problem.before
        return [
            name for name in before if not before[name].keys().isdisjoint(self.own.get(name, self.prices))
        ]

    def refusal(self, problem: Problem) -> Refusal:
        links = " and ".join(map(link_name, sorted(self.failure)))
        arcs = tuple(problem.network.arcs[arc] for arc in sorted(self.prices))
        return Refusal("NO_BACKUP_CAPACITY", f"too little capacity would be left while {links} is down", arcs)


def cuts_around(problem: Problem, side: Collection[str], failure: Failure) -> Iterator[Cut]:
    """Flows from `side` to the other nodes need their whole rate on the arcs that still lead there.

    Gives that cut for `failure`, and for each other failure that takes one of those arcs.
    """
    network, up = problem.network, problem.ledger.up
    arcs = sorted(
        arc for node in side for head, arc in network.arcs_from[node] if head not in side and up[arc]
    )
    crossing = [flow for flow in problem.services.values() if flow.src in side and flow.dst not in side]
    others = (other for arc in arcs for other in network.failures_with[network.links[arc // 2].key])
    for down in dict.fromkeys([failure, *others]):
        closed = problem.ledger.arcs_of(down)
        climbs = {flow.id: (1.0, Load()) for flow in crossing if flow.must_outlive(down)}
        yield _cut(problem, down, {arc: 1.0 for arc in arcs if arc not in closed}, climbs)


def cut_at_prices(problem: Problem, failure: Failure, prices: Load, loads: Mapping[str, Load]) -> Cut:
    """The inequality for these prices that is tightest at the working flows `loads`."""
    network, closed = problem.network, set(problem.ledger.arcs_of(failure | problem.ledger.down))
    room = [0.0 if arc in closed else math.inf for arc in range(len(network.arcs))]
    cost = [prices.get(arc, 0.0) for arc in range(len(network.arcs))]
    climbs = {}
    for name, service in problem.services.items():
        load = loads[name]
        if service.must_outlive(failure) and not (closed.isdisjoint(load) and prices.keys().isdisjoint(load)):
            search = Residual(
                network, service, room, cost, {a: x for a, x in load.items() if a not in closed}
            )
            search.fill()
            height, weights = search.prices(), {}
            for arc, price in prices.items():
                tail, head = network.arcs[arc]
                if (rest := price - max(0.0, height[head] - height[tail])) > 1e-9:
                    weights[arc] = rest
            climbs[name] = (height[service.dst] - height[service.src], weights)
    return _cut(problem, failure, prices, climbs)


def _cut(problem: Problem, failure: Failure, prices: Load, climbs: Mapping[str, tuple[float, Load]]) -> Cut:
    room = (
        problem.ledger.capacity_mbps
        - problem.ledger.working_mbps
        - problem.fixed_extra_mbps.get(failure, 0.0)
    )
    slack = float(sum(price * room[arc] for arc, price in prices.items()))
    for name, (climb, weights) in climbs.items():
        before = problem.before[name]
        slack += _weighted(prices, before) - _weighted(weights, before) - climb * problem.services[name].mbps
    return Cut(failure, prices, {name: weights for name, (_, weights) in climbs.items()}, slack)


def _weighted(weights: Load, load: Load) -> float:
    return sum(weights[arc] * mbps for arc, mbps in load.items() if arc in weights)
