"""The least movement that makes a newcomer fit, if every flow could be split at will: a linear program.

A column is a route for one tunnel, and a row the capacity of one arc, in normal operation or under one
failure (constraint 5g). Both are added only when they matter, so the program stays near the bottleneck.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from optimizer.flows.default.costs import NEWCOMER_WEIGHT, REPLAN_COST, arc_costs
from optimizer.flows.default.distances import TollBounds
from optimizer.flows.default.effort import Effort, OutOfWork
from optimizer.flows.default.loads import NOTHING, Load, Tolls, load_of, released_by_tunnels
from optimizer.flows.default.room import Room
from optimizer.flows.default.routes import NO_FAILURE, Path, Prices, Route, RouteSearch, detours_of, route_of
from optimizer.flows.default.tunnels import allocation_of, least_mbps
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.lp import Program
from optimizer.model import Allocation, Booking, Failure, Service

UNPLACED_COST = 1e5
"""For each Mbit/s left without a route. A typical link's migration cost is scaled to 1."""
COLUMNS_PER_ROUND = 12
POLISH_SHARE = 0.05
"""The allowance for cheaper routes once everything is placed, as a part of the main one."""


@dataclass(eq=False)
class Piece:
    """Traffic to be routed: a booked tunnel, or the whole newcomer.

    `released` is what each Mbit/s frees by leaving `home`. It costs nothing to use the arcs in `held`.
    """

    service: Service
    mbps: float
    home: Route | None
    held: Collection[int]
    released: Load
    detours: dict[Path, Path]
    row: int | None = None
    columns: list["Column"] = field(default_factory=list)


@dataclass(eq=False)
class Column:
    """One way to carry a piece. `change` is its `load` less what the piece frees. No route means unplaced."""

    piece: Piece
    route: Route | None
    load: Load
    change: Load
    index: int

    @property
    def booking(self) -> Booking:
        """The whole piece on this route."""
        service, shares = self.piece.service, [(self.route, self.piece.mbps)] if self.route else []
        return Booking(service, service, allocation_of(shares))


