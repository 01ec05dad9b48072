"""Runs on a Dask cluster. Its scheduler hands the runs of a lost worker to another."""

import queue
import sys
import time
import uuid
from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from optimizer.errors import InputError, SteadyflowError
from steadyflow.experiments.engine.page import versions, versions_text
from steadyflow.experiments.engine.run import Outcome, perform

CONNECT_S = 10.0
NO_WORKERS_S = 120.0
"""How long to wait while the cluster has no worker at all."""
_POLL_S = 1.0


class ClusterPool:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install '.[cluster]' in the clone") from None
        if not address.strip():
            raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
        self._address = address
        try:
            self._client: Any = Client(address, timeout=CONNECT_S, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"--scheduler {address}: not an address like tcp://HOST:PORT ({error})"
            ) from None
        except OSError:
            raise SteadyflowError(f"no Dask scheduler answers at {address}") from None
        self._futures: dict[Any, str] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads, self._polled_at, self._empty_since = 0, -_POLL_S, 0.0

    @property
    def slots(self) -> int:
        """No more than there are threads, so that a run which kills its worker has none queued behind it."""
        return max(1, self._count_threads())

    def describe(self) -> Mapping[str, str]:
        while not self._count_threads():
            time.sleep(_POLL_S / 10)
        try:
            found = self._client.run(versions, on_error="ignore")
        except Exception:  # a worker that lacks Steadyflow cannot even read the request
            found = {}
        if not found:
            raise SteadyflowError(
                f"the workers at {self._address} cannot import Steadyflow; install it there"
            )
        facts = {
            "Workers": f"{len(found)} on a Dask cluster at the start, with {self._threads} threads in all"
        }
        if others := {versions_text(theirs) for theirs in found.values() if theirs != versions()}:
            facts["Workers' versions"] = "; ".join(sorted(others))
            print("warning: workers have other versions of some packages; see the report", file=sys.stderr)
        return facts

    def submit(self, key: str, call: str) -> None:
        try:
            future = self._client.submit(perform, call, key=f"run-{uuid.uuid4().hex}")
        except Exception as error:  # Dask raises a plain Exception once its client has closed
            raise self._lost() from error
        self._futures[future] = key
        future.add_done_callback(self._ended.put)

    def collect(self) -> tuple[str, Outcome]:
        while True:
            try:
                future = self._ended.get(timeout=_POLL_S)
                outcome = future.result(timeout=_POLL_S)
            except queue.Empty:
                self._count_threads()
                continue
            except Exception as error:
                if future.status in ("pending", "lost", "finished"):  # its result is still to be fetched
                    self._count_threads()
                    self._ended.put(future)
                    continue
                if isinstance(error, CancelledError):
                    raise self._lost() from None
                outcome = Outcome(error=f"{type(error).__name__}: {error}")
            return self._futures.pop(future), outcome

    def close(self) -> None:
        self._futures.clear()
        with suppress(OSError):
            self._client.close()

    def _count_threads(self) -> int:
        """Raises SteadyflowError if the scheduler is gone, or has long been without workers."""
        now = time.monotonic()
        if now - self._polled_at < _POLL_S:
            return self._threads
        try:
            self._threads, self._polled_at = sum(self._client.nthreads().values()), now
        except Exception as error:
            raise self._lost() from error
        if self._threads:
            self._empty_since = 0.0
        elif not self._empty_since:
            self._empty_since = now
            print(f"Waiting for a worker to join {self._address}", file=sys.stderr)
        elif now - self._empty_since > NO_WORKERS_S:
            raise SteadyflowError(f"{self._address} has had no worker for {NO_WORKERS_S:g} s")
        return self._threads

    def _lost(self) -> SteadyflowError:
        return SteadyflowError(f"the connection to the scheduler at {self._address} was lost")
