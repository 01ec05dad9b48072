"""Which updates must wait for which, so that all others can go to the switches side by side.

Decisions are taken on the ledger as it will be once all earlier ones are in place. Until an update has
drained, the capacity that it frees is therefore still held. A later update waits for it only if it needs
that capacity, or changes the same service.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from controller.books import Books
from controller.claims import claim_of
from controller.tasks import Future, Loop
from optimizer.ledger import EPSILON, Usage
from optimizer.model import Booking, Step

Resource = str | tuple[str, str]
"""An arc, or the name of a node whose server runs functions."""
Amounts = dict[Resource, float]
_NOTHING = Usage({}, {}, {}, {}, {})


class Kind(Enum):
    REQUEST = auto()
    """It fails if the store cannot be written."""
    REPAIR = auto()
    """It goes on without the store, which catches up when it can."""
    FACT = auto()
    """A repair that describes what has happened already, and so waits for no capacity."""


@dataclass(eq=False, slots=True)
class Update:
    """A decision's steps on their way to the switches. `before` has the bookings that each step replaces.

    `booked` steps are in the ledger, and `switched` have had their traffic moved. It is `stopped` if the
    ledger takes steps back. `confirmed` gives the outcome; `ended` follows the drain, and `cleaned` the
    removal of old rules.

    A fact that the switches have carried out by themselves only tidies their rules, and is put off until it
    is `due`. As a rule the service's repair comes first, and as its `successor` makes it needless.
    """

    steps: Sequence[Step]
    kind: Kind
    before: list[Step] = field(default_factory=list)
    booked: int = 0
    switched: int = 0
    started: bool = False
    holds: Amounts = field(default_factory=dict)
    lanes: list[Hashable] = field(default_factory=list)
    follows: "list[Update]" = field(default_factory=list)
    needs_room_of: "list[Update]" = field(default_factory=list)
    due: Future[None] | None = None
    successor: "Update | None" = None
    stopped: Future[None] = field(default_factory=Future)
    needed: Future[None] = field(default_factory=Future)  # another update waits for its end
    confirmed: Future[None] = field(default_factory=Future)
    in_place: Future[None] = field(default_factory=Future)
    ended: Future[None] = field(default_factory=Future)
    cleaned: Future[None] = field(default_factory=Future)

    def states(self) -> dict[str, list[Booking | None]]:
        """For each service, its booking before the update and after each step, changed or not."""
        first: dict[str, Booking | None] = {}
        for before in reversed(self.before):
            first.update(before)
        states = {name: [booking] for name, booking in first.items()}
        for step in self.steps:
            for name, bookings in states.items():
                bookings.append(step.get(name, bookings[-1]))
        return states


class Schedule:
    """Books updates, and takes them back. Only the decider calls `book` and `take_back`.

    `open` has the updates that have not ended, oldest first.
    """

    def __init__(self, loop: Loop, books: Books) -> None:
        self.open: dict[Update, None] = {}
        self._loop, self._books = loop, books
        self._lanes: dict[Hashable, list[Update]] = {}
        self._put_off: list[Future[None]] = []
        self._holders: dict[Resource, dict[Update, float]] = {}
        self._held: Amounts = {}

    async def book(self, steps: Sequence[Step], kind: Kind) -> Update:
        """Put the steps in the ledger, and work out what they must wait for."""
        update, ledger = Update(steps, kind), self._books.ledger
        usages: dict[str, list[Usage]] = {}
        lanes: dict[Hashable, None] = {}
        for step in steps:
            update.before.append(before := {name: ledger.bookings.get(name) for name in step})
            for name, booking in step.items():
                usages.setdefault(name, [ledger.usage.get(name, _NOTHING)])
                self._books.book(name, booking)
                usages[name].append(ledger.usage.get(name, _NOTHING))
                lanes |= dict.fromkeys([name, *(claim_of(b.request) for b in (before[name], booking) if b)])
                await self._loop.pause()
        update.booked, update.lanes = len(steps), list(lanes)
        holds, claims = await self._beyond(usages.values(), -1), await self._beyond(usages.values(), 0)
        queues = [self._lanes[lane] for lane in lanes if lane in self._lanes]
        update.follows = list({e: None for queue in queues for e in queue if e.due or e is queue[-1]})
        for lane in lanes:
            self._lanes.setdefault(lane, []).append(update)
        self._set_holds(update, holds)
        if kind is not Kind.FACT:
            update.needs_room_of = list(dict.fromkeys(self._in_the_way(update, claims)))
        for earlier in update.needs_room_of:
            earlier.needed.resolve()
        self._go_before_facts(update)
        if kind is Kind.FACT and not update.follows and _has_happened(update):
            update.due, update.started = Future(), True
            self._put_off.append(update.due)
        self.open[update] = None
        return update

    async def tidy_up(self) -> None:
        """Let the facts that have been put off go to the switches."""
        put_off, self._put_off = self._put_off, []
        for due in put_off:
            due.resolve()
            await self._loop.pause()

    def _go_before_facts(self, update: Update) -> None:
        """Take the place of this service's fact that is put off, and call up those that it must wait for."""
        for earlier in (*update.needs_room_of, *update.follows):
            if earlier.due and not earlier.due.done:
                if earlier not in update.needs_room_of and _same_service(update, earlier):
                    earlier.successor = update
                    update.follows.remove(earlier)
                earlier.due.resolve()

    async def take_back(self, update: Update, keep: int) -> None:
        """Stop an update, and take all but its first `keep` steps out of the ledger.

        The updates that wait for it must have been taken back first. One that has started goes on holding
        all that it may have put on the links.
        """
        booked, update.booked = update.booked, keep
        if update.started:
            ledger, usages = self._books.ledger, []
            update.stopped.resolve()
            for bookings in update.states().values():
                usages.append([ledger.usage_of(b.service, b.allocation) if b else _NOTHING for b in bookings])
                await self._loop.pause()
            holds = await self._beyond(usages, keep)
            if not update.ended.done:
                self._set_holds(update, holds)
        update.stopped.resolve()
        for before in reversed(update.before[keep:booked]):
            for name, booking in before.items():
                self._books.book(name, booking)
                await self._loop.pause()

    def waiting_for(self, updates: Iterable[Update]) -> list[Update]:
        """These updates, and all that have not started and wait for one of them, however indirectly."""
        found = set(updates)
        for update in self.open:
            if not update.started and not found.isdisjoint((*update.follows, *update.needs_room_of)):
                found.add(update)
        return [update for update in self.open if update in found]

    def leave_lanes(self, update: Update) -> None:
        """Let the next change of the same services go ahead."""
        for lane in update.lanes:
            self._lanes[lane].remove(update)
            if not self._lanes[lane]:
                del self._lanes[lane]
        update.in_place.resolve()

    def end(self, update: Update) -> None:
        """Free the capacity that an update has held."""
        self._set_holds(update, {})
        del self.open[update]
        # Or each update would keep all earlier ones in memory.
        update.follows, update.needs_room_of, update.successor = [], [], None
        update.ended.resolve()

    def _in_the_way(self, update: Update, claims: Amounts) -> Iterator[Update]:
        """The oldest holders of each resource that must end before the update's claim on it fits."""
        ledger = self._books.ledger
        for resource, claim in claims.items():
            if resource not in self._holders:
                continue
            excess = math.inf  # instances come in whole cores, so on a server any other's load may matter
            if not isinstance(resource, str):
                arc = ledger.network.arc_index[resource]
                booked = ledger.working_mbps[arc] + ledger.backup_mbps[arc]
                excess = booked + self._held[resource] - ledger.capacity_mbps[arc]
            if excess <= EPSILON:
                continue
            others = {
                other: amount for other, amount in self._holders[resource].items() if other is not update
            }
            # A service does not compete with its own earlier packets.
            excess -= min(
                claim, sum(amount for other, amount in others.items() if _same_service(update, other))
            )
            for other, amount in others.items():
                if excess <= EPSILON:
                    break
                yield other
                excess -= 0.0 if _same_service(update, other) else amount

    async def _beyond(self, histories: Iterable[Sequence[Usage]], reference: int) -> Amounts:
        """The most that services use in any of their states, beyond what they use in one of them."""
        arcs = self._books.ledger.network.arcs
        total: Amounts = {}
        for usages in histories:
            most: Amounts = {}
            for usage in usages:
                for arc, mbps in _excess(usage, usages[reference]) if usage is not usages[reference] else ():
                    resource = arc if isinstance(arc, str) else arcs[arc]
                    most[resource] = max(most.get(resource, 0.0), mbps)
            for resource, amount in most.items():
                total[resource] = total.get(resource, 0.0) + amount
            await self._loop.pause()
        return total

    def _set_holds(self, update: Update, holds: Amounts) -> None:
        for resource, amount in update.holds.items():
            del self._holders[resource][update]
            self._held[resource] -= amount
            if not self._holders[resource]:
                del self._holders[resource], self._held[resource]
        update.holds = holds
        for resource, amount in holds.items():
            self._holders.setdefault(resource, {})[update] = amount
            self._held[resource] = self._held.get(resource, 0.0) + amount


