"""Carries out a chaos run's actions in a lab, and reports the verdicts."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from emulation.chaos.actions import Action
from emulation.chaos.customers import Customers
from emulation.chaos.faults import Faults
from emulation.chaos.judge import GRACE_S
from emulation.chaos.observer import POLL_S, Observer
from emulation.lab import Lab
from emulation.system import LabError

SETTLE_S = 60.0
"""How long the controller may take to start or to settle: a flapping link is held down for up to 32 s."""
LAST_PACKETS_S = 2.0
MOST_ACTIONS = 5000


class _Ended(Exception):
    """The run was asked to stop, or cannot go on."""


class Driver:
    """`tell` hears of each action once it is done. Set `stopping`, even in a signal handler, to end early."""

    def __init__(self, lab: Lab, tell: Callable[[dict[str, Any]], None]) -> None:
        self.stopping = False
        self._lab, self._tell = lab, tell
        self._observer = Observer(lab)
        self._customers = customers = Customers(lab, self._observer)
        self._faults = faults = Faults(lab, self._observer)
        self._records: deque[dict[str, Any]] = deque(maxlen=MOST_ACTIONS)
        self._counts: Counter[str] = Counter()
        self._finished = threading.Event()
        steps: list[Callable[..., str | None]] = [customers.add, customers.resize, customers.remove]
        steps += [customers.flood, customers.overload, faults.cut, faults.restore, faults.delete_rules]
        steps += [faults.power_off, faults.power_on, faults.unplug_server, faults.plug_server]
        steps += [faults.kill_functions, self._kill_controller, self._start_controller]
        steps += [self._finish_updates, self._settle, self._wait]
        self._steps = {step.__name__.lstrip("_"): step for step in steps}

    def run(self, actions: Iterable[Action]) -> dict[str, Any]:
        """Return the report. If the lab itself fails on the way, the report says so under `error`."""
        error = None
        with ThreadPoolExecutor(1) as pool:
            observing = pool.submit(self._observe)
            try:
                for action in actions:
                    if observing.done():
                        break
                    self._perform(action)
            except _Ended:
                pass
            except LabError as failure:
                error = str(failure)
            finally:
                self._finished.set()
        observing.result()
        return {"interrupted": self.stopping, "error": error, **self._conclude()}

    def _observe(self) -> None:
        while not self._finished.wait(POLL_S):
            self._observer.tick()

    def _perform(self, action: Action) -> None:
        at_s = round(time.time() - self._observer.origin, 3)
        arguments = self._with_stand_in(action)
        try:
            outcome = self._steps[action.kind](**arguments)
        except LabError:
            self._check_controller()
            raise
        self._records.append({"at_s": at_s, "action": action.kind, **arguments, "outcome": outcome})
        self._counts[action.kind] += not (outcome or "").startswith("skipped")
        self._tell(self._records[-1])
        self._until(lambda: False, action.wait_s)

    def _with_stand_in(self, action: Action) -> dict[str, Any]:
        """An action that would meet a refused service or an idle server is aimed at another."""
        arguments = dict(action.arguments)
        if action.kind in ("resize", "overload", "kill_controller") and "id" in arguments:
            arguments["id"] = self._customers.stand_in(arguments["id"])
        elif action.kind in ("unplug_server", "kill_functions"):
            arguments["node"] = self._faults.stand_in(arguments["node"])
        return arguments

    def _conclude(self) -> dict[str, Any]:
        observer, pauses = self._observer, self._observer.pauses
        self._customers.fall_silent()
        silent_at = time.time()
        while time.time() < silent_at + LAST_PACKETS_S:
            observer.poll()
            time.sleep(POLL_S)
        observer.judge(silent_at, time.time() - POLL_S)
        return {
            "seconds": round(silent_at - observer.origin, 1),
            **observer.tally.describe(),
            "pauses": {
                "count": pauses.count,
                "total_ms": round(1000 * pauses.total_s, 1),
                "longest_ms": round(1000 * pauses.longest_s, 1),
            },
            "answers": dict(self._customers.answers.most_common()),
            "action_counts": dict(self._counts.most_common()),
            "actions": list(self._records),
        }

    def _wait(self) -> None:
        """Nothing happens but the wait that follows every action."""

    def _finish_updates(self) -> None:
        self._until(self._observer.is_settled, GRACE_S)

    def _kill_controller(self, after_s: float | None = None, **resize: Any) -> str | None:
        """Kill it now, or this long after it was asked for a resize."""
        if after_s is None:
            self._faults.kill_controller()
            return None
        with ThreadPoolExecutor(1) as pool:
            asked = pool.submit(self._customers.resize, **resize)
            time.sleep(after_s)
            self._faults.kill_controller(mid_update=True)
        try:
            return f"the resize was {asked.result()}"
        except LabError:
            return "the resize got no answer"

    def _start_controller(self) -> None:
        """It is back once it has all switches that have power, which may end a wait for the others."""
        lab = self._lab
        lab.controller.start()

        def is_back() -> bool:
            self._check_controller()
            health = lab.api.health()
            waiting = any("waiting for its switches" in problem for problem in health.get("problems", ()))
            return (
                health.get("switches", -1) >= len(lab.switches) - len(lab.fabric.switches_off) and not waiting
            )

        if not self._until(is_back, SETTLE_S):
            self._give_up("a restarted controller takes its switches back")
        self._faults.controller_is_back()

    def _settle(self) -> None:
        """End the round: wait until all is well again, or has been amiss for long enough to be a breach."""

        def is_settled() -> bool:
            self._check_controller()
            return self._observer.is_settled() and bool(self._lab.api.health().get("ready"))

        def is_well() -> bool:
            return is_settled() and all(each["state"] == "active" for each in self._lab.api.services())

        self._customers.behave()
        self._until(lambda: False, self._faults.unseen_since + GRACE_S + 0.5 - time.time())
        if not self._until(is_settled, SETTLE_S):
            self._give_up("once all is mended, the controller settles")
        self._customers.remove_leftovers()
        self._until(is_well, 2 * GRACE_S)
        self._until(lambda: False, POLL_S)
        self._faults.recovered()

    def _check_controller(self) -> None:
        if not self._lab.controller.running:
            self._give_up("the controller runs until it is killed")

    def _give_up(self, promise: str) -> None:
        problems = self._lab.api.health().get("problems") or self._lab.controller.log().splitlines()[-1:]
        with self._observer.lock:
            self._observer.tally.breach(None, time.time(), "controller", promise, "; ".join(problems))
        raise _Ended

    def _until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        """Whether the condition came true in time. Raises _Ended once the run is asked to stop."""
        due = time.monotonic() + timeout_s
        while not self.stopping:
            if condition():
                return True
            if (left_s := due - time.monotonic()) <= 0:
                return False
            time.sleep(min(left_s, 0.1))
        raise _Ended
