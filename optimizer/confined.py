"""Solving a large program in a child process, within the time and the memory allowed.

In presolve and in its first LP, HiGHS can go for minutes without looking at the clock or at an interrupt, and
it has no limit on memory. A process can be ended at any time.
"""

import os
import pickle
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import IO, Any, TypeVar

from optimizer.errors import SteadyflowError
from optimizer.planning import Budget

Answer = TypeVar("Answer")
STOP_BYTES, END_BYTES = 1.2e9, 1.5e9
"""The child's memory at which its solver is asked to stop, and at which it ends regardless."""
GRACE_S = 0.7


class Part(Budget):
    """The next `seconds` of a budget. It is interrupted with the whole, and reports its progress there."""

    def __init__(self, whole: Budget, seconds: float) -> None:
        super().__init__(seconds, whole.progress)
        self._whole = whole

    @property
    def left_s(self) -> float:
        self.interrupted |= self._whole.interrupted
        return min(super().left_s, self._whole.left_s)


def confined(solver: Callable[..., Answer], problem: Any, budget: Budget, *more: Any) -> Answer | None:
    """`solver(problem, budget, *more, so_far=...)`, a function at the top of a module.

    It may hand `so_far` an answer at any time. If it has to be ended, the last of those stands, or else None.
    Arguments and answers are pickled, and an answer cannot be text.
    """
    if budget.spent:
        return None
    command, root = [sys.executable, "-m", __name__], Path(__file__).parents[1]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=root, stdin=pipe, stdout=pipe, start_new_session=True) as child:
        assert child.stdin
        messages: SimpleQueue[Any] = SimpleQueue()
        reader = threading.Thread(target=_read, args=(child.stdout, messages))
        reader.start()
        try:
            with suppress(BrokenPipeError):
                pickle.dump(
                    (solver, problem, time.time() + 0.98 * budget.left_s - GRACE_S, more), child.stdin
                )
                child.stdin.flush()
            return _await(child.stdin, messages, budget)
        finally:
            child.kill()
            reader.join()
            with suppress(BrokenPipeError):
                child.stdin.close()


def _read(stream: IO[bytes], messages: "SimpleQueue[Any]") -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            messages.put(pickle.load(stream))
    messages.put(None)


def _await(orders: IO[bytes], messages: "SimpleQueue[Any]", budget: Budget) -> Any:
    """Pass on the child's progress until it ends. Closing its input asks it to stop."""
    text, answer, give_up_at = "solving the program", None, float("inf")
    while time.monotonic() < give_up_at:
        if budget.left_s <= GRACE_S and not orders.closed:
            give_up_at = time.monotonic() + GRACE_S
            with suppress(BrokenPipeError):
                orders.close()
        with suppress(Empty):
            message = messages.get(timeout=0.1)
            if isinstance(message, SteadyflowError):
                raise message
            if message is None:
                break
            if isinstance(message, str):
                text = message
            else:
                answer = message
        budget.progress(text)
    return answer


def _serve() -> None:
    def send(message: object) -> None:
        pickle.dump(message, sys.stdout.buffer)
        sys.stdout.buffer.flush()

    def watch_input() -> None:
        os.read(sys.stdin.fileno(), 1)
        budget.interrupt()
        time.sleep(3 * GRACE_S)
        os._exit(1)  # the parent would have ended this process by now, so it is gone

    def watch_memory() -> None:
        unit = 1 if sys.platform == "darwin" else 1024
        while (peak := resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit) < END_BYTES:
            if peak > STOP_BYTES:
                budget.interrupt()
            time.sleep(0.02)
        os._exit(1)

    solver, problem, deadline, more = pickle.load(sys.stdin.buffer)
    budget = Budget(deadline - time.time(), send)
    for watch in (watch_input, watch_memory):
        threading.Thread(target=watch, daemon=True).start()
    try:
        send(solver(problem, budget, *more, so_far=send))
    except SteadyflowError as error:
        send(error)
    os._exit(0)  # the end of the output tells the parent that the last answer is final


if __name__ == "__main__":
    _serve()
