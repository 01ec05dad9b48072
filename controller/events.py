"""What the controller does, as one log line each and as a stream for whoever listens."""

import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Any

from controller.errors import Refused, TooManyListeners, Unavailable
from optimizer.admission import Decision
from optimizer.admission.condition import NO_ROUTE
from optimizer.chains.power import power_w
from optimizer.flexibility.records import Recorder
from optimizer.ledger import Ledger
from optimizer.model import Booking, LinkKey, Step
from optimizer.model.service import WAY_BACK

log = logging.getLogger("steadyflow")

Happening = dict[str, Any]
MAX_SHOWN = 50
"""How many of a step's services its event describes."""
REROUTING = "it has lost its path"
"""What is said of a service until the repair has looked for another."""
LINES_PER_S = 20
MAX_LISTENERS = 100
MAX_BEHIND = 10_000


class Events:
    def __init__(self, recorder: Recorder | None = None) -> None:
        self._recorder = recorder
        self._second = self._lines = 0
        self.listeners: list[Callable[[Happening], None]] = []
        self.subscriptions: set[Subscription] = set()

    def publish(self, kind: str, text: str, level: int = logging.INFO, **details: Any) -> None:
        log.log(level, "%s", text)
        happening = {"type": kind, "time": time.time(), "text": text, **details}
        for listener in list(self.listeners):
            listener(happening)
        if self.subscriptions:
            encoded = json.dumps(happening)
            for subscription in self.subscriptions:
                subscription.offer(encoded)

    def decided(
        self,
        action: str,
        name: str | None,
        decision: Decision,
        ledger: Ledger,
        arrived: float,
        install_ms: float,
        error: Refused | Unavailable | None = None,
    ) -> None:
        """Report a request or a repair, given the ledger just after it."""
        done = f"done in {len(decision.steps)} step(s), {decision.decision_ms + install_ms:.0f} ms"
        self.publish(
            "decision",
            f"{action} {name or ''}".strip() + (f": {error.reason}: {error}" if error else f": {done}"),
            logging.ERROR if isinstance(error, Unavailable) else logging.INFO,
            action=action,
            id=name,
            accepted=error is None,
            reason=error.reason if error else None,
            decision_ms=decision.decision_ms,
            install_ms=install_ms,
        )
        if self._recorder:
            try:
                self._recorder.note(
                    arrived, action, name, decision, ledger, install_ms, power_w(ledger), not error
                )
            except OSError as failure:
                log.error("a record was not written: %s", failure)

    def stepped(self, before: Step, step: Step, number: int, count: int, broken: frozenset[LinkKey]) -> None:
        """Report a step that the switches have confirmed."""
        changes = [
            {
                **identity(name, step[name] or before[name]),
                "before": _tunnels(before[name]),
                "after": _tunnels(step[name]),
            }
            for name in islice(step, MAX_SHOWN)
        ]
        text = f"step {number} of {count} changed {', '.join(step)}"
        self.publish("step", text, logging.DEBUG, step=number, steps=count, changes=changes)
        for name, new in step.items():
            if not (new and (old := before[name])):
                continue
            was_cut = old.service.guarantee == "survivable" and not broken.isdisjoint(old.allocation.links)
            if was_cut and new.allocation.tunnels:
                self.publish(
                    "failover", f"{name} is on its backup", self._level_of_one(), **identity(name, new)
                )
            if old.degraded != new.degraded:
                degraded = REROUTING if new.degraded == NO_ROUTE else new.degraded
                state = f"degraded: {degraded}" if degraded else "whole again"
                self.publish(
                    "state",
                    f"{name} is {state}",
                    self._level_of_one(),
                    **identity(name, new),
                    degraded=degraded,
                )

    def _level_of_one(self) -> int:
        """The log level of news about one service. A failure that hits thousands must not flood the log."""
        if (second := int(time.monotonic())) != self._second:
            self._second, self._lines = second, 0
        self._lines += 1
        if self._lines == LINES_PER_S + 1:
            log.info("more services have changed state than are logged; /v1/events has them all")
        return logging.INFO if self._lines <= LINES_PER_S else logging.DEBUG

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()

    def subscribe(self) -> "Subscription":
        """Follow what happens from now on. Raises TooManyListeners."""
        if len(self.subscriptions) >= MAX_LISTENERS:
            raise TooManyListeners(f"{MAX_LISTENERS} listeners follow the events already; close some")
        return Subscription(self.subscriptions)


class Subscription:
    """Events as JSON texts, for one reader. A reader that falls far behind misses the oldest."""

    def __init__(self, subscriptions: set["Subscription"]) -> None:
        self._subscriptions = subscriptions
        self._waiting: deque[str] = deque(maxlen=MAX_BEHIND)
        self._news = threading.Event()
        subscriptions.add(self)

    def offer(self, text: str) -> None:
        self._waiting.append(text)
        if not self._news.is_set():
            self._news.set()

    def take(self, timeout_s: float) -> list[str]:
        """All that has happened since the last call, waiting for the first."""
        self._news.wait(timeout_s)
        self._news.clear()
        return [self._waiting.popleft() for _ in range(len(self._waiting))]

    def close(self) -> None:
        self._subscriptions.discard(self)


def identity(name: str, booking: Booking | None) -> dict[str, Any]:
    """How an event names a booking: by the id that users know, and with `back` if it is a way back."""
    is_way_back = booking and booking.request.is_way_back
    return {"id": name.removesuffix(WAY_BACK), "back": True} if is_way_back else {"id": name}


def _tunnels(booking: Booking | None) -> list[dict[str, Any]]:
    return [tunnel.describe() for tunnel in booking.allocation.tunnels] if booking else []
