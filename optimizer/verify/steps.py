"""The check of steps against capacity: after each, during each, and under each failure."""

import copy
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping

from optimizer.model import Arc, Booking, Failure, LinkKey, Network, Step
from optimizer.verify.bookings import DEDICATED, Footprint, examine
from optimizer.verify.delays import check_delays
from optimizer.verify.functions import check_alive, check_server
from optimizer.verify.switches import SwitchSums
from optimizer.verify.violation import TOLERANCE, UNITS_PER_MBPS, SwitchOverload, Violation, units

Change = Mapping[str, Footprint | None]


class Verifier:
    """Keeps its own sums of what is booked, so that a check costs only as much as the step changes."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._limit = {arc: units(network.link(*arc).capacity_mbps) + TOLERANCE for arc in network.arcs}
        self._booked: dict[str, Footprint] = {}
        self._working: Counter[Arc] = Counter()
        self._promises: Counter[Arc] = Counter()
        self._extra: defaultdict[Arc, Counter[Failure]] = defaultdict(Counter)
        self._functions: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._express: dict[str, Booking] = {}
        self._examined: dict[str, tuple[Booking | None, Footprint | None]] = {}
        self._switches: SwitchSums | None = None  # kept from the first service with `protect: switches` on

    def copy(self) -> "Verifier":
        twin = copy.copy(self)
        twin._booked, twin._working, twin._promises = dict(self._booked), +self._working, +self._promises
        twin._extra = defaultdict(Counter, {arc: +extra for arc, extra in self._extra.items()})
        twin._functions = defaultdict(Counter, {node: +load for node, load in self._functions.items()})
        twin._express = dict(self._express)
        twin._switches = self._switches.copy() if self._switches else None
        return twin

    def check(
        self, steps: Iterable[Step], down: Collection[LinkKey] = (), dead: Collection[tuple[str, str]] = ()
    ) -> None:
        """Raise Violation unless the steps, in order, keep every guarantee. Nothing is recorded.

        No service may move or grow on a link that is `down`, or through a (node, function) that is `dead`.
        """
        undo, self._examined = [], {}
        try:
            for step in steps:
                after = self._examine(step)
                self._examined.update((name, (step[name], after[name])) for name in step)
                undo.append(before := self._swap(after))
                self._check_change(before, after, down)
                for name, booking in step.items() if dead else ():
                    old, new = before[name] or Footprint(), after[name] or Footprint()
                    if booking and (_takes_more(old, new) or new.functions - old.functions):
                        check_alive(booking, dead)
                self._check_delays(before, after)
        finally:
            for before in reversed(undo):
                self._swap(before)

    def take(self, step: Step) -> None:
        """Check a step and record it, at the cost of one look. After a Violation the sums are of no use.

        Delays are not checked, as that takes a look at all express services.
        """
        after = self._examine(step)
        self._check_change(self._swap(after), after, ())

    def record(self, step: Step) -> None:
        """Take a step as done."""
        self._swap(self._examine(step))

    def _examine(self, step: Step) -> Change:
        """What the last check has found out about the very same bookings is used again."""
        change = {}
        for name, booking in step.items():
            checked, footprint = self._examined.get(name, (None, None))
            if booking is not checked:
                footprint = examine(self._network, booking) if booking else None
            change[name] = footprint
        return change

    def _swap(self, change: Change) -> Change:
        if self._switches is None and any(map(_protects_switches, change.values())):
            self._switches = SwitchSums(self._network)
            for booked in self._booked.values():
                self._switches.count(booked, 1)
        replaced = {name: self._booked.pop(name, None) for name in change}
        for name, footprint in change.items():
            if old := replaced[name]:
                self._count(old, -1)
                self._express.pop(name, None)
            if footprint:
                self._count(footprint, 1)
                self._booked[name] = footprint
                if footprint.express:
                    self._express[name] = footprint.express
        return replaced

    def _count(self, footprint: Footprint, sign: int) -> None:
        for arc, amount in footprint.working.items():
            self._working[arc] += sign * amount
            self._promises[arc] += sign * footprint.holds_in_updates
        for (arc, failure), amount in footprint.extra.items():
            self._extra[arc][failure] += sign * amount
        for (node, function), amount in footprint.functions.items():
            self._functions[node][function] += sign * amount
        if self._switches:
            self._switches.count(footprint, sign)

    def _check_change(self, before: Change, after: Change, down: Collection[LinkKey]) -> None:
        leaving: Counter[Arc] = Counter()
        leaving_functions: defaultdict[str, Counter[str]] = defaultdict(Counter)
        promised: set[Arc] = set()
        grown: set[Arc] = set()
        backed_up: set[Arc] = set()
        servers: set[str] = set()
        for name in after:
            old, new = before[name] or Footprint(), after[name] or Footprint()
            leaving += old.working - new.working
            for (node, function), amount in (old.functions - new.functions).items():
                leaving_functions[node][function] += amount
            if old.holds_in_updates:
                promised.update(old.working)
            if self._switches and new.survivable and not _is_same_but_slower(old, new):
                backed_up.update(new.crossed)
            if _takes_more(old, new):
                grown.update(new.working, (arc for arc, _ in new.extra))
                for link in down:
                    if link in new.crossed or link[::-1] in new.crossed:
                        raise Violation(f"{name} uses {link}, which is down")
            servers.update(node for node, _ in new.functions - old.functions)
        for arc in grown:
            self._check_arc(arc, self._working[arc], "")
            # Old and new paths are both in use during a step: the sum of max(before, after), Definition 5.1.
            if arc in promised or self._promises[arc]:
                self._check_arc(arc, self._working[arc] + leaving[arc], " during a step")
            # The sum of max(working, recovery) under each failure, constraint 5g.
            if extra := self._extra.get(arc):
                worst = max(extra, key=extra.__getitem__)
                self._check_arc(arc, self._working[arc] + extra[worst], " under a failure")
        for arc in grown | backed_up if self._switches else ():
            if self._switches and (added := self._switches.worst(arc)):
                when = f" when switch {added[1]} fails"
                self._check_arc(arc, self._working[arc] + added[0], when, SwitchOverload)
        for node in servers:
            load = self._functions[node] + leaving_functions[node]
            dedicated_cores = load.pop(DEDICATED, 0) / UNITS_PER_MBPS
            check_server(self._network, node, load, dedicated_cores=dedicated_cores)

    def _check_delays(self, before: Change, after: Change) -> None:
        if any(footprint and footprint.express for footprint in after.values()):
            others = {name: booking for name, booking in self._express.items() if name not in after}
            replaced = {name: old.express for name, old in before.items() if old and old.express}
            check_delays(self._network, others | replaced, self._express)

    def _check_arc(self, arc: Arc, load: int, when: str, error: type[Violation] = Violation) -> None:
        if load > self._limit[arc]:
            capacity = self._network.link(*arc).capacity_mbps
            carried = f"{load / UNITS_PER_MBPS:.9g} of {capacity:g} Mbit/s"
            raise error(f"{arc[0]} -> {arc[1]} would carry {carried}{when}", (arc,))


def _protects_switches(footprint: Footprint | None) -> bool:
    return bool(footprint and footprint.survivable and footprint.survivable.service.protect == "switches")


def _takes_more(old: Footprint, new: Footprint) -> bool:
    """Whether a booking moves, or needs more anywhere. One that only gives capacity back harms nobody."""
    if new.crossed != old.crossed or new.working.keys() != old.working.keys():
        return True
    if any(amount > old.working[arc] for arc, amount in new.working.items()):
        return True
    return any(
        new.working[arc] + amount > old.working[arc] + old.extra.get((arc, failure), 0)
        for (arc, failure), amount in new.extra.items()
    )


def _is_same_but_slower(old: Footprint, new: Footprint) -> bool:
    """Whether a survivable service keeps its terms, walks and detours, with no tunnel at a higher rate."""
    if not (old.survivable and new.survivable) or _takes_more(old, new):
        return False
    before, after = old.survivable.allocation.tunnels, new.survivable.allocation.tunnels
    return (
        old.survivable.service.protection == new.survivable.service.protection
        and [(t.path, t.detours) for t in before] == [(t.path, t.detours) for t in after]
        and all(now.mbps <= then.mbps for then, now in zip(before, after, strict=True))
    )
