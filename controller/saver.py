"""Writes to the store for all who wait, in one transaction at a time."""

import logging
from collections.abc import Mapping
from typing import Any

from controller.errors import StoreError
from controller.store import Row, Store
from controller.tasks import Future, Loop, Signal

log = logging.getLogger("steadyflow")

RETRY_S = 1.0


class Saver:
    """What is handed in during one commit goes into the next, so many requests share one wait for the disk.

    What could not be written is kept and tried again, unless something newer replaces it. `error` is the
    last failure, until a write succeeds.
    """

    def __init__(self, loop: Loop, store: Store, facts: Mapping[str, Any]) -> None:
        self.error: StoreError | None = None
        self._loop, self._store = loop, store
        self._known_facts = dict(facts)
        self._services: dict[str, Row | None] = {}
        self._facts: dict[str, Any] = {}
        self._next: Future[None] | None = None
        self._writing = False
        self._news = Signal()
        loop.repeat(self._write)

    @property
    def busy(self) -> bool:
        return self._writing or self._next is not None

    def save(self, services: Mapping[str, Row | None]) -> Future[None]:
        """Done once these rows are on disk; or it fails with StoreError. None deletes a service."""
        self._services.update(services)
        self._next = self._next or Future()
        self._news.notify()
        return self._next

    def remember(self, name: str, value: Any) -> None:
        """Store a fact if it is news. None forgets it."""
        if self._known_facts.get(name) != value:
            self._known_facts[name] = self._facts[name] = value
            if value is None:
                del self._known_facts[name]
            self.save({})

    async def _write(self) -> None:
        if self._next is None:
            await self._loop.first(self._news.next(), timeout_s=RETRY_S if self.error else None)
        written, self._next = self._next or Future(), None
        services, self._services, facts, self._facts = self._services, {}, self._facts, {}
        if self.error and self._known_facts:  # only a write that takes room shows that there is room again
            facts.setdefault(*next(iter(self._known_facts.items())))
        self._writing = True
        try:
            for name, row in services.items():
                self._store.put_service(name, row)
                await self._loop.pause()
            for name, value in facts.items():
                self._store.put_fact(name, value)
            await self._loop.on_disk(self._store.commit)
        except StoreError as error:
            if not self.error:
                log.error("%s", error)
            self._services, self._facts = services | self._services, facts | self._facts
            self.error = error
            written.fail(error)
        else:
            self.error = None
            written.resolve()
        finally:
            self._writing = False
