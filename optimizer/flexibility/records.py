"""The log of demand changes that `simulate` and the controller write: JSON Lines, one change a line."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import ConfigDict, StrictBool, ValidationError

from optimizer.errors import InputError
from optimizer.model.fields import Amount, Count, Number, Record

if TYPE_CHECKING:
    from optimizer.admission import Decision
    from optimizer.ledger import Ledger

VERSION = 1
_OPENING = b'{"version":1,"run":'
_LONGEST_LINE = 1 << 16


class Change(Record):
    """A change of demand, how the network answered it, and what the network held afterwards.

    `at` is in seconds on a clock that only has to be the same within one `run`. `install_ms` is None where
    there were no switches. Keys that a later release adds are ignored.
    """

    model_config = ConfigDict(extra="ignore")

    version: Literal[1] = 1
    run: str = ""
    policy: str
    at: Number
    event: str = "add"
    id: str | None = None
    met: StrictBool
    decision_ms: Amount
    install_ms: Amount | None = None
    steps: Count = 1
    migration_cost: Number = 0.0
    carried_mbps: Number = 0.0
    reserved_mbps: Number = 0.0
    power_w: Number = 0.0


class Recorder:
    """Appends one run's changes to a file. Raises InputError rather than add to a file of another kind."""

    def __init__(self, path: str | Path, policy: str) -> None:
        self._policy = policy
        self._run = uuid.uuid4().hex[:12]
        try:
            self._file = open(path, "a+b", buffering=0)  # noqa: SIM115 (it lives as long as the recorder)
        except OSError as error:
            raise InputError(f"{path}: cannot write records there: {error.strerror}") from None
        size = os.fstat(self._file.fileno()).st_size
        if size and not _OPENING.startswith(os.pread(self._file.fileno(), len(_OPENING), 0)):
            self.close()
            raise InputError(f"{path}: holds something other than records; name another file")
        self._torn = size > 0 and os.pread(self._file.fileno(), 1, size - 1) != b"\n"

    def note(
        self,
        at: float,
        event: str,
        service_id: str | None,
        decision: Decision,
        ledger: Ledger,
        install_ms: float | None = None,
        power_w: float = 0.0,
        installed: bool = True,
    ) -> None:
        """Record a change, given the ledger just after it. `installed` is false if it was rolled back."""
        self.write(
            Change(
                run=self._run,
                policy=self._policy,
                at=at,
                event=event,
                id=service_id,
                met=installed and is_met(event, service_id, decision, ledger),
                decision_ms=decision.decision_ms,
                install_ms=install_ms,
                steps=len(decision.steps),
                migration_cost=decision.migration_cost,
                carried_mbps=carried_mbps(ledger),
                reserved_mbps=reserved_mbps(ledger),
                power_w=power_w,
            )
        )

    def write(self, change: Change) -> None:
        """One write for each line, so a crash or a full disk (OSError) spoils that line at most."""
        line = b"\n" * self._torn + change.model_dump_json().encode() + b"\n"
        self._torn = True
        self._torn = self._file.write(line) < len(line)

    def close(self) -> None:
        self._file.close()


def is_met(event: str, service_id: str | None, decision: Decision, ledger: Ledger) -> bool:
    """A request is met if it has a guarantee where it asked for one; an outage, if it degrades nothing."""
    if decision.refusal is not None:
        return False
    if event in ("fail", "restore"):
        return not any(booking.degraded for booking in ledger.bookings.values())
    if event in ("add", "resize"):
        booking = ledger.bookings.get(service_id or "")
        if booking is None or booking.degraded:
            return False
        return booking.service.guaranteed or not booking.request.guaranteed
    return True


def carried_mbps(ledger: Ledger) -> float:
    """The rates of all services that hold a guarantee and a path."""
    routed = (booking.service for booking in ledger.bookings.values() if booking.allocation.tunnels)
    return sum(service.mbps for service in routed if service.guaranteed)


def reserved_mbps(ledger: Ledger) -> float:
    """Working and backup bandwidth, summed over every direction of every link."""
    return float(ledger.working_mbps.sum() + ledger.backup_mbps.sum())


def read_changes(path: Path, warn: Callable[[str], None] = lambda _: None) -> Iterator[Change]:
    """The file's changes. A line that its writer left unfinished is skipped with a warning."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), start=1):
            if not (line := line.strip()):
                continue
            place = f"{path}, line {number}"
            try:
                data = json.loads(line)
            except (ValueError, RecursionError):
                if not _OPENING.startswith(line[: len(_OPENING)]) or line.endswith(b"}"):
                    raise InputError(
                        f"{place}: not a line of JSON; `simulate --records` writes these"
                    ) from None
                warn(f"{place}: skipped, as its writer did not finish it")
            else:
                yield _change(data, place)


def _change(data: object, place: str) -> Change:
    if not isinstance(data, dict) or "version" not in data:
        raise InputError(f"{place}: not a record, as it has no version; `simulate --records` writes them")
    if data["version"] != VERSION:
        raise InputError(f"{place}: has version {data['version']!r:.20}, but this release reads {VERSION}")
    try:
        return Change.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{place}: {'.'.join(map(str, first['loc']))}: {first['msg'].lower()}") from None
