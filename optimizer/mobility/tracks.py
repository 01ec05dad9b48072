"""Users' tracks, from CSV, from JSON or from the scenario itself: id, time, latitude and longitude."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timezone
from functools import partial
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from optimizer.errors import InputError
from optimizer.files import Document, read_text
from optimizer.files.messages import counted, shown, some
from optimizer.files.quantities import DecimalMark, Heading, heading, quantity
from optimizer.files.table import BLANKS, read_table
from optimizer.files.tree import Key
from optimizer.geo import great_circle_km
from optimizer.mobility.problem import Point, User
from optimizer.mobility.sphere import between

COLUMNS = {
    "id": ("user", "userid", "flight", "flightid"),
    "callsign": (),
    "icao24": (),
    "time": ("timestamp", "datetime", "t", "timemin", "timeh"),
    "latitude": ("lat",),
    "longitude": ("lon", "lng", "long"),
}
_IDS = ("id", "callsign", "icao24")
_SPELLINGS = {spelling: name for name, others in COLUMNS.items() for spelling in (name, *others)}
_SECONDS_PER = {
    "ms": 0.001,
    "s": 1,
    "sec": 1,
    "seconds": 1,
    "min": 60,
    "minutes": 60,
    "h": 3600,
    "hours": 3600,
}
_MILLISECONDS_FROM = 1e11
"""As seconds since 1970 this would be the year 5138, and as milliseconds it is 1973."""
_FASTEST_KM_PER_H = 10_000
_DATE = TypeAdapter(datetime)


@dataclass
class Track:
    times_s: list[float] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)

    @property
    def is_too_fast(self) -> bool:
        """A sign that its times are in another unit."""
        km = great_circle_km(*self.points[0], *self.points[-1])
        return km > _FASTEST_KM_PER_H * (self.times_s[-1] - self.times_s[0]) / 3600

    def at(self, time_s: float) -> Point:
        """On the great circle between two fixes. Before the first and after the last, the user stands."""
        after = bisect_right(self.times_s, time_s)
        if after in (0, len(self.points)):
            return self.points[max(0, after - 1)]
        start_s, end_s = self.times_s[after - 1 : after + 1]
        return between(self.points[after - 1], self.points[after], (time_s - start_s) / (end_s - start_s))

    def slots(self, origin_s: float, slot_s: float) -> range:
        first, last = (int((self.times_s[end] - origin_s + 1e-6) // slot_s) for end in (0, -1))
        return range(max(0, first), last + 1)

    def user(self, name: str, origin_s: float, slot_s: float) -> User:
        """Its position at the start of each slot that the track touches."""
        slots = self.slots(origin_s, slot_s)
        positions = tuple(self.at(origin_s + slot * slot_s) for slot in slots)
        return User(id=name, first_slot=slots.start, positions=positions)


@dataclass(frozen=True)
class _Fix:
    """One row or record as text. `error` takes a cause, and names the place."""

    cells: Mapping[str, str]
    error: Callable[[str], InputError]
    default_id: str
    time_unit: str | None = None
    mark: DecimalMark | None = None


def read_tracks(document: Document, keys: tuple[Key, ...], warnings: list[str]) -> dict[str, Track]:
    """The tracks at those keys: a file's name, or a list of names and of fixes. Raises InputError."""
    tracks: dict[str, Track] = {}
    blank = 0
    for fix in _listed(document, keys, warnings):
        if all(fix.cells.get(axis, "?").casefold() in BLANKS for axis in ("latitude", "longitude")):
            blank += 1
            continue
        try:
            _add(tracks, fix)
        except InputError as error:
            raise fix.error(str(error)) from None
    if blank:
        warnings.append(f"{document.place(*keys)}: skipped {counted(blank, 'row')} without a position")
    if fast := [name for name, track in tracks.items() if track.is_too_fast]:
        warnings.append(
            f"{document.place(*keys)}: {some(fast)} would move at over {_FASTEST_KM_PER_H:,} km/h; "
            "plain times count as seconds, unless the column is time_min or time_h"
        )
    if not tracks:
        raise document.error("there is no position in these tracks", *keys)
    return tracks


def _listed(document: Document, keys: tuple[Key, ...], warnings: list[str]) -> Iterator[_Fix]:
    given = document.get(*keys)
    for place in [(*keys, index) for index in range(len(given))] if isinstance(given, list) else [keys]:
        if isinstance(entry := document.get(*place), str):
            with document.at(*place):
                fixes = _in_file(document.path(entry), warnings)
            yield from fixes
        else:
            yield _record(document, place, "user")


