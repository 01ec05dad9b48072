"""Takes the switches from the tables that they have to the tables that they should have, losing no packet."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

from controller.clock import Clock
from controller.errors import SwitchError
from controller.rules import INGRESS, Entries, Entry, Flow, Tables, is_ingress

_BEFORE_FLOWS = -1
RELEASE_DRAIN_S = 0.02
"""A released service is promised nothing, so its last packets get only this long to arrive."""


class Change(NamedTuple):
    verb: Literal["add", "modify", "delete"]
    entry: Entry


Wave = dict[int, list[Change]]


class Switches(Protocol):
    def read(self, dpid: int) -> Entries:
        """Our entries on a switch. Raises SwitchError."""

    def send(self, wave: Mapping[int, Sequence[Change]]) -> dict[int, str]:
        """Send to all switches at once, and wait for a barrier from each. Returns what went wrong where."""


class Updater:
    """An update is `advance` (add new paths, switch over) and then `clean` (drain, remove).

    It sends only differences from `installed`, and never wipes a switch. One that failed or reconnected
    must be read again before it gets another change. With `careful` off, everything is sent at once.
    """

    def __init__(self, switches: Switches, clock: Clock, drain_s: float, careful: bool = True) -> None:
        self._switches, self._clock, self._drain_s, self._careful = switches, clock, drain_s, careful
        self.installed: Tables = {}
        self._trusted: set[int] = set()
        self._drained_at = 0.0

    def knows(self, dpid: int) -> bool:
        return dpid in self._trusted

    def distrust(self, dpid: int) -> None:
        self._trusted.discard(dpid)

    def read(self, dpid: int) -> Entries:
        found = self.installed[dpid] = self._switches.read(dpid)
        self._trusted.add(dpid)
        if any(is_ingress(entry) for entry in found.values()):  # an update may have been cut off just now
            self._drained_at = max(self._drained_at, self._clock.now() + self._drain_s)
        return found

    def advance(self, wanted: Tables, needed: Collection[int] = (), flight_s: float = 0.0) -> None:
        """Add and change entries, wave by wave. `flight_s` is how long the old paths take to cross.

        Raises SwitchError, and goes no further, if a `needed` switch fails. Other switches are skipped then.
        """
        waves: defaultdict[int, Wave] = defaultdict(dict)
        drain_s = None
        for dpid, entries in self._differing(wanted):
            installed = self.installed.get(dpid, {})
            for key, entry in entries.items():
                old = installed.get(key)
                if old is entry:
                    continue
                if old == entry:
                    installed[key] = entry  # identical objects compare far more quickly next time
                    continue
                wave = entry.wave if isinstance(entry, Flow) else _BEFORE_FLOWS
                waves[wave].setdefault(dpid, []).append(Change("modify" if old else "add", entry))
                if old and is_ingress(old):
                    drain_s = self._drain_s
            for key in installed.keys() - entries.keys():
                if is_ingress(installed[key]) or not self._careful:
                    waves[INGRESS].setdefault(dpid, []).append(Change("delete", installed[key]))
                    drain_s = drain_s or min(self._drain_s, RELEASE_DRAIN_S)
        ordered = [waves[wave] for wave in sorted(waves)]
        touched = {dpid for wave in ordered for dpid in wave}
        if absent := touched.intersection(needed) - self._trusted:
            raise SwitchError(dict.fromkeys(sorted(absent), "not connected"))
        try:
            for changes in ordered if self._careful else [_at_once(ordered)]:
                if failed := {dpid: why for dpid, why in self._send(changes).items() if dpid in needed}:
                    raise SwitchError(failed)
        finally:
            if drain_s is not None and self._careful:
                self._drained_at = max(self._drained_at, self._clock.now() + drain_s + flight_s)

    def drain(self) -> None:
        """Wait until the paths that traffic has left are empty."""
        self._clock.sleep(self._drained_at - self._clock.now())

    def clean(self, wanted: Tables) -> None:
        """Remove what is no longer wanted. Flows go first, as they refer to groups and meters."""
        flows: Wave = {}
        others: Wave = {}
        for dpid, entries in self._differing(wanted):
            if dpid in self._trusted:
                installed = self.installed[dpid]
                for key in installed.keys() - entries.keys():
                    wave = flows if isinstance(installed[key], Flow) else others
                    wave.setdefault(dpid, []).append(Change("delete", installed[key]))
        if flows or others:
            self.drain()
            self._send(flows)
            self._send(others)

    def _differing(self, wanted: Tables) -> list[tuple[int, Entries]]:
        return [(dpid, entries) for dpid, entries in wanted.items() if entries != self.installed.get(dpid)]

    def _send(self, wave: Wave) -> dict[int, str]:
        problems = {dpid: "not connected" for dpid in wave if dpid not in self._trusted}
        wave = {dpid: changes for dpid, changes in wave.items() if dpid in self._trusted}
        problems |= self._switches.send(wave) if wave else {}
        self._trusted.difference_update(problems)
        for dpid in wave.keys() - problems.keys():
            for verb, entry in wave[dpid]:
                if verb == "delete":
                    del self.installed[dpid][entry.key]
                else:
                    self.installed[dpid][entry.key] = entry
        return problems


def _at_once(waves: Sequence[Wave]) -> Wave:
    merged: Wave = {}
    for wave in waves:
        for dpid, changes in wave.items():
            merged.setdefault(dpid, []).extend(changes)
    return merged
