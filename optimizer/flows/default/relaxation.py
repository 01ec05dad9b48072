"""The least movement that makes a newcomer fit, if every flow could be split at will: a linear program.

A column is a route for one tunnel, and a row the capacity of one arc, in normal operation or under one
failure (constraint 5g). Both are added only when they matter, so the program stays near the bottleneck.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from optimizer.flows.default.effort import Effort
from optimizer.flows.default.loads import NOTHING, Load, Tolls, load_of, released_by_tunnels
from optimizer.flows.default.routes import NO_FAILURE, Prices, Route, RouteSearch, backup_growth
from optimizer.flows.default.tunnels import allocation_of, has_room, least_mbps, route_of
from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.lp import Program
from optimizer.model import Allocation, Booking, Failure, Service, Tunnel

UNPLACED_COST = 1e5
"""For each Mbit/s left without a route. A typical link's migration cost is scaled to 1."""
REPLAN_COST = 0.05
"""For each Mbit/s that changes its route at all, if only its detours."""
NEWCOMER_WEIGHT = 0.01
"""A short path for the newcomer counts for far less than leaving others where they are."""
COLUMNS_PER_ROUND = 12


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
    row: int | None = None
    columns: list["Column"] = field(default_factory=list)


@dataclass(eq=False)
class Column:
    """One way to carry a piece. `change` is what 1 Mbit/s adds to the ledger. No route means unplaced."""

    piece: Piece
    route: Route | None
    change: Load
    index: int


