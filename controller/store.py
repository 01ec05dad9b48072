"""Admitted services and the learnt topology, in SQLite."""

import fcntl
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from controller.errors import StoreError
from optimizer.errors import InputError
from optimizer.model import Booking
from optimizer.model.codec import booking_from_data, booking_to_data

SCHEMA_VERSION = 1
_APPLICATION_ID = 0x53544644
_SCHEMA = f"""
BEGIN;
CREATE TABLE services (id TEXT PRIMARY KEY, booking TEXT NOT NULL, numbers TEXT NOT NULL);
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
Row = tuple[Booking, Mapping[str, int]]
"""A booking, and the labels and ids that its rules hold."""


class Store:
    """Every write is on disk before it returns. Every failure is a StoreError, and changes nothing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explaining("open"):
            self._lock = open(f"{path}.lock", "a")  # noqa: SIM115 - held for as long as the store is open
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._db = sqlite3.connect(path, check_same_thread=False, timeout=0.2)
                self._prepare()
            except BaseException:
                self._lock.close()
                raise

    def close(self) -> None:
        self._db.close()
        self._lock.close()

    def services(self) -> list[Row]:
        """In the order of their admission."""
        with self._explaining("read"):
            rows = self._db.execute("SELECT booking, numbers FROM services ORDER BY rowid").fetchall()
            return [
                (booking_from_data(json.loads(booking)), json.loads(numbers)) for booking, numbers in rows
            ]

    def fact(self, name: str) -> Any:
        with self._explaining("read"):
            row = self._db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
            return json.loads(row[0]) if row else None

    def write(self, services: Mapping[str, Row | None], facts: Mapping[str, Any]) -> None:
        """One transaction. None deletes a service."""
        with self._explaining("write"), self._db:
            for name, row in services.items():
                if row is None:
                    self._db.execute("DELETE FROM services WHERE id = ?", (name,))
                else:
                    self._db.execute(
                        "INSERT INTO services VALUES (?, ?, ?) ON CONFLICT (id) "
                        "DO UPDATE SET booking = excluded.booking, numbers = excluded.numbers",
                        (name, json.dumps(booking_to_data(row[0])), json.dumps(row[1])),
                    )
            for name, value in facts.items():
                self._db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))

    def _prepare(self) -> None:
        """Look before writing anything: the file may be damaged, foreign, or from a later release."""
        verdict, application, version, tables = (
            self._db.execute(query).fetchone()[0]
            for query in (
                "PRAGMA quick_check",
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if verdict != "ok":
            raise ValueError(f"it is damaged ({verdict})")
        if tables and application != _APPLICATION_ID:
            raise ValueError("it is another program's database")
        if version > SCHEMA_VERSION:
            raise ValueError(
                f"it has schema version {version}, and this release reads up to {SCHEMA_VERSION}"
            )
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        if not tables:
            self._db.executescript(_SCHEMA)

    @contextmanager
    def _explaining(self, verb: str) -> Iterator[None]:
        try:
            yield
        except BlockingIOError:
            raise StoreError(f"{self.path}: another controller is using this store") from None
        except (sqlite3.Error, OSError, ValueError, InputError) as error:
            raise StoreError(
                f"{self.path}: cannot {verb} the store, which is left as it was: {error}"
            ) from error
