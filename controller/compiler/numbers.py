"""Labels, group ids and meter ids."""

from collections.abc import Iterable, Mapping

from controller.errors import Refused
from optimizer.model import Refusal


class Numbers:
    """Gives each name a number that is unique in its scope, and the same one for as long as it is held.

    A name is its scope, a line break and the rest. Numbers are handed out in rotation, so that a packet
    that is very late does not meet its label with a new meaning.
    """

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._holders: dict[str, int] = {}
        self._taken: dict[str, set[int]] = {}
        self._last: dict[str, int] = {}

    def __getitem__(self, name: str) -> int:
        return self._numbers[name]

    def of(self, names: Iterable[str]) -> dict[str, int]:
        return {name: self._numbers[name] for name in names}

    def hold(self, name: str, choices: range) -> int:
        """The name's number, which stays taken until each `hold` has had its `release`."""
        if name in self._numbers and self._numbers[name] not in choices:  # recalled, and no longer allowed
            self._free(name)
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
        self._holders[name] = self._holders.get(name, 0) + 1
        return self._numbers[name]

    def release(self, names: Iterable[str]) -> None:
        for name in names:
            self._holders[name] -= 1
            if not self._holders[name]:
                del self._holders[name]
                self._free(name)

    def recall(self, numbers: Mapping[str, int]) -> None:
        """Take stored numbers, so that their names get them again."""
        for name, number in numbers.items():
            taken = self._taken.setdefault(_scope(name), set())
            if name not in self._numbers and number not in taken:
                self._numbers[name] = number
                taken.add(number)

    def free_unheld(self) -> None:
        """Free the recalled numbers that no rule has turned out to need."""
        for name in self._numbers.keys() - self._holders.keys():
            self._free(name)

    def _free(self, name: str) -> None:
        self._taken[_scope(name)].discard(self._numbers.pop(name))


def _scope(name: str) -> str:
    return name.partition("\n")[0]
