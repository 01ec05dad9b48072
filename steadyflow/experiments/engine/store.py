"""Runs and their outcomes in SQLite, so that an interruption loses nothing and memory stays flat."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from optimizer.errors import InputError, SteadyflowError
from steadyflow.experiments.engine.run import Outcome, Row, Run

VERSION = 1
_PAGE = 200
_SCHEMA = f"""
BEGIN;
CREATE TABLE runs (
    key TEXT PRIMARY KEY, position INTEGER UNIQUE, call TEXT, columns TEXT, seed INTEGER, timed INTEGER,
    rows TEXT, error TEXT, traceback TEXT, seconds REAL
);
PRAGMA user_version = {VERSION};
COMMIT;
"""


@dataclass(frozen=True)
class Tally:
    total: int
    done: int
    failed: int
    seconds: float


@dataclass(frozen=True)
class FailedRun:
    columns: Row
    error: str
    traceback: str


class Store:
    """A run with a `position` belongs to the present list; the others are kept in case they return to it."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def enlist(self, runs: Iterable[Run], fresh: bool = False) -> None:
        """Make `runs` the present list. Those done stay done unless `fresh`; failed ones start anew."""
        with self._db:
            self._db.execute("DELETE FROM runs" if fresh else "DELETE FROM runs WHERE rows IS NULL")
            self._db.execute("UPDATE runs SET position = NULL")
            self._db.executemany(
                "INSERT INTO runs (key, position, call, columns, seed, timed) VALUES (?, ?, ?, ?, ?, ?) "
                "ON CONFLICT (key) DO UPDATE SET position = coalesce(position, excluded.position)",
                (
                    (run.key, position, run.call, json.dumps(run.columns), run.seed, run.timed)
                    for position, run in enumerate(runs)
                ),
            )

    def pending(self, timed: bool) -> Iterator[tuple[str, str]]:
        """The key and call of each run still to do. Outcomes may be saved meanwhile."""
        position = -1
        while page := self._db.execute(
            "SELECT position, key, call FROM runs WHERE position > ? AND timed = ? AND rows IS NULL "
            "ORDER BY position LIMIT ?",
            (position, timed, _PAGE),
        ).fetchall():
            position = page[-1][0]
            yield from ((key, call) for _, key, call in page)

    def save(self, key: str, outcome: Outcome) -> None:
        rows = json.dumps(outcome.rows) if outcome.error is None else None
        with self._db:
            self._db.execute(
                "UPDATE runs SET rows = ?, error = ?, traceback = ?, seconds = ? WHERE key = ?",
                (rows, outcome.error, outcome.traceback, outcome.seconds, key),
            )

    def finished(self) -> Iterator[list[Row]]:
        """The rows of each run that succeeded, in the list's order whatever order they finished in."""
        for columns, rows in self._db.execute(
            "SELECT columns, rows FROM runs WHERE position >= 0 AND rows IS NOT NULL ORDER BY position"
        ):
            shared = json.loads(columns)
            yield [{**shared, **row} for row in json.loads(rows)]

    def failures(self) -> Iterator[FailedRun]:
        for columns, error, trace in self._db.execute(
            "SELECT columns, error, traceback FROM runs WHERE error IS NOT NULL ORDER BY position"
        ):
            yield FailedRun(json.loads(columns), error, trace)

    def seeds(self) -> Iterator[int]:
        query = "SELECT DISTINCT seed FROM runs WHERE position >= 0 AND rows IS NOT NULL ORDER BY seed"
        return (seed for (seed,) in self._db.execute(query))

    def tally(self) -> Tally:
        query = "SELECT count(*), count(rows), count(error), total(seconds) FROM runs WHERE position >= 0"
        return Tally(*self._db.execute(query).fetchone())


@contextmanager
def open_store(path: Path | None) -> Iterator[Store]:
    """Open or create the store at `path`, for this process alone. With no path it is a temporary one."""
    try:
        connection = sqlite3.connect(path or "", timeout=0)
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}") from None
    try:
        _prepare(connection, path)
        yield Store(connection)
    except sqlite3.Error as error:
        if "locked" in str(error):
            raise SteadyflowError(f"{path}: another sweep is using it; wait, or give another --out") from None
        raise SteadyflowError(f"{path or 'temporary store of results'}: {error}") from None
    finally:
        connection.close()


def _prepare(connection: sqlite3.Connection, path: Path | None) -> None:
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    (tables,) = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
    if tables and version != VERSION:
        raise InputError(f"{path}: holds results of format {version}, but this release reads {VERSION}")
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = NORMAL")
    if not tables:
        connection.executescript(_SCHEMA)
