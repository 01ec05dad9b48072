"""Labels, group ids and meter ids."""

from collections.abc import Collection, Mapping

from controller.errors import Refused
from optimizer.model import Refusal


class Numbers:
    """Gives each name a number that is unique in its scope, and the same one for as long as it is kept.

    A name is its scope, a line break and the rest. Numbers are handed out in rotation, so that a packet
    that is very late does not meet its label with a new meaning.
    """

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._taken: dict[str, set[int]] = {}
        self._last: dict[str, int] = {}

    def number(self, name: str, choices: range) -> int:
        if name not in self._numbers:
            scope = _scope(name)
            taken = self._taken.setdefault(scope, set())
            if len(taken) >= len(choices):
                raise Refused(Refusal("NO_LABELS", f"all {len(choices)} numbers for {scope} are in use"))
            number = self._last.get(scope, choices.start - 1)
            while (number := number + 1 if number + 1 in choices else choices.start) in taken:
                pass
            self._last[scope] = number
            self.recall({name: number})
        return self._numbers[name]

    def recall(self, numbers: Mapping[str, int]) -> None:
        self._numbers.update(numbers)
        for name, number in numbers.items():
            self._taken.setdefault(_scope(name), set()).add(number)

    def keep_only(self, names: Collection[str]) -> None:
        if len(names) != len(self._numbers):
            for name in self._numbers.keys() - names:
                self._taken[_scope(name)].discard(self._numbers.pop(name))


def _scope(name: str) -> str:
    return name.partition("\n")[0]