def _has_happened(update: Update) -> bool:
    """Whether the switches already treat a service as a fact says: on its detour, or as plain traffic.

    They do not where the controller must switch to recovery tunnels, or a detour has no room.
    """
    ((name, new),) = update.steps[0].items()
    old = update.before[0][name]
    if not (old and new) or old is new or old.allocation.recovery:
        return False
    return bool(new.allocation.tunnels) or not any(tunnel.detours for tunnel in old.allocation.tunnels)


def _same_service(update: Update, other: Update) -> bool:
    """Whether both change just one service, and the same one."""
    steps = [*update.steps, *other.steps]
    return len(steps) == 2 and len(steps[0]) == 1 and steps[0].keys() == steps[1].keys()


def _excess(usage: Usage, reference: Usage) -> Iterator[tuple[int | str, float]]:
    """What `usage` has beyond `reference`: on arcs, with no failure and under each; and on servers."""
    for arc, mbps in usage.working.items():
        if (more := mbps - reference.working.get(arc, 0.0)) > EPSILON:
            yield arc, more
    for failure, extra in usage.extra.items():
        allowed = reference.extra.get(failure, {})
        for arc, mbps in extra.items():
            more = (
                mbps + usage.working.get(arc, 0.0) - allowed.get(arc, 0.0) - reference.working.get(arc, 0.0)
            )
            if more > EPSILON:
                yield arc, more
    for loads, others in ((usage.functions, reference.functions), (usage.cores, reference.cores)):
        for site, amount in loads.items():
            if (more := amount - others.get(site, 0.0)) > EPSILON:
                yield site[0], more
