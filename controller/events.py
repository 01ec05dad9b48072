"""What the controller does, as one log line each and as a stream for whoever listens."""

import logging
import queue
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from controller.errors import Refused, Unavailable
from optimizer.admission import Decision
from optimizer.chains.power import power_w
from optimizer.flexibility.records import Recorder
from optimizer.ledger import Ledger

log = logging.getLogger("steadyflow")

Happening = dict[str, Any]


class Events:
    def __init__(self, recorder: Recorder | None = None) -> None:
        self._recorder = recorder
        self.listeners: list[Callable[[Happening], None]] = []

    def publish(self, kind: str, text: str, level: int = logging.INFO, **details: Any) -> None:
        log.log(level, "%s", text)
        happening = {"type": kind, "time": time.time(), "text": text, **details}
        for listener in list(self.listeners):
            listener(happening)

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

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()

    @contextmanager
    def subscription(self) -> Iterator["queue.Queue[Happening]"]:
        """A queue of what happens from now on. A reader that falls far behind misses events."""
        waiting: queue.Queue[Happening] = queue.Queue(1000)

        def offer(happening: Happening) -> None:
            with suppress(queue.Full):
                waiting.put_nowait(happening)

        self.listeners.append(offer)
        try:
            yield waiting
        finally:
            self.listeners.remove(offer)
