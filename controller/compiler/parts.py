"""Services' rules in parts, so that tunnels which end alike are compiled, kept and sent only once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from controller.compiler.numbers import Numbers
from controller.rules import Rule
from optimizer.model import Booking


@dataclass(eq=False, slots=True)
class Part:
    """Rules that stand or fall together: those of one `label`, or those that a service has to itself.

    Its packets go on into the parts that it `needs`. `numbers` are the names of the labels and ids that it
    holds, its own label first. `users` counts what needs it, and `laid` how many of those are wanted on the
    switches.
    """

    label: str | None = None
    rules: list[Rule] = field(default_factory=list)
    numbers: tuple[str, ...] = ()
    needs: "tuple[Part, ...]" = ()
    users: int = 1
    laid: int = 0

    def lay(self) -> Iterator["Part"]:
        """Want this part once more. Yields those that were not wanted before."""

        def is_new(part: Part) -> bool:
            part.laid += 1
            return part.laid == 1

        return self.walk(is_new)

    def lift(self) -> Iterator["Part"]:
        """Undo a `lay`. Yields the parts that are no longer wanted."""

        def is_unwanted(part: Part) -> bool:
            part.laid -= 1
            return not part.laid

        return self.walk(is_unwanted)

    def walk(self, enters: Callable[["Part"], bool]) -> Iterator["Part"]:
        """This part and those that it needs, as far as `enters` allows."""
        pending = [self]
        while pending:
            if enters(part := pending.pop()):
                yield part
                pending += part.needs


@dataclass(slots=True)
class ServiceRules:
    """`ingress` is the one rule that sends packets into the tunnels, which begin with the part `own`."""

    booking: Booking
    ingress: Rule
    own: Part

    @property
    def parts(self) -> list[Part]:
        parts, seen = [self.own], set()
        for part in parts:
            for needed in part.needs:
                if needed not in seen:
                    seen.add(needed)
                    parts.append(needed)
        return parts

    @property
    def tunnels(self) -> list[Rule]:
        return [rule for part in self.parts for rule in part.rules]


class Parts:
    """The parts in use, by label, and the numbers that they hold."""

    def __init__(self) -> None:
        self.numbers = Numbers()
        self.by_label: dict[str, Part] = {}
        self._made_from: object = None

    def start_from(self, ports: object) -> None:
        """Rules name ports. Parts that were made from other ports stay in use, but gain no further users."""
        if ports != self._made_from:
            self.by_label = {}
        self._made_from = ports

    def numbers_of(self, rules: ServiceRules) -> dict[str, int]:
        """All labels and ids that a service's rules hold, as the store keeps them."""
        return self.numbers.of(name for part in rules.parts for name in part.numbers)

    def release(self, part: Part) -> None:
        """Take one user from a part, and free the numbers of all that this leaves without any."""

        def is_unused(part: Part) -> bool:
            part.users -= 1
            return not part.users

        for unused in part.walk(is_unused):
            self.numbers.release(unused.numbers)
            if unused.label and self.by_label.get(unused.label) is unused:
                del self.by_label[unused.label]
