"""Carries what a service has spent of its meters' bursts over to its next meters.

A switch gives every new or modified meter a full bucket. So each resize would let a service that sends too
much put one more burst into the links' queues, which a fully reserved link never works off. Here the meters
are read around a resize, and the new ones get only the part of the burst that the service has left. It gets
the whole again once its share of the links has carried its debt away.

A switch shows a meter's counters, and not its bucket. So a debt is what the readings prove. They miss a burst
that followed a quiet spell, lost nothing, and was over before the resize, and one in the moment between the
last reading and the switch-over.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, cycle
from typing import NamedTuple, Protocol

from controller.compiler.meters import FRAME_KBIT, FULL, Allowance, grain_kbit, least_burst_kbit
from controller.compiler.parts import ServiceRules
from controller.errors import SwitchError
from controller.rules import Meter, MeterCount
from controller.tasks import Future, Loop, Turns
from optimizer.model import Booking

REVIEW_S, REVIEW_SLOWED_S = 1.0, 0.1
SECOND_LOOK_S = 0.05
"""A meter that drops packets within this time has an empty bucket."""
FURTHER_LOOKS_S = (0.007, 0.011, 0.017)
"""The pauses between further readings. They differ, so as not to fall in step with a sender's bursts."""
PATIENCE_S, LONGEST_WATCH_S = 0.5, 2.0
"""How long a resize waits for an express service to repay: if its debt stands still, and if it does not."""
LONGEST_WAIT_S = 10.0
SMALL_DEBT = 0.25
"""At most this share of a burst is overlooked: a queue has room for half as much again as all bursts."""
AMPLE_HEADROOM = 4 / 3
"""On links this much wider than their reservations, the queues hold two bursts of every service."""

Counts = Mapping[int, MeterCount]
"""A reading: the counters of some meters, by their ids."""


class Counters(Protocol):
    async def meter_counts(self, dpid: int, meter_ids: Sequence[int]) -> dict[int, MeterCount]:
        """The counters of those of these meters that exist. Raises SwitchError."""


class _Watched(NamedTuple):
    """A meter's last counters, the booking that it was made for, and that one's share of the links then."""

    seen: MeterCount | None
    booking: Booking
    share_mbps: float = math.inf


@dataclass
class _Account:
    """`debt_kbit` has passed a service's meters beyond its share of the links, and may be in their queues.

    The meters `has_dropped` at any time. The service `is_greedy` if they did so between two readings.
    """

    dpid: int
    debt_kbit: float = 0.0
    largest_burst_kbit: float = 0.0
    has_dropped: bool = False
    is_greedy: bool = False
    meters: dict[int, _Watched] = field(default_factory=dict)
    allowance: Allowance = FULL
    _watched_s: float = 0.0

    @property
    def has_sent(self) -> bool:
        return any(watched.seen and watched.seen.passed_kbit for watched in self.meters.values())

    def note(self, counts: Counts, share_mbps: Callable[[Booking], float]) -> bool:
        """Bring the debt up to date with a reading of `meters`. True if any has dropped more."""
        last = self._last_counts(counts)
        elapsed_s = _elapsed_s(last, counts)
        self._watched_s += elapsed_s if last else 0.0
        passed_kbit, dropped = self._traffic(last, counts)
        carried_kbit = self._keep(counts, share_mbps) * 1000 * elapsed_s
        self.debt_kbit = max(0.0, self.debt_kbit + passed_kbit - carried_kbit)
        self.has_dropped |= dropped
        self.is_greedy |= dropped and bool(last)
        return dropped

    def _last_counts(self, counts: Counts) -> Counts:
        """The reading before, of those meters that the switch has not made anew since."""
        last = {number: self.meters[number].seen for number in counts}
        return {number: seen for number, seen in last.items() if seen and seen.age_s <= counts[number].age_s}

    def _traffic(self, last: Counts, counts: Counts) -> tuple[float, bool]:
        """The kbit that have passed between two readings, and whether any packet was dropped."""
        passed_kbit, dropped = 0.0, False
        for number, now in counts.items():
            is_older = last and now.age_s > self._watched_s + REVIEW_SLOWED_S  # its past is not this debt
            before = last.get(number) or (now if is_older else MeterCount(0.0, 0.0, 0))
            passed_kbit += now.passed_kbit - before.passed_kbit
            dropped |= now.dropped > before.dropped
        return passed_kbit, dropped

    def _keep(self, counts: Counts, share_mbps: Callable[[Booking], float]) -> float:
        """Keep a reading for the next. Returns the share of the links that the service had at both ends."""
        earlier, self.meters, carried_mbps = self.meters, {}, 0.0
        for number, now in counts.items():
            booking = earlier[number].booking
            self.meters[number] = _Watched(now, booking, share := share_mbps(booking))
            carried_mbps = max(carried_mbps, min(share, earlier[number].share_mbps))
        return carried_mbps


