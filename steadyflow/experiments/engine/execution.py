"""Feeding a store's runs to a pool, and showing how far that has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from steadyflow.experiments.engine.pool import Pool
from steadyflow.experiments.engine.run import Outcome
from steadyflow.experiments.engine.store import Store, Tally

_LOG_EVERY_S = 5.0


def execute(store: Store, pool: Pool, on_outcome: Callable[[Outcome], None] = lambda _: None) -> None:
    """Carry out every pending run, saving each outcome as it arrives. Timed runs go last, one by one."""

    def collect() -> None:
        key, outcome = pool.collect()
        store.save(key, outcome)
        on_outcome(outcome)

    for timed in (False, True):
        under_way = 0
        for key, call in store.pending(timed):
            while under_way >= (1 if timed else pool.slots):
                collect()
                under_way -= 1
            pool.submit(key, call)
            under_way += 1
        for _ in range(under_way):
            collect()


@contextmanager
def show_progress(start: Tally) -> Iterator[Callable[[Outcome], None]]:
    """A bar on a terminal; in a log, a line every few seconds. Both go to standard error."""
    console = Console(stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}"), TimeRemainingColumn()
    bar = Progress(*columns, console=console, disable=not console.is_terminal, redirect_stdout=False)
    task = bar.add_task("runs", total=start.total, completed=start.done)
    ended, failed, logged = start.done, 0, -_LOG_EVERY_S

    def advance(outcome: Outcome) -> None:
        nonlocal ended, failed, logged
        ended += 1
        failed += outcome.error is not None
        text = f"runs, {failed} failed" if failed else "runs"
        bar.update(task, completed=ended, description=text)
        if bar.disable and (ended == start.total or time.monotonic() - logged >= _LOG_EVERY_S):
            logged = time.monotonic()
            print(f"{ended}/{start.total} {text}", file=sys.stderr, flush=True)

    if bar.disable:
        yield advance
    else:
        with bar:
            yield advance