class Relaxation:
    """`ledger` holds everything but the newcomer, whose earlier allocation, if any, is `old`."""

    def __init__(
        self, ledger: Ledger, movable: Sequence[Booking], service: Service, old: Allocation, effort: Effort
    ) -> None:
        self._ledger, self._effort = ledger, effort
        self._polishing = Effort(effort.left * POLISH_SHARE, effort.deadline)
        self._program = Program(presolve="off")
        self._cost = arc_costs(ledger)
        flows = (service, *(booking.service for booking in movable))
        protected = ledger.extra_mbps or any(flow.guarantee == "survivable" for flow in flows)
        failures = [*ledger.network.failures, *ledger.extra_mbps] if protected else []
        if any(flow.protect == "switches" for flow in flows):
            failures += ledger.network.switch_failures.values()
            failures += (frozenset([link.key]) for link in ledger.network.links)
        self._failures = list(dict.fromkeys([NO_FAILURE, *failures]))
        self._failure_index = {failure: index for index, failure in enumerate(self._failures)}
        self._room_mbps = np.tile(ledger.capacity_mbps - ledger.working_mbps, (len(self._failures), 1))
        for failure, extra in ledger.extra_mbps.items():
            self._room_mbps[self._failure_index[failure]] -= extra
        np.maximum(self._room_mbps, 0.0, out=self._room_mbps)
        self._rows: defaultdict[int, dict[Failure, int]] = defaultdict(dict)
        self._unseen = list(movable)
        self.pieces: dict[str, list[Piece]] = {}
        self.columns: list[Column] = []
        self.newcomer = Piece(
            service, service.mbps, None, ledger.load_of(old.tunnels), NOTHING, detours_of(old.tunnels)
        )
        self.pieces[service.id] = [self.newcomer]
        self._open(self.newcomer)
        self._settled: set[Piece] = set()
        self._banned: Collection[Column] = ()
        self._firm = Room(ledger)

    def restrict(self, firm: Ledger, fixed: Collection[Column], banned: Collection[Column]) -> None:
        """Give some pieces to one column each, and close others. `firm` holds the load that cannot move."""
        self._settled, self._banned = {column.piece for column in fixed}, banned
        firm = firm.copy()
        for column in fixed:
            firm.apply({column.piece.service.id: column.booking})
        self._firm = Room(firm)

        claimed = {arc for column in fixed for arcs in column.load.arcs for arc in arcs}

        def is_open(column: Column) -> bool:
            if column.route is None or column in fixed:
                return True
            if column.piece in self._settled or column in banned:
                return False
            untouched = all(map(claimed.isdisjoint, column.load.arcs))
            return (
                column.piece.service.split or untouched or self._firm.holds(*column.load, column.piece.mbps)
            )

        self._effort.spend(10 * len(self.columns))
        upper = [np.inf if is_open(column) else 0.0 for column in self.columns]
        self._program.set_bounds(range(len(self.columns)), 0.0, upper)

    def bound(self, column: Column, lower_mbps: float, upper_mbps: float) -> None:
        self._program.set_bounds([column.index], lower_mbps, upper_mbps)

    def solve(self, polish: bool = True) -> tuple[float, dict[Column, float]] | None:
        """The cost and each used column's rate, or None if some traffic stays unplaced.

        With `polish`, it goes on to look for cheaper routes, on an allowance of its own.
        """
        while True:
            self._effort.spend(600 + 4 * (self._program.rows + self._program.columns))
            solution = self._program.solve()
            if solution.status != "optimal":
                return None
            used = np.flatnonzero(solution.values > EPSILON / 10)
            rates = {self.columns[index]: float(solution.values[index]) for index in used}
            if self._add_overbooked_rows(rates):
                continue
            if all(column.route for column in rates):
                if polish and self._polish(solution.duals):
                    continue
                return solution.objective, rates
            gain = self._add_better_columns(solution.duals, self._effort, exact=False)
            # No choice of routes lowers the objective by more than `gain` (the Lagrangian bound).
            if gain < UNPLACED_COST / 2 * sum(mbps for column, mbps in rates.items() if not column.route):
                return None

    def _polish(self, duals: Vector) -> bool:
        before = len(self.columns)
        with contextlib.suppress(OutOfWork):
            self._add_better_columns(duals, self._polishing, exact=True)
        return len(self.columns) > before

    def fits(self, rates: dict[Column, float]) -> bool:
        return not self._overbooked(rates)

    def _add_overbooked_rows(self, rates: dict[Column, float]) -> bool:
        before = self._program.rows
        for failure_index, arc in self._overbooked(rates):
            self._add_row(failure_index, arc)
        return self._program.rows > before

    def _overbooked(self, rates: dict[Column, float]) -> list[tuple[int, int]]:
        """Each arc that these rates overbook, with the worst few failures under which they do."""
        working: defaultdict[int, float] = defaultdict(float)
        extra: defaultdict[tuple[int, int], float] = defaultdict(float)
        for column, mbps in rates.items():
            for arc, times in column.change.working.items():
                working[arc] += times * mbps
            for failure, load in column.change.extra.items():
                for arc, times in load.items():
                    extra[self._failure_index[failure], arc] += times * mbps
                    working[arc] += 0.0
        arcs = list(working)
        position = {arc: index for index, arc in enumerate(arcs)}
        excess_mbps = np.array(list(working.values())) - self._room_mbps[:, arcs]
        for (index, arc), mbps in extra.items():
            excess_mbps[index, position[arc]] += mbps
        return [
            (int(index), arcs[at])
            for at in np.flatnonzero(excess_mbps.max(axis=0) > EPSILON / 2)
            for index in np.argsort(-excess_mbps[:, at], kind="stable")[:3]
            if excess_mbps[index, at] > EPSILON / 2
        ]

    def _add_row(self, failure_index: int, arc: int) -> None:
        failure = self._failures[failure_index]
        if failure not in self._rows[arc]:
            terms = {
                column.index: times
                for column in self.columns
                if (times := column.change.during(failure, arc))
            }
            self._rows[arc][failure] = self._program.add_row(terms, upper=self._room_mbps[failure_index, arc])

    def _add_better_columns(self, duals: Vector, effort: Effort, exact: bool) -> float:
        """Add routes that would lower the objective, and return the most that new routes could lower it."""
        tolls = Tolls(self._rows, duals, len(self._cost))
        ranked = self._worth_pricing(tolls, duals)
        effort.spend(len(self._cost) + 15 * len(self.pieces))
        found: dict[tuple[object, ...], Route] = {}
        total = 0.0
        for piece, worth in ranked:
            # Flows that are alike but for their rate take the same route, with no search of their own.
            alike = (piece.home, piece.service.protection)
            route = found.get(alike)
            if not (route and (gain := self._add_if_better(piece, route, tolls, worth))):
                if len(found) == COLUMNS_PER_ROUND:
                    return math.inf
                route = self._cheapest_route(piece, tolls, worth, effort, exact)
                if route and (gain := self._add_if_better(piece, route, tolls, worth)):
                    found[alike] = route
                else:
                    continue
            total += gain * piece.mbps
        return total

    def _add_if_better(self, piece: Piece, route: Route, tolls: Tolls, worth: float) -> float:
        """What each Mbit/s gains on this route; or 0, and then it gets no column."""
        if route == piece.home or any(route == column.route for column in piece.columns):
            return 0.0
        load = load_of(self._ledger.network, piece.service, route)
        gain = worth - self._cost_of(piece, route) - tolls.of(load)
        if gain <= 1e-4 or not (piece.service.split or self._firm.holds(*load, piece.mbps)):
            return 0.0
        self._open(piece)
        self._add_column(piece, route, load)
        return gain

    def _worth_pricing(self, tolls: Tolls, duals: Vector) -> Iterator[tuple[Piece, float]]:
        """The pieces that might gain from a new route, most first, each with the most that one may cost."""
        unseen, self._unseen = self._unseen, []
        for booking in unseen:
            usage = self._ledger.usage[booking.service.id]
            if tolls.touch(usage):
                self.pieces[booking.service.id] = _pieces_of(self._ledger, booking)
            else:
                self._unseen.append(booking)
        bounds = TollBounds(self._ledger.network, tolls.working)
        ranked: list[tuple[bool, float, int, Piece, float]] = []
        for piece in (piece for pieces in self.pieces.values() for piece in pieces):
            worth = tolls.of(piece.released) + (0.0 if piece.row is None else float(duals[piece.row]))
            hope = worth - bounds.least(piece.service.src, piece.service.dst)
            if piece not in self._settled and hope > 1e-3:
                ranked.append((piece is not self.newcomer, -round(hope, 3), len(ranked), piece, worth))
        return ((piece, worth) for *_, piece, worth in sorted(ranked))

    def _cheapest_route(
        self, piece: Piece, tolls: Tolls, worth: float, effort: Effort, exact: bool
    ) -> Route | None:
        cost = self._cost * (NEWCOMER_WEIGHT if piece is self.newcomer else 1.0)
        leaving = {arc: float(cost[arc]) for arc in piece.held} if exact else {}
        cost[list(piece.held)] = 0.0
        service = piece.service
        needed_mbps = min(least_mbps(service), piece.mbps) if service.split else piece.mbps
        banned = [column.route for column in piece.columns if column.route and column in self._banned]
        prices = Prices(cost + tolls.working, self._ledger, tolls.during, leaving)
        search = RouteSearch(self._firm, service, needed_mbps, prices, effort, piece.detours)
        return search.cheapest(banned, compare=5 if exact else 3, below=worth - 1e-4)

    def _cost_of(self, piece: Piece, route: Route | None) -> float:
        if route is None:
            return UNPLACED_COST * (1 if piece is self.newcomer else 2)
        if route == piece.home:
            return 0.0
        changed = sorted(self._ledger.load_of([route]).keys() ^ set(piece.held))
        cost = float(self._cost[changed].sum())
        if piece is self.newcomer:
            return cost * NEWCOMER_WEIGHT
        # Among equals, the smaller flow moves: one that cannot split must move whole.
        return (cost + REPLAN_COST) * (1 + 0.01 * piece.mbps / (piece.mbps + self.newcomer.mbps))

    def _open(self, piece: Piece) -> None:
        """Bring a piece into the program. Until then it stays at home."""
        if piece.row is None:
            piece.row = self._program.add_row({}, piece.mbps, piece.mbps)
            self._add_column(piece, None, NOTHING)
            if piece.home:
                self._add_column(piece, piece.home, load_of(self._ledger.network, piece.service, piece.home))

    def _add_column(self, piece: Piece, route: Route | None, load: Load) -> None:
        change = NOTHING if route and route == piece.home else load.minus(piece.released)
        assert piece.row is not None
        rows = {piece.row: 1.0}
        for arc in sorted(set(change.working).union(*change.extra.values())):
            for failure, row in self._rows.get(arc, {}).items():
                if times := change.during(failure, arc):
                    rows[row] = times
        column = Column(
            piece, route, load, change, self._program.add_column(self._cost_of(piece, route), rows=rows)
        )
        self.columns.append(column)
        piece.columns.append(column)


def _pieces_of(ledger: Ledger, booking: Booking) -> list[Piece]:
    pairs = zip(booking.allocation.tunnels, released_by_tunnels(ledger, booking), strict=True)
    return [
        Piece(booking.service, tunnel.mbps, route_of(tunnel), load.working, load, detours_of([tunnel]))
        for tunnel, load in pairs
    ]