class Buckets:
    """`installed` has each service's rules, and `headroom(booking)` its links' least capacity for each
    Mbit/s reserved. `on_outdated(names)` hears of services whose meters should be made anew.
    """

    def __init__(
        self, loop: Loop, counters: Counters, installed: Mapping[str, ServiceRules], burst_ms: float
    ) -> None:
        self.headroom: Callable[[Booking], float] = lambda booking: 1.0
        self.on_outdated: Callable[[Iterable[str]], None] = lambda names: None
        self._loop, self._counters, self._installed, self._burst_ms = loop, counters, installed, burst_ms
        self._accounts: dict[str, _Account] = {}
        self._turns, self._serials = Turns(), count(1)

    def allowance(self, name: str) -> Allowance:
        """What the service's meters get if they are made now."""
        return self._accounts[name].allowance if name in self._accounts else FULL

    def prepare(self, bookings: Iterable[Booking | None]) -> list[Future[None]]:
        """Work out the allowance of each of these bookings that gets new meters. Done once it is known."""
        return [
            self._loop.spawn(self._prepare(old, new))
            for new in filter(None, bookings)
            if (old := self._installed.get(new.service.id)) and _meters(old) and _is_resized(old.booking, new)
        ]

    async def close(self, rules: ServiceRules) -> None:
        """Take the last counts of meters that are about to be removed."""
        if account := self._accounts.get(rules.booking.service.id):
            await self._read(account, rules)

    async def may_have_queued(self, rules: ServiceRules) -> bool:
        """Whether a service that has been released may have left a burst in the queues."""
        account = self._accounts.pop(rules.booking.service.id, None) or _Account(rules.ingress[0])
        await self._read(account, rules)
        return account.has_dropped or account.debt_kbit > SMALL_DEBT * self._burst_kbit(rules.booking)

    def owes(self, name: str) -> bool:
        """Whether a service may have more than a small part of its burst in the queues."""
        return self.allowance(name) != FULL

    def warnings(self, name: str) -> list[str]:
        if not self.owes(name):
            return []
        return ["It was resized while it sent above its rate. Its burst stays short until it sends less."]

    async def _prepare(self, old: ServiceRules, new: Booking) -> None:
        """Find out what a service owes, and set the allowance of its next meters by that."""
        name = new.service.id
        known = self._accounts.get(name)
        account = known or _Account(old.ingress[0])
        dropping = await self._read(account, old)
        if not (known or account.has_sent):
            return
        if account.allowance.slowed:
            await self._await_repayment(account, old, new)
        elif new.service.express:
            await self._watch(account, old)
        elif dropping and not known and min(map(self.headroom, (old.booking, new))) < AMPLE_HEADROOM:
            await self._look_again(account, old, SECOND_LOOK_S)
        account.largest_burst_kbit = max(
            account.largest_burst_kbit, *map(self._burst_kbit, (old.booking, new))
        )
        account.allowance = self._due(account, new)
        if self._accounts.get(name) is not account:
            self._accounts[name] = account
            self._loop.spawn(self._review(name, account))

    async def _await_repayment(self, account: _Account, old: ServiceRules, new: Booking) -> None:
        """Wait until a slowed service has repaid its overdraft, as even the least burst is a loan."""
        unpaid_ms = self._overdraft_kbit(account, new) / (old.booking.service.mbps / 2)
        await self._loop.sleep(min(max(unpaid_ms / 1000, 0.0), LONGEST_WAIT_S))
        await self._read(account, old)

    async def _watch(self, account: _Account, rules: ServiceRules) -> None:
        """Wait for the moment at which an express service owes least, unless it turns out to be greedy.

        All that it owes comes off its next burst. A sender that keeps to its rate soon owes nothing.
        """
        started, least_kbit = self._loop.now(), math.inf
        overlooked_kbit = self._overlooked_kbit(account, rules.booking)
        for pause_s in chain([SECOND_LOOK_S], cycle(FURTHER_LOOKS_S)):
            if await self._look_again(account, rules, pause_s) or account.debt_kbit <= overlooked_kbit:
                return
            is_at_its_least = abs(account.debt_kbit - least_kbit) <= FRAME_KBIT
            if self._loop.now() - started >= (PATIENCE_S if is_at_its_least else LONGEST_WATCH_S):
                return
            least_kbit = min(least_kbit, account.debt_kbit)

    async def _look_again(self, account: _Account, rules: ServiceRules, pause_s: float) -> bool:
        """Read the meters after a moment, as a count over a long time hides a recent excess.

        True if they are dropping packets. The service has then spent their whole bursts.
        """
        await self._loop.sleep(pause_s)
        if dropping := await self._read(account, rules):
            account.debt_kbit = max(account.debt_kbit, sum(m.burst_kbit for m in _meters(rules).values()))
        return dropping

    async def _review(self, name: str, account: _Account) -> None:
        """Give a service its rate and its burst back as it repays, and then forget it."""
        while self._accounts.get(name) is account:
            for _ in range(round(REVIEW_S / REVIEW_SLOWED_S)):
                await self._loop.sleep(REVIEW_SLOWED_S)
                if account.allowance.slowed:
                    break
            given, rules = account.allowance, self._installed.get(name)
            due = FULL
            if rules and _meters(rules) and rules.ingress[0] == account.dpid:
                await self._read(account, rules)
                if rules.booking.service.express and self._due(account, rules.booking) == FULL != given:
                    await self._look_again(account, rules, SECOND_LOOK_S)
                due = self._due(account, rules.booking)
            else:
                account.debt_kbit = 0.0
            if account.allowance is not given or self._accounts.get(name) is not account:
                continue
            if (due == FULL != given) or (given.slowed and not due.slowed):
                account.allowance = due
                self.on_outdated([name])
            elif due == FULL and not account.debt_kbit:
                del self._accounts[name]

    async def _read(self, account: _Account, rules: ServiceRules) -> bool:
        """Bring the debt up to date. True if the meters have dropped packets since the last reading."""
        name = rules.booking.service.id
        async with self._turns.take(name):
            for version in filter(None, (rules, self._installed.get(name))):
                for number in _meters(version) if version.ingress[0] == account.dpid else ():
                    account.meters.setdefault(number, _Watched(None, version.booking))
            try:
                counts = await self._counters.meter_counts(account.dpid, list(account.meters))
            except SwitchError:  # whoever changes that switch next will hear of it
                return False
            return account.note(counts, self._share_mbps)

    def _due(self, account: _Account, booking: Booking) -> Allowance:
        """The allowance that the debt leaves a service."""
        if account.debt_kbit <= self._overlooked_kbit(account, booking):
            return FULL
        slowed = self._overdraft_kbit(account, booking) > 0
        exact = booking.service.express and not account.is_greedy
        return Allowance(account.debt_kbit, slowed, exact, next(self._serials))

    def _overlooked_kbit(self, account: _Account, booking: Booking) -> float:
        """The debt that costs a service nothing. For an express one, that is only the error of a reading."""
        small_kbit = SMALL_DEBT * self._burst_kbit(booking)
        if not booking.service.express:
            return small_kbit
        return 0.0 if account.is_greedy else min(small_kbit, grain_kbit(booking.service.mbps))

    def _overdraft_kbit(self, account: _Account, booking: Booking) -> float:
        """The debt that no single bucket explains: it comes from the least bursts of many resizes.

        Delay bounds leave no room for even one of those. So a greedy express service must save up for it
        first, and another express service gets none.
        """
        least_kbit = least_burst_kbit(booking.service.mbps)
        if not booking.service.express:
            room_kbit = account.largest_burst_kbit + 2 * least_kbit
        elif account.is_greedy:
            room_kbit = max(0.0, account.largest_burst_kbit - least_kbit)
        else:
            room_kbit = account.largest_burst_kbit + grain_kbit(booking.service.mbps)
        return account.debt_kbit - room_kbit

    def _share_mbps(self, booking: Booking) -> float:
        """Delay bounds count on an express service's own burst, however empty its links are."""
        return booking.service.mbps * (1.0 if booking.service.express else max(1.0, self.headroom(booking)))

    def _burst_kbit(self, booking: Booking) -> int:
        return booking.service.burst_kbit(booking.service.mbps, self._burst_ms)


def _elapsed_s(last: Counts, counts: Counts) -> float:
    """The time between two readings by the switch's own clock or, at the first, the oldest meter's age."""
    spans_s = [counts[number].age_s - seen.age_s for number, seen in last.items()]
    return max(spans_s or [now.age_s for now in counts.values()], default=0.0)


def _meters(rules: ServiceRules) -> dict[int, Meter]:
    return {entry.id: entry for _, entry in rules.own.rules if isinstance(entry, Meter)}


def _is_resized(old: Booking, new: Booking) -> bool:
    """Whether the tunnels get other rates or bursts, and so other meters."""
    before, after = (
        [(t.mbps, b.service.burst_kbit(t.mbps)) for t in b.allocation.tunnels] for b in (old, new)
    )
    return new.service.guaranteed and bool(after) and before != after
