"""One switch's tables: what it should hold, where it holds something else, and who waits for which entry."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby

from controller.rules import ADMIT_HOST, Entries, Entry, Flow, Key, Meter, Mod, Table
from controller.tasks import Future, Signal

MAX_BATCH = 300
"""The most messages under way to one switch. A route that a failure has changed waits for no more."""
_UNKNOWN = Meter(-1, 0, 0)
"""Stands for an entry that was sent and never confirmed. It equals nothing that is wanted."""


class Confirmation(Future[dict[int, str]]):
    """Done once some entries are in place, or cannot be. It gives what went wrong, by datapath id."""

    __slots__ = ("_missing", "_problems")

    def __init__(self) -> None:
        super().__init__()
        self._missing = 0
        self._problems: dict[int, str] = {}

    def expect(self) -> None:
        self._missing += 1

    def receive(self, dpid: int = 0, problem: str | None = None) -> None:
        if problem:
            self._problems.setdefault(dpid, problem)
        self._missing -= 1
        if not self._missing:
            self.resolve(self._problems)


class SwitchTables:
    """`wanted` is what the switch should hold now, and is safe to send at any time.

    `actual` has what the switch holds instead, or None, for each key where the two differ or a message is
    under way. `amiss` are the wanted entries that a reading found missing or altered, until they are back.
    `refused` has the switch's objection to each entry that it would not take.
    """

    def __init__(self, dpid: int) -> None:
        self.dpid = dpid
        self.wanted: Entries = {}
        self.actual: dict[Key, Entry | None] = {}
        self.amiss: set[Key] = set()
        self.refused: dict[Key, str] = {}
        self.trouble: str | None = "not connected"  # why nothing can be confirmed
        self.news = Signal()
        self._further_holders: dict[Key, int] = {}
        self._urgent: dict[Key, None] = {}
        self._queue: dict[Key, None] = {}
        self._under_way: set[Key] = set()
        self._waiting: dict[Key, list[Confirmation]] = {}
        self._missing_guards: set[Key] = set()
        self._held_back: dict[Key, None] = {}  # hosts' admissions, while any guard is missing

    @property
    def busy(self) -> bool:
        return bool(self._urgent or self._queue or self._under_way)

    @property
    def has_urgent(self) -> bool:
        return bool(self._urgent)

    def believed(self, key: Key) -> Entry | None:
        """What the switch holds, for all that is known."""
        return self.actual[key] if key in self.actual else self.wanted.get(key)

    def all_believed(self) -> Entries:
        """All that the switch holds, for all that is known. Do not change it."""
        if not self.actual:
            return self.wanted
        entries = dict(self.wanted)
        for key, entry in self.actual.items():
            if entry is None:
                entries.pop(key, None)
            else:
                entries[key] = entry
        return entries

    def hold(self, entry: Entry) -> Entry:
        """Want an entry until each `hold` has had its `release`. The latest version of it counts.

        Returns the object that is kept, so that services which share a rule also share its memory.
        """
        key = entry.key
        if key in self.wanted:
            self._further_holders[key] = self._further_holders.get(key, 0) + 1
        self.set(key, entry)
        return self.wanted[key]

    def release(self, key: Key) -> None:
        if further := self._further_holders.pop(key, 0):
            if further > 1:
                self._further_holders[key] = further - 1
        else:
            self.set(key, None)

    def set(self, key: Key, entry: Entry | None, urgent: bool = False) -> None:
        """Want an entry that has a single owner, or with None want it gone."""
        old = self.wanted.get(key)
        if old is entry or old == entry:
            return
        held = self.actual.get(key, old)
        if entry is None:
            del self.wanted[key]
        else:
            self.wanted[key] = entry
        if self.refused.pop(key, None):
            self.news.notify()
        self._queue.pop(key, None)  # it goes to the back, behind any group or meter that it now needs
        self.actual[key] = held
        if not self._settle(key):
            was_idle = not self.busy
            (self._urgent if urgent else self._queue)[key] = None
            if was_idle or urgent:
                self.news.notify()

    def expect(self, key: Key, confirmation: Confirmation) -> None:
        """Make a confirmation wait for this key, unless the switch is known to have it as wanted."""
        if key in self.actual:
            confirmation.expect()
            if problem := self.trouble or self.refused.get(key):
                confirmation.receive(self.dpid, problem)
            else:
                self._waiting.setdefault(key, []).append(confirmation)

    def expect_guards(self, expected: bool) -> None:
        """Say that guards are still to be wanted, so that no host is admitted before; or that they are."""
        self._note_guard(("to come",), expected)

    def next_batch(self) -> list[list[Mod]]:
        """The next messages, in waves. They count as under way until `answered` or `cut_off`."""
        queue = self._urgent or self._queue
        mods = []
        for key in [key for key, _ in zip(queue, range(MAX_BATCH), strict=False)]:
            del queue[key]
            if (mod := self._mod(key)) and self._missing_guards and _admits_host(mod):
                self._held_back[key] = None
            elif mod:
                mods.append(mod)
                self._under_way.add(key)
        return [list(wave) for _, wave in groupby(sorted(mods, key=_wave), key=_wave)]

    def answered(self, waves: Iterable[Sequence[Mod]], refused: Mapping[Key, str]) -> None:
        """The switch has passed the last barrier, and has taken all messages but those `refused`."""
        self._under_way.clear()
        for verb, entry in (mod for wave in waves for mod in wave):
            key, sent = entry.key, None if verb == "delete" else entry
            if key not in refused:
                self.actual[key] = sent
            if not self._settle(key) and key in refused and self.wanted.get(key) == sent:
                self.refused[key] = refused[key]
                self._tell(key, refused[key])

    def cut_off(self, why: str) -> None:
        """The switch has gone, or fallen silent. What it has done of its last messages is unknown."""
        self.trouble = why
        self.actual.update(dict.fromkeys(self._under_way, _UNKNOWN))
        self._under_way.clear()
        for key in list(self._waiting):
            self._tell(key, why)

    def correct(self, key: Key, found: Entry | None) -> None:
        """Note that a reading has found something other than what was believed."""
        self.actual[key] = found
        if not self._settle(key) and key in self.wanted:
            self.amiss.add(key)

    def queue_differences(self, removable: Callable[[Entry], bool]) -> None:
        """Queue all that differs, refused entries too. Entries that nobody wants go only if `removable`."""
        mods = {key: mod for key in self.actual if key not in self._urgent and (mod := self._mod(key))}
        due = [
            key
            for key, mod in mods.items()
            if mod.verb != "delete" or key in self._queue or key in self.refused or removable(mod.entry)
        ]
        self._queue = dict.fromkeys(sorted(due, key=lambda key: _wave(mods[key])))
        self.news.notify()

    def _mod(self, key: Key) -> Mod | None:
        if key not in self.actual:
            return None
        held, entry = self.actual[key], self.wanted.get(key)
        if entry is not None:
            return Mod("modify" if held else "add", entry)
        return Mod("delete", held) if held else None

    def _settle(self, key: Key) -> bool:
        """If the switch has this key as wanted, stop tracking it and tell those who wait."""
        wanted = self.wanted.get(key)
        unsettled = key in self._under_way or self.actual[key] != wanted
        self._note_guard(key, unsettled and isinstance(wanted, Flow) and wanted.guards)
        if unsettled:
            return False
        del self.actual[key]
        self.amiss.discard(key)
        self.refused.pop(key, None)
        self._tell(key, None)
        return True

    def _note_guard(self, key: Key, missing: bool) -> None:
        if missing:
            self._missing_guards.add(key)
        elif self._missing_guards:
            self._missing_guards.discard(key)
            if self._held_back and not self._missing_guards:
                self._queue.update(self._held_back)
                self._held_back = {}
                self.news.notify()

    def _tell(self, key: Key, problem: str | None) -> None:
        for confirmation in self._waiting.pop(key, ()):
            confirmation.receive(self.dpid, problem)


def _admits_host(mod: Mod) -> bool:
    flow = mod.entry
    return (
        mod.verb != "delete"
        and isinstance(flow, Flow)
        and (flow.wave, flow.table) == (ADMIT_HOST, Table.PORTS)
    )


def _wave(mod: Mod) -> int:
    """Groups and meters come before the flows that use them, and go after those."""
    if mod.verb == "delete":
        return ADMIT_HOST + (1 if isinstance(mod.entry, Flow) else 2)
    return mod.entry.wave if isinstance(mod.entry, Flow) else -1
