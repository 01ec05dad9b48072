"""Where runs are carried out: the interface, and processes on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Mapping
from multiprocessing.connection import Connection, wait
from typing import Protocol

from optimizer.errors import InputError
from steadyflow.experiments.engine.run import Outcome, perform

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Pool(Protocol):
    @property
    def slots(self) -> int:
        """How many runs to have under way at once."""

    def describe(self) -> Mapping[str, str]:
        """Facts about the workers, for the report."""

    def submit(self, key: str, call: str) -> None: ...

    def collect(self) -> tuple[str, Outcome]:
        """Wait for any run that is under way, and return its key and outcome."""

    def close(self) -> None:
        """Abandon what is under way."""


def open_pool(workers: int | None, scheduler: str | None) -> Pool:
    """A Dask cluster if `scheduler` is given, or else local processes: by default one for each core."""
    if scheduler is None:
        return LocalPool(workers or usable_cores())
    if workers is not None:
        raise InputError("--workers counts local processes; with --scheduler the cluster's workers are used")
    from steadyflow.experiments.engine.cluster import ClusterPool

    return ClusterPool(scheduler)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,))
        self.process.start()
        far_end.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


class LocalPool:
    """Each process has a pipe of its own, so one that crashes takes only its own run with it.

    The standard library's pools cannot tell which task killed a worker: they hang or fail them all.
    """

    def __init__(self, slots: int) -> None:
        self.slots = slots
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, str] = {}

    def describe(self) -> Mapping[str, str]:
        return {"Workers": f"{self.slots} local, on {usable_cores()} cores"}

    def submit(self, key: str, call: str) -> None:
        worker = self._idle.pop() if self._idle else _Worker()
        try:
            worker.pipe.send(call)
        except OSError:  # it died while idle
            worker.stop()
            worker = _Worker()
            worker.pipe.send(call)
        self._busy[worker] = key

    def collect(self) -> tuple[str, Outcome]:
        ready = wait([worker.pipe for worker in self._busy])
        worker = next(worker for worker in self._busy if worker.pipe in ready)
        try:
            outcome = worker.pipe.recv()
            self._idle.append(worker)
        except (EOFError, OSError):
            worker.process.join(timeout=5)
            worker.stop()
            outcome = Outcome(error=f"its worker process died ({_cause(worker.process.exitcode or 0)})")
        return self._busy.pop(worker), outcome

    def close(self) -> None:
        for worker in [*self._idle, *self._busy]:
            worker.stop()
        self._idle, self._busy = [], {}


def _cause(exit_code: int) -> str:
    return f"exit status {exit_code}" if exit_code >= 0 else f"signal: {signal.strsignal(-exit_code)}"


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business
    os.dup2(2, 1)  # a solver's own printing must not reach the JSON document
    for name in _THREAD_LIMITS:
        os.environ.setdefault(name, "1")
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        while True:
            pipe.send(perform(pipe.recv()))
    except (EOFError, OSError):
        return


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
