"""Keeps every switch's tables as they are wanted: it sends what changes, and reads them to find what has."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from controller.buckets import Counters
from controller.drains import Markers
from controller.errors import SwitchError
from controller.events import Events
from controller.rules import Entries, Entry, Key, MeterCount, Mod, Rule
from controller.tables import Confirmation, SwitchTables
from controller.tasks import Loop

log = logging.getLogger("steadyflow")

ASK_AGAIN_S = 0.2
"""For those who wait until a switch that has failed them confirms after all."""
RETRY_S = 1.0
"""How soon a switch is read again after it has refused something, or failed to answer."""
AUDIT_WAIT_S = 1.5
"""How long an audit gives way to a large repair."""
_GOLDEN = 0.618034  # spreads the switches' audits evenly over their period, whatever the ids


class Switches(Markers, Counters, Protocol):
    """Both coroutines raise SwitchError if the switch does not answer."""

    async def read(self, dpid: int) -> Entries:
        """Our entries on a switch."""

    async def send(self, dpid: int, waves: Sequence[Sequence[Mod]]) -> dict[Key, str]:
        """Send messages with a barrier after each wave. Returns why the switch refused any, by key."""


@dataclass
class _Session:
    """A switch's connection. It is `known` once its tables have been read, and `synced` once mended."""

    read_at: float = 0.0
    fresh: bool = True
    known: bool = False
    synced: bool = False


