"""Functions for runs, which worker processes import, and a pool that needs no process."""

import os
import random
import signal
import time
from pathlib import Path

from optimizer.errors import InputError
from steadyflow.experiments.engine.run import perform


def draw(seed, scale=1):
    return {"value": scale * random.Random(seed).random()}


def misbehave(seed, how):
    print("noise from a solver")
    if how == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "exit":
        raise SystemExit(3)
    if how == "input":
        raise InputError("no such node")
    return {"value": 1 / (how != "raise")}


def hang_once(seed, folder):
    """The first attempt writes its process id and waits to be killed."""
    marker = Path(folder, "hanging")
    if not marker.exists():
        Path(folder, "draft").write_text(str(os.getpid()))
        Path(folder, "draft").replace(marker)
        time.sleep(600)
    return draw(seed)


def wait_for(condition, seconds=120):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


class InlinePool:
    """Finishes the newest run first, and raises KeyboardInterrupt after `interrupt_after` of them."""

    slots = 3

    def __init__(self, interrupt_after=None):
        self.waiting, self.performed = [], 0
        self.interrupt_after = interrupt_after

    def describe(self):
        return {}

    def submit(self, key, call):
        self.waiting.append((key, call))

    def collect(self):
        if self.performed == self.interrupt_after:
            raise KeyboardInterrupt
        self.performed += 1
        key, call = self.waiting.pop()
        return key, perform(call)

    def close(self):
        pass