def _in_file(path: Path, warnings: list[str]) -> list[_Fix]:
    text, stem = read_text(path), path.name.partition(".")[0] or "user"
    if text.content.lstrip().startswith(("[", "{")) or ".json" in path.name.lower():
        found = Document.from_text(text)
        warnings += found.warnings
        lists = (
            [key for key, value in found.data.items() if isinstance(value, list)]
            if isinstance(found.data, dict)
            else []
        )
        if not isinstance(records := found.get(*lists), list):
            raise found.error("expected a list of records with id, time, latitude and longitude")
        return [_record(found, (*lists, index), stem) for index in range(len(records))]
    table = read_table(text, COLUMNS, optional=_IDS)
    warnings += table.warnings
    headings = map(_heading, table.header.cells if table.header else ())
    time_unit = next((unit for stem, unit in headings if _SPELLINGS.get(stem) == "time"), None)
    named = not table.units.keys().isdisjoint(_IDS)
    blanks = {"latitude": "", "longitude": ""}
    return [
        _Fix(
            {**blanks, **row.cells},
            partial(_at, row.place),
            "" if named else stem,
            time_unit,
            table.mark,
        )
        for row in table.rows
    ]


def _heading(text: str) -> Heading:
    """Tables elsewhere have no minutes or hours, so `time_min` needs help."""
    return heading(re.sub(r"[_ ](min|h)$", r" (\1)", text, flags=re.IGNORECASE))


def _at(place: str, cause: str) -> InputError:
    return InputError(f"{place}: {cause}")


def _record(document: Document, keys: tuple[Key, ...], default_id: str) -> _Fix:
    record = document.get(*keys)
    if not isinstance(record, dict):
        raise document.error("expected a record with id, time, latitude and longitude", *keys)
    cells, time_unit = {}, None
    for key, value in record.items():
        stem, unit = _heading(str(key))
        if name := _SPELLINGS.get(stem):
            cells[name] = "" if value is None else str(value).strip()
            time_unit = unit if name == "time" else time_unit
    default_id = default_id if cells.keys().isdisjoint(_IDS) else ""
    return _Fix(cells, lambda cause: document.error(cause, *keys), default_id, time_unit, ".")


def _add(tracks: dict[str, Track], fix: _Fix) -> None:
    name = next(filter(None, map(fix.cells.get, _IDS)), fix.default_id)
    if not name or len(name) > 100 or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
        raise InputError(f"id: expected 1 to 100 printable characters, not {shown(name)}")
    for column in ("time", "latitude", "longitude"):
        if not fix.cells.get(column):
            raise InputError(f"{column} of {name!r} is missing")
    time_s, point = _seconds(fix), (_degrees(fix, "longitude", 180), _degrees(fix, "latitude", 90))
    track = tracks.setdefault(name, Track())
    if track.times_s and time_s <= track.times_s[-1]:
        if time_s < track.times_s[-1]:
            raise InputError(f"times of {name!r} are out of order: {fix.cells['time']} is before the last")
        if point != track.points[-1]:
            raise InputError(f"{name!r} is in two places at time {fix.cells['time']}")
        return
    track.times_s.append(time_s)
    track.points.append(point)


def _degrees(fix: _Fix, column: str, limit: int) -> float:
    """No coordinate reaches 1,000, so a comma in one is a decimal mark."""
    typed = fix.cells[column]
    try:
        value = quantity(typed.removesuffix("°"), mark="," if "," in typed else ".")
    except InputError as error:
        raise InputError(f"{column}: {error}; give decimal degrees, negative for south and west") from None
    if abs(value) > limit:
        raise InputError(f"{column}: {typed} is not between -{limit} and {limit}")
    return value


def _seconds(fix: _Fix) -> float:
    typed = fix.cells["time"]
    if clock := re.fullmatch(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", typed):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
    if re.match(r"\d{4}([-/])\d\d\1\d\d", typed):
        try:
            moment = _DATE.validate_python(typed.replace("/", "-").removesuffix(" UTC"))
        except ValidationError:
            raise InputError(f"time: {shown(typed)} is no date such as 2024-05-17T09:30:00Z") from None
        return (moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp()
    try:
        value = quantity(typed, mark=fix.mark)
    except InputError as error:
        raise InputError(f"time: {error}; give seconds, 09:30 or 2024-05-17T09:30:00Z") from None
    unit = (fix.time_unit or "utc").casefold()
    if unit != "utc" and unit not in _SECONDS_PER:
        raise InputError(f"time: the unit {shown(unit)} is none of ms, s, min and h")
    if abs(value) > 1e14:
        raise InputError(f"time: {typed} is too large for seconds or milliseconds")
    return value * _SECONDS_PER.get(unit, 0.001 if value >= _MILLISECONDS_FROM else 1)
