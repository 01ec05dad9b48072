"""Recovery flows for given working flows, one failure at a time, or the cuts that rule them out."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from optimizer.flows.programs.cuts import Cut, cut_at_prices, cuts_around
from optimizer.flows.programs.problem import Problem, Routes
from optimizer.flows.programs.working import precise_program
from optimizer.flows.routing import DUST_MBPS, Load, Residual, Shortfall, tunnels_of
from optimizer.lp import SolverError
from optimizer.model import Allocation, Failure, Tunnel

SLACK_MBPS = 5e-8
"""An overload below this is rounding. It is well above the LP's tolerance, so each cut makes progress."""


class OutOfTime(Exception):
    """The deadline passed during an LP."""


class Recovery:
    """Keeps every recovery flow that still fits, reroutes the rest greedily, and only then asks an LP.

    A flow that a failure does not cut needs no recovery flow for it: staying put adds nothing to 5g.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._routes: Routes = {}
        self._loads = problem.before
        self._idle_mbps = problem.idle_mbps
        self._new: defaultdict[Failure, dict[str, Load]] = defaultdict(dict)
        self._hit: dict[Failure, list[str]] = {}
        self._hit_before: defaultdict[Failure, list[str]] = defaultdict(list)
        for name in problem.services.keys() & problem.ledger.usage.keys():
            for failure in problem.ledger.usage[name].extra:
                self._hit_before[failure].append(name)

    def cuts_against(self, routes: Routes, deadline: float) -> Iterator[Cut]:
        """Cuts that these routes break. If there are none, `allocations` has their recovery flows."""
        self._take(routes)
        problem, doubtful = self._problem, []
        for failure in self._hit:
            if short := self._place_greedily(failure):
                cuts = cuts_around(problem, short.side, failure)
                if broken := [cut for cut in cuts if cut.excess_mbps(problem, self._loads) > SLACK_MBPS]:
                    yield from broken
                    return
                doubtful.append(failure)
        for failure in doubtful:
            if prices := self._place_exactly(failure, deadline):
                cut = cut_at_prices(problem, failure, prices, self._loads)
                if cut.excess_mbps(problem, self._loads) < SLACK_MBPS / 2:
                    raise SolverError(
                        "rounding hides whether the backups fit: the rates span too many digits"
                    )
                yield cut

    def allocations(self) -> dict[str, Allocation]:
        """The new allocation of every flow whose working or recovery flows have changed."""
        problem, ledger = self._problem, self._problem.ledger
        changed = dict.fromkeys([*self._routes, *(name for new in self._new.values() for name in new)])
        allocations = {}
        for name in changed:
            service = problem.services[name]
            old = ledger.bookings[name].allocation if name in ledger.bookings else Allocation()
            tunnels = self._routes.get(name, old.tunnels)
            recovery: dict[Failure, tuple[Tunnel, ...]] = {}
            for failure in ledger.failures_hitting(service, Allocation(tunnels)):
                load = self._new[failure].get(name)
                recovery[failure] = (
                    tunnels_of(problem.network, service, load) if load else old.recovery[failure]
                )
            allocations[name] = Allocation(tunnels, recovery)
        return allocations

    def _take(self, routes: Routes) -> None:
        """Find the failures that need a look under these routes, each with the flows that it cuts."""
        problem, ledger = self._problem, self._problem.ledger
        self._routes, self._loads = routes, problem.loads(routes)
        self._idle_mbps = ledger.capacity_mbps - ledger.working_mbps
        hit: dict[Failure, list[str]] = {}
        for name, tunnels in routes.items():
            for load, sign in ((problem.before[name], 1.0), (self._loads[name], -1.0)):
                for arc, mbps in load.items():
                    self._idle_mbps[arc] += sign * mbps
            for failure in ledger.failures_hitting(problem.services[name], Allocation(tunnels)):
                hit.setdefault(failure, []).append(name)
        if ledger.extra_mbps:
            failures = list(ledger.extra_mbps)
            overloads = np.array(list(ledger.extra_mbps.values())) > self._idle_mbps + SLACK_MBPS
            for number in np.flatnonzero(overloads.any(axis=1)):
                hit.setdefault(failures[number], [])
        for failure in self._new:
            if self._new[failure]:
                hit.setdefault(failure, [])
        self._hit = {
            failure: sorted(name for name in self._hit_before[failure] if name not in routes) + moved
            for failure, moved in hit.items()
        }

    def _room(self, failure: Failure) -> list[float]:
        ledger = self._problem.ledger
        room = np.maximum(self._idle_mbps - self._problem.fixed_extra_mbps.get(failure, 0.0), 0.0).tolist()
        for arc in ledger.arcs_of(failure | ledger.down):
            room[arc] = 0.0
        return room

    def _held(self, name: str, failure: Failure) -> Load:
        closed = self._problem.ledger.arcs_of(failure)
        return {arc: mbps for arc, mbps in self._loads[name].items() if arc not in closed}

    def _present_extra(self, name: str, failure: Failure) -> Load | None:
        """What the flow's latest recovery flow adds to its working flow, if it has one."""
        ledger = self._problem.ledger
        if name in self._new[failure]:
            return _beyond(self._new[failure][name], self._loads[name])
        if name == self._problem.service.id or failure not in ledger.usage[name].extra:
            return None
        if name not in self._routes:
            return ledger.usage[name].extra[failure]
        return _beyond(ledger.load_of(ledger.bookings[name].allocation.recovery[failure]), self._loads[name])

    def _place_greedily(self, failure: Failure) -> Shortfall | None:
        room, waiting = self._room(failure), []
        for name in self._hit[failure]:
            extra = self._present_extra(name, failure)
            if extra is not None and all(mbps <= room[arc] + SLACK_MBPS for arc, mbps in extra.items()):
                for arc, mbps in extra.items():
                    room[arc] -= mbps
            else:
                waiting.append(name)
        for name in waiting:
            load = self._reroute(name, failure, room)
            if isinstance(load, Shortfall):
                return load
            self._new[failure][name] = load
            for arc, mbps in _beyond(load, self._loads[name]).items():
                room[arc] -= mbps
        return None

    def _reroute(self, name: str, failure: Failure, room: list[float]) -> Load | Shortfall:
        """A recovery flow that starts from those of the flow's tunnels that still fit."""
        problem = self._problem
        service, held, room = problem.services[name], self._held(name, failure), list(room)
        tunnels = self._routes.get(name)
        if tunnels is None:
            tunnels = problem.ledger.bookings[name].allocation.recovery[failure]
        unused, kept = dict(held), []
        for tunnel in tunnels:
            path = [problem.network.arc_index[arc] for arc in pairwise(tunnel.path)]
            if all(tunnel.mbps <= unused.get(arc, 0.0) + room[arc] + DUST_MBPS / 10 for arc in path):
                kept.append((path, tunnel.mbps))
                for arc in path:
                    more = max(0.0, tunnel.mbps - unused.get(arc, 0.0))
                    unused[arc] = unused.get(arc, 0.0) + more - tunnel.mbps
                    held[arc] = held.get(arc, 0.0) + more
                    room[arc] -= more
        # Roomy arcs are cheaper, so that later working flows seldom displace this backup.
        roomy_mbps = 2 * service.mbps
        search = Residual(
            problem.network, service, room, [1.0 if x > roomy_mbps else 1.5 for x in room], held
        )
        for path, mbps in kept:
            search.send(path, mbps)
        return search.fill()

    def _place_exactly(self, failure: Failure, deadline: float) -> Load | None:
        """Route the flows that a failure cuts all together, or return arc prices that prove it futile."""
        problem, names, program = self._problem, self._hit[failure], precise_program()
        network, room = problem.network, np.array(self._room(failure))
        index, usable = network.node_index, np.ones(len(room), dtype=bool)
        usable[problem.ledger.arcs_of(failure | problem.ledger.down)] = False
        arcs = np.flatnonzero(usable)
        tails, heads = (np.array([index[arc[end]] for arc in network.arcs]) for end in (0, 1))
        held = [
            (flow, *item) for flow, name in enumerate(names) for item in self._held(name, failure).items()
        ]
        held_flows, held_arcs = (np.array([item[part] for item in held], dtype=int) for part in (0, 1))
        reused = program.add_columns(np.zeros(len(held)), upper=[mbps for _, _, mbps in held])
        extra = program.add_columns(np.ones((len(names), len(arcs))))
        overload = program.add_columns(np.zeros(len(arcs)), upper=0.0)
        # Each recovery flow is conserved and has the whole rate (5d, 5e).
        supply = np.zeros((len(names), len(index)))
        for flow, name in enumerate(names):
            service = problem.services[name]
            supply[flow, [index[service.src], index[service.dst]]] = service.mbps, -service.mbps
        first_row = len(index) * np.arange(len(names))
        terms = [
            term
            for ends, sign in ((tails, 1), (heads, -1))
            for term in (
                (first_row[:, None] + ends[arcs], extra, sign),
                (first_row[held_flows] + ends[held_arcs], reused, sign),
            )
        ]
        program.add_rows(supply.size, terms, supply.ravel(), supply.ravel())
        # What they add to their own working flows fits in the room (5g).
        each = np.arange(len(arcs))
        shared = program.add_rows(len(arcs), [(each, extra, 1), (each, overload, -1)], upper=room[arcs])
        solution = program.solve(deadline)
        if solution.status == "infeasible":
            program.set_costs(extra, 0.0)
            program.set_costs(overload, 1.0)
            program.set_bounds(overload, 0.0, np.inf)
            solution = program.solve(deadline)
            if solution.status == "optimal" and solution.objective > SLACK_MBPS:
                prices = zip(arcs.tolist(), (-solution.duals[shared]).tolist(), strict=True)
                return {arc: price for arc, price in prices if price > 1e-9}
        if solution.status != "optimal":
            raise OutOfTime
        loads = np.zeros((len(names), len(room)))
        loads[:, arcs] = solution.values[extra]
        loads[held_flows, held_arcs] += solution.values[reused]
        for name, load in zip(names, loads, strict=True):
            self._new[failure][name] = {arc: float(load[arc]) for arc in np.flatnonzero(load > 0).tolist()}
        return None


def _beyond(recovery: Mapping[int, float], working: Mapping[int, float]) -> Load:
    return {arc: more for arc, mbps in recovery.items() if (more := mbps - working.get(arc, 0.0)) > 0}
