"""Where every flow should end up so that a newcomer fits: branch and price over the relaxation."""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from optimizer.flows.default.effort import Effort
from optimizer.flows.default.relaxation import Column, Piece, Relaxation
from optimizer.flows.default.tunnels import Share, allocation_of, dust_mbps, is_sound, least_mbps
from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Booking, Service

Rates = dict[Column, float]
Branch = tuple[tuple[Column, ...], tuple[Column, ...]]
"""The columns that carry their whole piece, and the columns that carry nothing."""
ROUND_FROM = 4
"""Among many small flows, settling one leaves the next in part. So from this depth a dive rounds."""
BACKTRACKING_SHARE = 0.12
"""The part of the effort that may be spent after the first dive, which finds most answers."""


class Targets:
    """Iterates over final states, each given as the allocations that change, the newcomer's included.

    A caller that has reached one sets `to_beat`, and from then on sees only cheaper ones. The search dives
    first, then departs from its first choice once, and so on, until the branches or the effort run out.
    """

    def __init__(
        self,
        ledger: Ledger,
        firm: Ledger,
        movable: Sequence[Booking],
        service: Service,
        old: Allocation,
        effort: Effort,
    ) -> None:
        self._relaxation = Relaxation(ledger, movable, service, old, effort)
        self._firm, self._effort, self._after_dive = firm, effort, effort.left * BACKTRACKING_SHARE
        self.to_beat = math.inf

    def __iter__(self) -> Iterator[dict[str, Allocation]]:
        order = count(1)
        offered: list[dict[str, Allocation]] = []
        queue: list[tuple[int, bool, float, int, Branch]] = [(0, False, 0.0, 0, ((), ()))]
        while queue:
            departures, _, bound, _, (fixed, banned) = heapq.heappop(queue)
            if bound >= self.to_beat * (1 - 1e-3):
                continue
            self._relaxation.restrict(self._firm, fixed, banned)
            solved = self._relaxation.solve()
            if solved is None or solved[0] >= self.to_beat * (1 - 1e-3):
                self._effort.left = min(self._effort.left, self._after_dive)
                continue
            cost, rates = solved
            column = self._most_urgent_fraction(rates)
            final = rates if column is None else self._rounded(rates) if len(fixed) >= ROUND_FROM else None
            if final:
                target = self._allocations(final if column else self._without_dust(final))
                if target and target not in offered:
                    offered.append(target)
                    yield target
                self._effort.left = min(self._effort.left, self._after_dive)
                column = column or self._next_to_vary(rates, fixed)
            if column:
                for rank, branch in enumerate(_branches(column, fixed, banned)):
                    heapq.heappush(queue, (departures + (rank > 0), rank > 0, cost, next(order), branch))

    def _most_urgent_fraction(self, rates: Rates) -> Column | None:
        """Of the new routes that carry part of an unsplit flow, the fullest: the newcomer's first."""
        partial = [
            column
            for column, mbps in rates.items()
            if not column.piece.service.split
            and column.route != column.piece.home
            and mbps < column.piece.mbps - EPSILON / 10
        ]
        newcomer = self._relaxation.newcomer
        return max(
            partial, key=lambda one: (one.piece is newcomer, rates[one] / one.piece.mbps), default=None
        )

    def _rounded(self, rates: Rates) -> Rates | None:
        """The rates with each unsplit flow that has begun to move wholly on its new route, if that fits."""
        rounded = {column: mbps for column, mbps in rates.items() if column.piece.service.split}
        ranked = sorted(rates, key=lambda one: (one.route != one.piece.home, rates[one]))
        chosen = {column.piece: column for column in ranked if column not in rounded}
        rounded.update({column: piece.mbps for piece, column in chosen.items()})
        return rounded if self._relaxation.fits(rounded) else None

    def _next_to_vary(self, rates: Rates, fixed: Sequence[Column]) -> Column | None:
        """A choice that a state out of reach has left open: the largest move, or else a flow that stays."""
        open_choices = [column for column in rates if column not in fixed]
        return max(open_choices, key=lambda one: (one.route != one.piece.home, rates[one]), default=None)

    def _without_dust(self, rates: Rates) -> Rates:
        """Empty each column that carries a trifle, or else give it a rate that is worth a tunnel."""
        tried: set[Column] = set()
        while dust := [column for column in rates if column not in tried and _is_dust(column, rates[column])]:
            column = min(dust, key=rates.__getitem__)
            tried.add(column)
            service = column.piece.service
            worthwhile_mbps = min(dust_mbps(service), column.piece.mbps)
            for limits in ((0.0, 0.0), (worthwhile_mbps, np.inf), (least_mbps(service), np.inf)):
                self._relaxation.bound(column, *limits)
                if solved := self._relaxation.solve(polish=False):
                    rates = solved[1]
                    break
        return rates

    def _allocations(self, rates: Rates) -> dict[str, Allocation] | None:
        carried: dict[Piece, list[Share]] = {}
        for column, mbps in rates.items():
            if column.route:
                carried.setdefault(column.piece, []).append((column.route, mbps))
        target = {}
        for name in dict.fromkeys(one.piece.service.id for one in rates if one.route != one.piece.home):
            pieces = self._relaxation.pieces[name]
            shares = [share for piece in pieces for share in carried.get(piece) or _at_home(piece)]
            service = pieces[0].service
            target[name] = allocation_of(shares, service.mbps)
            if not is_sound(service, target[name]):
                return None
        return target


def _branches(column: Column, fixed: tuple[Column, ...], banned: tuple[Column, ...]) -> list[Branch]:
    """An unsplit flow takes this route, or stays at home, or does neither. A split one does without it."""
    if column.piece.service.split:
        return [(fixed, (*banned, column))]
    homes = [one for one in column.piece.columns if one.route and one.route == one.piece.home]
    choices = [choice for choice in dict.fromkeys([column, *homes]) if choice not in banned]
    return [*(((*fixed, choice), banned) for choice in choices), (fixed, (*banned, *choices))]


def _at_home(piece: Piece) -> list[Share]:
    return [(piece.home, piece.mbps)] if piece.home else []


def _is_dust(column: Column, mbps: float) -> bool:
    return mbps < min(dust_mbps(column.piece.service), column.piece.mbps) - EPSILON