class Updater:
    """The one way to the switches' tables. It sends only differences, and never wipes a switch.

    Each switch has a task of its own, with one batch under way at a time. So changes that wait go out
    together, and a dead switch holds up only those who wait for its confirmation. `on_sync(dpid, in_sync)`
    hears of switches that gain or lose their tables, and `on_empty(dpid)` of one that connects with none.
    """

    def __init__(self, loop: Loop, switches: Switches, events: Events, audit_s: float) -> None:
        self.tables: dict[int, SwitchTables] = {}
        self.faulty: dict[int, SwitchTables] = {}  # those with entries that are amiss or refused
        self.on_sync: Callable[[int, bool], None] = lambda dpid, in_sync: None
        self.on_empty: Callable[[int], None] = lambda dpid: None
        self._loop, self._switches, self._events, self._audit_s = loop, switches, events, audit_s
        self._sessions: dict[int, _Session] = {}
        self._removable: Callable[[Entry], bool] = lambda entry: False

    def of(self, dpid: int) -> SwitchTables:
        if dpid not in self.tables:
            tables = self.tables[dpid] = SwitchTables(dpid)
            self._loop.repeat(lambda: self._serve(tables), urgent=True)
        return self.tables[dpid]

    def hold(self, rules: Iterable[Rule]) -> list[Rule]:
        """Want these rules until they are released. Returns them, as the objects that are kept."""
        return [(dpid, self.of(dpid).hold(entry)) for dpid, entry in rules]

    def release(self, rules: Iterable[Rule]) -> None:
        """Stop wanting rules, given in the order in which they were held: flows must go before groups."""
        for dpid, entry in reversed(list(rules)):
            self.tables[dpid].release(entry.key)

    def confirmed(self, rules: Iterable[Rule]) -> Confirmation:
        """Done once each of these rules is as now wanted, present or gone, or its switch has failed."""
        confirmation = Confirmation()
        confirmation.expect()
        for dpid, entry in rules:
            self.tables[dpid].expect(entry.key, confirmation)
        confirmation.receive()
        return confirmation

    async def meter_counts(self, dpid: int, meter_ids: Sequence[int]) -> dict[int, MeterCount]:
        """The counters of those of these meters that exist. None are asked of a switch that is in trouble."""
        return await self._switches.meter_counts(dpid, meter_ids) if meter_ids and self.knows(dpid) else {}

    def sweep(self, removable: Callable[[Entry], bool]) -> None:
        """From now on, remove these of the entries that are found on switches and that nobody wants."""
        self._removable = removable
        for tables in self.tables.values():
            if self.knows(tables.dpid):
                tables.queue_differences(removable)

    def knows(self, dpid: int) -> bool:
        """Whether the switch is connected, and has been read since."""
        return dpid in self._sessions and self._sessions[dpid].known

    @property
    def busy(self) -> bool:
        return any(
            not self.tables[dpid].trouble and (self.tables[dpid].busy or not session.known)
            for dpid, session in self._sessions.items()
        )

    def connected(self, dpid: int) -> None:
        self._sessions[dpid] = _Session()
        self.of(dpid).trouble = None
        self.of(dpid).news.notify()
        self.on_sync(dpid, False)

    def disconnected(self, dpid: int) -> None:
        self._sessions.pop(dpid, None)
        self.of(dpid).cut_off("not connected")

    async def _serve(self, tables: SwitchTables) -> None:
        """One turn of a switch's task: read it, or send it a batch, or wait for either to be due."""
        session = self._sessions.get(tables.dpid)
        if session is None:
            await tables.news.next()
            return
        may_wait = self._loop.hurried and session.synced and not tables.refused
        wait_s = session.read_at + AUDIT_WAIT_S * may_wait - self._loop.now()
        try:
            if wait_s <= 0 and not (session.known and tables.has_urgent):
                await self._read(tables, session)
            elif session.known and tables.busy:
                await self._send(tables, session)
            else:
                await self._loop.first(tables.news.next(), timeout_s=wait_s)
        except SwitchError as error:
            log.warning("%s", error)
            session.known, session.synced, session.read_at = False, False, self._loop.now() + RETRY_S
            tables.cut_off(error.problems[tables.dpid])
            if self._sessions.get(tables.dpid, session) is not session:  # it has connected again already
                tables.trouble = None
        if tables.amiss or tables.refused:
            self.faulty[tables.dpid] = tables
        else:
            self.faulty.pop(tables.dpid, None)
            session.synced = session.known
        if self._sessions.get(tables.dpid) is session:
            self.on_sync(tables.dpid, session.synced and not tables.refused)

    async def _send(self, tables: SwitchTables, session: _Session) -> None:
        if not tables.has_urgent:  # updates that are about to add to the batch save a barrier each
            await self._loop.first(self._loop.after_others(), tables.news.next())
        if self._sessions.get(tables.dpid) is session and (waves := tables.next_batch()):
            refused = await self._switches.send(tables.dpid, waves)
            if news := [why for key, why in refused.items() if tables.refused.get(key) != why]:
                log.warning("switch %d: %s", tables.dpid, news[0])
            tables.answered(waves, refused)
            if refused:
                session.read_at = min(session.read_at, self._loop.now() + RETRY_S)

    async def _read(self, tables: SwitchTables, session: _Session) -> None:
        """Compare the switch's tables with what they were believed to be, and queue the difference."""
        found = await self._switches.read(tables.dpid)
        surprises = await self._surprises(tables, found)
        for key, entry in surprises.items():
            tables.correct(key, entry)
            await self._loop.pause()
        if self._sessions.get(tables.dpid) is not session:
            return
        if session.known and surprises:
            text = (
                f"switch {tables.dpid} had {len(surprises)} missing, altered or stray entries; mending them"
            )
            self._events.publish("audit", text, logging.WARNING, dpid=tables.dpid, entries=len(surprises))
        if session.fresh and not found:
            self.on_empty(tables.dpid)
        share = 1 - (tables.dpid % 1000 * _GOLDEN) % 1 if session.fresh else 1
        session.read_at = self._loop.now() + self._audit_s * share
        session.fresh, session.known, tables.trouble = False, True, None
        if tables.actual:
            tables.queue_differences(self._removable)

    async def _surprises(self, tables: SwitchTables, found: Entries) -> dict[Key, Entry | None]:
        """What the switch holds, wherever that is news. What is wanted may change meanwhile."""
        surprises: dict[Key, Entry | None] = {}
        if found == tables.all_believed():  # the usual case, and far quicker than the loops below
            return surprises
        for number, (key, entry) in enumerate(found.items()):
            believed = tables.believed(key)
            if believed is not entry and believed != entry:
                surprises[key] = entry
            if not number % 256:
                await self._loop.pause()
        for key in [*tables.actual, *set(tables.wanted).difference(found)]:
            if key not in found and tables.believed(key) is not None:
                surprises[key] = None
        return surprises
