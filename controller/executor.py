"""Takes each update through its steps without losing a packet, or back again if a switch refuses."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import nullcontext, suppress

from controller.compiler.parts import ServiceRules
from controller.drains import CACHE_S, Drains
from controller.errors import Interrupted, Refused, StoreError, SwitchError, Unavailable
from controller.events import Events
from controller.installer import Installer, Swap, Versions
from controller.pacing import RepairPace
from controller.schedule import Kind, Schedule, Update
from controller.settings import Settings
from controller.tasks import Future, Loop
from controller.updater import ASK_AGAIN_S
from controller.wiring import Wiring
from optimizer.model import Booking, Step

SEALING_S, SEALING_ROUND_TRIPS, LONGEST_SEALING_S = 0.1, 10, 1.0
"""A new chain is confirmed a while after its rule, so that no cached way around it outlives the answer.

OpenFlow cannot say when a cache has caught up. A switch that was slow to confirm is given longer.
"""
ROLLBACK_WAIT_S = 0.5
"""A request that fails is answered once its rules are gone, but no later than this."""

Confirmations = Iterable[Future[dict[int, str]]]


class Executor:
    """A step is stored before any switch hears of it, and only once all that it depends on has drained.

    So after a crash every service is on its stored allocation or on an earlier one whose capacity was still
    held, and going to the stored state from there is a safe step. No journal is needed.

    `confirmed` has the bookings that the switches are known to carry. `take_back(update)` asks the decider
    to remove a failed update from the ledger.
    """

    def __init__(
        self,
        loop: Loop,
        settings: Settings,
        wiring: Callable[[], Wiring],
        schedule: Schedule,
        installer: Installer,
        drains: Drains,
        events: Events,
    ) -> None:
        self.confirmed: dict[str, Booking] = {}
        self.running = 0
        self.pace = RepairPace(loop)
        self.take_back: Callable[[Update], Awaitable[None]]
        self._loop, self._wiring, self._schedule = loop, wiring, schedule
        self._installer, self._drains, self._events = installer, drains, events
        self._careful, self._drain_s = settings.careful_updates, settings.drain_ms / 1000

    def start(self, update: Update) -> None:
        self.running += 1
        if update.kind is Kind.REPAIR:
            self.pace.repair_until(update.confirmed)
        if update.due:
            self._report(update, 0)
            update.due.when_done(lambda: self._start_unless_replaced(update))
        elif update.kind is Kind.REPAIR:
            self.pace.gather(lambda: self._loop.spawn(self._run(update)))
        else:
            self._loop.spawn(self._run(update))

    def _start_unless_replaced(self, fact: Update) -> None:
        """A fact whose successor has replaced its rules only holds their capacity until they have drained."""

        def end() -> None:
            self._schedule.end(fact)
            self.running -= 1
            fact.cleaned.resolve()

        successor = fact.successor
        if successor and not successor.in_place.done:
            successor.in_place.when_done(lambda: self._start_unless_replaced(fact))
        elif successor and successor.booked:
            fact.confirmed.resolve()
            self._schedule.leave_lanes(fact)
            fact.needed.when_done(successor.needed.resolve)
            successor.ended.when_done(end)
        else:
            self._loop.spawn(self._run(fact))

    async def _run(self, update: Update) -> None:
        swaps: list[Swap] = []
        try:
            try:
                await self._go_forward(update, swaps)
            except (Refused, Unavailable) as error:
                await self.take_back(update)
                self._fail_soon(update, error)
            except Interrupted as error:
                update.confirmed.fail(error)
            except Exception as error:  # a fault of our own must not leave the ledger and the lanes stuck
                self._loop.report(error)
                await self.take_back(update)
                self._fail_soon(
                    update, Unavailable(f"the update failed on a fault in the controller: {error!r}")
                )
            else:
                update.confirmed.resolve()
            await self._finish(update, swaps)
        finally:
            self.running -= 1
            update.cleaned.resolve()

    async def _go_forward(self, update: Update, swaps: list[Swap]) -> None:
        for earlier in update.follows:
            await self._unless_stopped(update, earlier.in_place)
        for earlier in update.needs_room_of if self._careful else ():
            await self._unless_stopped(update, earlier.ended)
        _check(update)
        update.started = True
        for step in update.steps:
            if swaps:
                await self._unless_stopped(update, self._drained(swaps[-1], between_steps=True))
            for known in (
                self._installer.buckets.prepare(step.values()) if update.kind is Kind.REQUEST else ()
            ):
                await self._unless_stopped(update, known)
            swaps.append(swap := Swap())
            await self._installer.compile(step, swap, needs_instances=update.kind is not Kind.FACT)
            with nullcontext() if update.kind is Kind.REQUEST else suppress(StoreError):
                await self._installer.save(swap.new)
            _check(update)
            tunnels = await self._installer.lay(swap)
            for confirmation in tunnels if self._careful else ():
                await self._unless_stopped(update, confirmation)
            await self._require(tunnels if self._careful else ())
            _check(update)
            update.switched += 1
            started = self._loop.now()
            ingresses = await self._installer.switch_over(swap.new, swap.old)
            await self._require([*tunnels, *ingresses])
            if any(
                new and new.booking.service.is_chained and not swap.old[name]
                for name, new in swap.new.items()
            ):
                slowness_s = min(SEALING_ROUND_TRIPS * (self._loop.now() - started), LONGEST_SEALING_S)
                await self._loop.sleep(SEALING_S + slowness_s)
            if not update.due:
                self._report(update, len(swaps) - 1)

    def _report(self, update: Update, number: int) -> None:
        """Make a step known as one that the switches carry."""
        step, broken = update.steps[number], self._wiring().broken
        self._note(step)
        self._events.stepped(update.before[number], step, number + 1, len(update.steps), broken)

    async def _finish(self, update: Update, swaps: list[Swap]) -> None:
        """Undo what the ledger has taken back, drain, and remove what is no longer used."""
        unused = swaps.pop() if len(swaps) > update.switched else None
        if unused and unused.new:
            await self._save_quietly({name: self._installer.installed.get(name) for name in unused.new})
        discarding = self._loop.spawn(self._installer.discard(unused)) if unused else None
        retired = [rules for swap in swaps[: update.booked] for rules in _present(swap.old)]
        last = swaps[-1] if swaps else None
        for number in reversed(range(update.booked, len(swaps))):
            last = await self._undo(swaps[number], update.before[number], after=last)
            retired += _present(last.old)
        if update.due and not update.booked:
            self._note(update.before[0])
        self._schedule.leave_lanes(update)
        # Removing old rules a little later does no harm, and covers a switch whose cache is slow to follow.
        removable = self._loop.sleep(
            self._drain_s if last and self._careful and any(map(_leaves_paths, (*swaps, last))) else 0
        )
        await self._give_way_to_repairs(update, update.needed)
        if last:
            await self._drained(last)
        self._schedule.end(update)
        await removable
        await self._give_way_to_repairs(update)
        await self._retire(retired)
        if discarding:
            await discarding

    async def _give_way_to_repairs(self, update: Update, *unless: Future[None]) -> None:
        if update.kind is not Kind.REQUEST:
            await self.pace.give_way(*unless)

    async def _undo(self, swap: Swap, before: Step, after: Swap | None) -> Swap:
        """Switch back to the rules that a step had left. They have been kept, so no label can run out."""
        if after and after is not swap:
            await self._drained(after, between_steps=True)
        undoing = Swap(new=swap.old)
        await self._save_quietly(swap.old)
        await self._installer.switch_over(swap.old, undoing.old)
        # A first switch that has not answered may be using either version.
        await self._installer.until_in_place(r.ingress for r in (*_present(swap.old), *_present(undoing.old)))
        self._note(before)
        return undoing

    async def _retire(self, retired: Sequence[ServiceRules]) -> None:
        """Remove drained tunnels. Those that a lost switch may still be sending a service into stay."""
        gone = []
        for rules in retired:
            booked = rules.booking.service.id in self._installer.installed
            asked = self._installer.ingress_confirmed(rules)
            if booked and asked.done and asked.result():
                self._loop.spawn(self._remove_when_abandoned(rules))
            else:
                gone.append(rules)
            await self._loop.pause()
        await self._installer.remove(gone)

    async def _remove_when_abandoned(self, rules: ServiceRules) -> None:
        name = rules.booking.service.id
        while name in self._installer.installed and await self._installer.ingress_confirmed(rules):
            await self._loop.sleep(5 * ASK_AGAIN_S)
        await self._loop.sleep(self._drain_s)
        await self._installer.remove([rules])

    def _drained(self, swap: Swap, between_steps: bool = False) -> Future[None]:
        """Done when the paths that a step's traffic has left are empty.

        A service that keeps its path leaves none, unless a further step counts on its rates having fallen.
        """
        moved = [(old, swap.new[name]) for name, old in swap.old.items() if old and old.own.needs]
        if not (moved and self._careful):
            return self._loop.sleep(0)
        if left := [old.booking for old, new in moved if new and (between_steps or self._frees(old, new))]:
            return self._loop.spawn(self._drains.until_empty(left))
        return self._loop.spawn(self._released([old for old, new in moved if not new]))

    def _frees(self, old: ServiceRules, new: ServiceRules) -> bool:
        """Whether a change gives up capacity in whose queues the service's packets may still be."""
        before, after = old.booking.service, new.booking.service
        return _leaves_a_path(old, new) or (
            after.mbps < before.mbps and self._installer.buckets.owes(after.id)
        )

    async def _released(self, gone: Sequence[ServiceRules]) -> None:
        """A burst that a released service has left in the queues goes before its successor may add one."""
        flown = self._loop.sleep(min(self._drain_s, CACHE_S) + self._drains.flight_s(r.booking for r in gone))
        if queued := [
            rules.booking for rules in gone if await self._installer.buckets.may_have_queued(rules)
        ]:
            await self._drains.until_empty(queued)
        await flown

    async def _unless_stopped(self, update: Update, future: Future[dict[int, str]] | Future[None]) -> None:
        await self._loop.first(future, update.stopped)
        _check(update)

    async def _require(self, confirmations: Confirmations) -> None:
        if problems := await self._installer.problems(confirmations):
            raise SwitchError(problems)

    async def _save_quietly(self, versions: Versions) -> None:
        with suppress(StoreError):  # the saver tries again
            await self._installer.save(versions)

    def _fail_soon(self, update: Update, error: Exception) -> None:
        async def fail() -> None:
            await self._loop.first(
                update.cleaned, timeout_s=ROLLBACK_WAIT_S + 2 * self._drain_s * len(update.steps)
            )
            update.confirmed.fail(error)

        self._loop.spawn(fail())

    def _note(self, step: Step) -> None:
        for name, booking in step.items():
            if booking:
                self.confirmed[name] = booking
            else:
                self.confirmed.pop(name, None)


def _check(update: Update) -> None:
    if update.stopped.done:
        raise Interrupted


def _present(versions: Versions) -> list[ServiceRules]:
    return [rules for rules in versions.values() if rules]


def _leaves_paths(swap: Swap) -> bool:
    return any(old and (new := swap.new[name]) and _leaves_a_path(old, new) for name, old in swap.old.items())


def _leaves_a_path(old: ServiceRules, new: ServiceRules) -> bool:
    """Whether packets may be on their way under a label that the new rules do not use."""
    return not {part.label for part in old.parts} <= {part.label for part in new.parts}
