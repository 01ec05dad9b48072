"""A whole repair as one sequence of steps. The live controller takes the same pieces one call at a time."""

from collections.abc import Callable, Iterable, Sequence

from optimizer.admission.condition import by_guarantee
from optimizer.admission.placing import Placer
from optimizer.admission.reclaiming import reclaim_homes
from optimizer.admission.repair import Repair
from optimizer.admission.sequence import StepSequence
from optimizer.model import Refusal, Step
from optimizer.policy import NO_SEARCH

Piece = Callable[[str, float], list[Step] | Refusal]


class Mending:
    """Adds repairs to a sequence. `deadline` bounds all of their searches together."""

    def __init__(self, sequence: StepSequence, placer: Placer, lost: frozenset[str], deadline: float) -> None:
        self._sequence, self._placer, self._deadline = sequence, placer, deadline
        self._repair = Repair(sequence.ledger, sequence.promised, placer, lost)

    def mend(self, names: Sequence[str]) -> list[str]:
        """Take all the repairs that fit for these services, which are given oldest first.

        Routes come before backups, a stronger guarantee before a weaker, and within one guarantee free
        capacity is offered to all before room is searched for any. What a repair frees is offered again.
        Returns the services that have lacked room.
        """
        short = self._round(names, search=True)
        while short:
            taken = self._sequence.taken
            short = self._round(names, search=False)
            if self._sequence.taken == taken:
                break
        if short and self._repair.is_over():
            self.reclaim()
        if step := self._repair.settle(self._in_order(self._sequence.promised.away)):
            self._sequence.take(step)
        return short

    def reclaim(self) -> None:
        """Take every displaced service home, if the way can be cleared for all."""
        homes = self._repair.homes(self._in_order(self._sequence.promised.away))
        trial = self._sequence.branch()
        if reclaim_homes(trial, self._placer, homes, self._deadline):
            for step in trial.steps:
                self._sequence.take(step, alone=True)

    def _round(self, names: Sequence[str], search: bool) -> list[str]:
        """Offer each piece to each service. Returns those that lack room."""
        repair, classes = self._repair, by_guarantee(self._sequence.ledger.bookings, names)
        names = [name for members in classes for name in members]
        self._sequence.take_what_fits(repair.homes(names))
        short = []
        for piece, members in (*((repair.reroute, members) for members in classes), (repair.protect, names)):
            if refused := self._offer(piece, members, NO_SEARCH):
                self._straighten(names)
                short += self._offer(piece, refused, self._deadline if search else NO_SEARCH)
        self._straighten(names)
        return short

    def _offer(self, piece: Piece, names: Iterable[str], deadline: float) -> list[str]:
        """Take one piece for each service in turn. Returns those that more room might help."""
        refused = []
        for name in names:
            steps = piece(name, deadline)
            if steps.reason != "NO_PATH" if isinstance(steps, Refusal) else not self._sequence.attempt(steps):
                refused.append(name)
        return refused

    def _straighten(self, names: Iterable[str]) -> None:
        for name, booking in self._repair.straighten(names).items():
            self._sequence.attempt([{name: booking}])

    def _in_order(self, names: set[str]) -> list[str]:
        bookings = self._sequence.ledger.bookings
        oldest_first = (name for name in bookings if name in names) if names else ()
        return [name for members in by_guarantee(bookings, oldest_first) for name in members]
