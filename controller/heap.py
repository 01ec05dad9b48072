"""Keeps Python's garbage collector from stalling a process that holds many services."""

import gc
import time

LONGEST_PASS_S = 0.01


def keep_collections_short() -> None:
    """From now on, exempt the survivors of a slow full collection from all later ones.

    A full collection visits every object, which takes a second among 50,000 services. Exempt objects are
    still freed when their last reference goes; only cycles among them stay, and bookings and rules have none.
    """
    started = 0.0

    def watch(phase: str, details: dict[str, int]) -> None:
        nonlocal started
        if phase == "start":
            started = time.process_time()
        elif details["generation"] == 2 and time.process_time() - started > LONGEST_PASS_S:
            gc.freeze()

    gc.callbacks.append(watch)
    gc.collect()