class Relaxation:
    """`ledger` holds everything but the newcomer, whose earlier allocation, if any, is `old`."""

    def __init__(
        self, ledger: Ledger, movable: Sequence[Booking], service: Service, old: Allocation, effort: Effort
    ) -> None:
        self._ledger, self._effort = ledger, effort
        self._program = Program(presolve="off")
        positive = ledger.migration_cost[ledger.migration_cost > 0]
        typical = np.median(positive) if positive.size else 1.0
        self._cost: Vector = np.minimum(ledger.migration_cost / typical, 1e3) + 1e-3
        protected = ledger.extra_mbps or service.guarantee == "survivable"
        self._failures = [NO_FAILURE, *(ledger.network.failures if protected else ())]
        self._failure_index = {failure: index for index, failure in enumerate(self._failures)}
        self._room_mbps = np.tile(ledger.capacity_mbps - ledger.working_mbps, (len(self._failures), 1))
        for failure, extra in ledger.extra_mbps.items():
            self._room_mbps[self._failure_index[failure]] -= extra
        np.maximum(self._room_mbps, 0.0, out=self._room_mbps)
        self._rows: defaultdict[int, dict[Failure, int]] = defaultdict(dict)
        self._unseen = list(movable)
        self.pieces: dict[str, list[Piece]] = {}
        self.columns: list[Column] = []
        self.newcomer = Piece(service, service.mbps, None, ledger.load_of(old.tunnels), NOTHING)
        self.pieces[service.id] = [self.newcomer]
        self._open(self.newcomer)
        self._settled: set[Piece] = set()
        self._banned: Collection[Column] = ()
        self._firm = ledger

    def restrict(self, firm: Ledger, fixed: Collection[Column], banned: Collection[Column]) -> None:
        """Give some pieces to one column each, and close others. `firm` holds the load that cannot move."""
        self._settled, self._banned = {column.piece for column in fixed}, banned
        self._firm = firm = firm.copy()
        for column in fixed:
            service, whole = column.piece.service, _whole(column)
            firm.apply({service.id: Booking(service, service, whole)})

        def is_open(column: Column) -> bool:
            if column.route is None or column in fixed:
                return True
            if column.piece in self._settled or column in banned:
                return False
            return column.piece.service.split or has_room(firm, column.piece.service, _whole(column))

        self._effort.spend(20 * len(self.columns))
        upper = [np.inf if is_open(column) else 0.0 for column in self.columns]
        self._program.set_bounds(range(len(self.columns)), 0.0, upper)

    def bound(self, column: Column, lower_mbps: float, upper_mbps: float) -> None:
        self._program.set_bounds([column.index], lower_mbps, upper_mbps)

    def solve(self, polish: int = 2) -> tuple[float, dict[Column, float]] | None:
        """The cost and each used column's rate, or None if some traffic stays unplaced.

        Once everything is placed, up to `polish` more rounds look for routes that lower the cost.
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
            placed = all(column.route for column in rates)
            polish -= placed
            if (placed and polish < 0) or not self._add_better_columns(solution.duals):
                return (solution.objective, rates) if placed else None

    def _add_overbooked_rows(self, rates: dict[Column, float]) -> bool:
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
        before = self._program.rows
        for at in np.flatnonzero(excess_mbps.max(axis=0) > EPSILON / 2):
            worst = np.argsort(-excess_mbps[:, at], kind="stable")[:3]
            for index in worst[excess_mbps[worst, at] > EPSILON / 2]:
                self._add_row(int(index), arcs[at])
        return self._program.rows > before

    def _add_row(self, failure_index: int, arc: int) -> None:
        failure = self._failures[failure_index]
        if failure not in self._rows[arc]:
            terms = {
                column.index: times
                for column in self.columns
                if (times := column.change.during(failure, arc))
            }
            self._rows[arc][failure] = self._program.add_row(terms, upper=self._room_mbps[failure_index, arc])

    def _add_better_columns(self, duals: Vector) -> bool:
        tolls = Tolls(self._rows, duals, len(self._cost))
        added = 0
        for piece, to_beat in self._worth_pricing(tolls, duals):
            route = self._cheapest_route(piece, tolls)
            if route is None or any(route == column.route for column in piece.columns) or route == piece.home:
                continue
            change = load_of(self._ledger, piece.service, route).minus(piece.released)
            if self._cost_of(piece, route) + tolls.of(change) < to_beat - 1e-4:
                self._open(piece)
                self._add_column(piece, route, change)
                if (added := added + 1) == COLUMNS_PER_ROUND:
                    break
        return added > 0

    def _worth_pricing(self, tolls: Tolls, duals: Vector) -> Iterator[tuple[Piece, float]]:
        """The pieces that might gain from a new route, most first, each with the price that it must beat."""
        unseen, self._unseen = self._unseen, []
        for booking in unseen:
            usage = self._ledger.usage[booking.service.id]
            if tolls.touch(usage):
                self.pieces[booking.service.id] = _pieces_of(self._ledger, booking)
            else:
                self._unseen.append(booking)
        ranked = []
        for piece in (piece for pieces in self.pieces.values() for piece in pieces):
            to_beat = 0.0 if piece.row is None else float(duals[piece.row])
            if piece not in self._settled and (gain := to_beat + tolls.of(piece.released)) > 1e-3:
                ranked.append((piece is not self.newcomer, -round(gain, 3), len(ranked), piece, to_beat))
        return ((piece, to_beat) for *_, piece, to_beat in sorted(ranked))

    def _cheapest_route(self, piece: Piece, tolls: Tolls) -> Route | None:
        cost = self._cost * (NEWCOMER_WEIGHT if piece is self.newcomer else 1.0)
        cost[list(piece.held)] = 0.0
        service = piece.service

        def backup(failure: Failure) -> Vector:
            return 1e-3 * backup_growth(self._ledger, piece.mbps, failure) + tolls.during.get(failure, 0.0)

        needed_mbps = min(least_mbps(service), piece.mbps) if service.split else piece.mbps
        banned = [column.route for column in piece.columns if column.route and column in self._banned]
        prices = Prices(cost + tolls.working, backup)
        return RouteSearch(self._firm, service, needed_mbps, prices, self._effort).cheapest(banned, compare=3)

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
            self._add_column(piece, None, NOTHING.minus(piece.released))
            if piece.home:
                self._add_column(piece, piece.home, NOTHING)

    def _add_column(self, piece: Piece, route: Route | None, change: Load) -> None:
        assert piece.row is not None
        rows = {piece.row: 1.0}
        for arc in sorted(set(change.working).union(*change.extra.values())):
            for failure, row in self._rows.get(arc, {}).items():
                if times := change.during(failure, arc):
                    rows[row] = times
        column = Column(
            piece, route, change, self._program.add_column(self._cost_of(piece, route), rows=rows)
        )
        self.columns.append(column)
        piece.columns.append(column)


def _pieces_of(ledger: Ledger, booking: Booking) -> list[Piece]:
    pairs = zip(booking.allocation.tunnels, released_by_tunnels(ledger, booking), strict=True)
    return [
        Piece(booking.service, tunnel.mbps, route_of(tunnel), load.working, load) for tunnel, load in pairs
    ]


def _whole(column: Column) -> Allocation:
    assert isinstance(column.route, Tunnel)
    return allocation_of([(column.route, column.piece.mbps)], column.piece.mbps)
