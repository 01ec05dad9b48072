"""Admitted services and the learnt topology, in SQLite."""

import fcntl
import hashlib
import json
import os
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
Row = tuple[Booking, dict[str, int]]
"""A booking, and the labels and ids that its rules hold."""


class StoreLock:
    """The right to use a store. The kernel takes it from a controller that dies, and a standby then gets it.

    `identity` is the same for all controllers that would share the store, and differs for a copy of it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with _explaining(path, "open"):
            self._file = open(f"{path}.lock", "a")  # noqa: SIM115 - held for as long as the store is open
        status = os.fstat(self._file.fileno())
        self.identity = hashlib.sha256(
            f"{socket.gethostname()} {status.st_dev} {status.st_ino}".encode()
        ).digest()

    def acquire(self) -> bool:
        """Take the lock unless another controller has it."""
        with _explaining(self.path, "lock"), suppress(BlockingIOError):
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        return False

    def close(self) -> None:
        self._file.close()


class Store:
    """What is put is on disk once `commit` returns. Every failure is a StoreError, and changes nothing."""

    def __init__(self, lock: StoreLock) -> None:
        self.path, self._lock = lock.path, lock
        try:
            if not lock.acquire():
                raise StoreError(
                    f"{self.path}: another controller is using this store; "
                    "set `standby: true` to wait for it and take over"
                )
            with _explaining(self.path, "open"):
                self._db = sqlite3.connect(self.path, check_same_thread=False, timeout=0.2)
                self._prepare()
        except BaseException:
            lock.close()
            raise

    def close(self) -> None:
        self._db.close()
        self._lock.close()

    def services(self) -> Iterator[Row]:
        """In the order of their admission."""
        with _explaining(self.path, "read"):
            for booking, numbers in self._db.execute("SELECT booking, numbers FROM services ORDER BY rowid"):
                yield booking_from_data(json.loads(booking)), json.loads(numbers)

    def facts(self) -> dict[str, Any]:
        with _explaining(self.path, "read"):
            rows = self._db.execute("SELECT name, value FROM facts ORDER BY rowid")
            return {name: json.loads(value) for name, value in rows}

    def put_service(self, name: str, row: Row | None) -> None:
        """None deletes the service."""
        if row is None:
            self._write("DELETE FROM services WHERE id = ?", name)
        else:
            self._write(
                "INSERT INTO services VALUES (?, ?, ?) ON CONFLICT (id) "
                "DO UPDATE SET booking = excluded.booking, numbers = excluded.numbers",
                name,
                json.dumps(booking_to_data(row[0])),
                json.dumps(row[1]),
            )

    def put_fact(self, name: str, value: Any) -> None:
        """None deletes the fact."""
        if value is None:
            self._write("DELETE FROM facts WHERE name = ?", name)
        else:
            self._write("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value))

    def commit(self) -> None:
        with self._writing():
            self._db.commit()

    def _write(self, statement: str, *values: str) -> None:
        with self._writing():
            self._db.execute(statement, values)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with _explaining(self.path, "write"):
            try:
                yield
            except sqlite3.Error:
                self._db.rollback()
                raise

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
def _explaining(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError, ValueError, InputError) as error:
        raise StoreError(f"{path}: cannot {verb} the store, which is left as it was: {error}") from error
