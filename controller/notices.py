"""Things that cannot work as the user has set them up. Each is logged once, and listed while it lasts."""

import logging
import math
from collections.abc import Callable, Hashable, Mapping, Sequence

from controller.events import Events

MAX_NOTICES = 50
NAMES_SHOWN = 5


class Notices:
    def __init__(self, events: Events, now: Callable[[], float]) -> None:
        self._events, self._now = events, now
        self._standing: dict[Hashable, tuple[str, float]] = {}

    def post(self, key: Hashable, text: str, for_s: float = math.inf) -> None:
        """Say something, in place of what was said under the same key."""
        known = self._current().get(key)
        if known or len(self._standing) < MAX_NOTICES:
            self._standing[key] = (text, self._now() + for_s)
            if not known or known[0] != text:
                self._events.publish("warning", text, logging.WARNING)

    def withdraw(self, key: Hashable) -> None:
        self._standing.pop(key, None)

    def set(self, key: Hashable, text: str | None) -> None:
        """Post a text or, with None, withdraw it."""
        if text:
            self.post(key, text)
        else:
            self.withdraw(key)

    def texts(self) -> list[str]:
        return [text for text, _ in self._current().values()]

    def _current(self) -> Mapping[Hashable, tuple[str, float]]:
        now = self._now()
        self._standing = {key: notice for key, notice in self._standing.items() if now < notice[1]}
        return self._standing


def some(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = len(names) - NAMES_SHOWN
    return ", ".join(names[:NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
