"""Keeps function instances running as the bookings say, through whatever starts them."""

import json
import logging
import socket
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from controller.errors import InstanceError
from optimizer.ledger import Site, sites_in
from optimizer.model import Booking

log = logging.getLogger("steadyflow")


class Runner(Protocol):
    """Starts and stops instances. Each method raises InstanceError where it fails."""

    def start(self, node: str, function: str) -> int:
        """Start the function beside the node's switch, unless it runs. Returns its port, once it forwards."""

    def stop(self, node: str, function: str) -> None: ...

    def running(self) -> dict[Site, int]:
        """The port of every instance that is alive."""


class SocketRunner:
    """A runner behind a Unix socket: one JSON line each way for each connection."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def start(self, node: str, function: str) -> int:
        return int(self._ask(op="start", node=node, function=function)["port"])

    def stop(self, node: str, function: str) -> None:
        self._ask(op="stop", node=node, function=function)

    def running(self) -> dict[Site, int]:
        return {(item["node"], item["function"]): item["port"] for item in self._ask(op="list")["running"]}

    def _ask(self, **request: str) -> dict[str, Any]:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(20)
                connection.connect(str(self._path))
                connection.sendall(json.dumps(request).encode() + b"\n")
                with connection.makefile("rb") as lines:
                    answer = json.loads(lines.readline())
        except (OSError, ValueError) as error:
            raise InstanceError(f"the instance runner at {self._path} does not answer: {error}") from error
        if "error" in answer:
            raise InstanceError(str(answer["error"]))
        return answer


def sites_of(bookings: Iterable[Booking]) -> set[Site]:
    """Every function that the bookings' packets may meet, on backups too."""
    return {
        site for booking in bookings if booking.service.functions for site in sites_in(booking.allocation)
    }


def sites_kept_by(booking: Booking) -> set[Site]:
    """The functions that must go on running. A chain without a route keeps its own, and their state."""
    if booking.home and not booking.allocation.tunnels:
        booking = replace(booking, allocation=booking.home)
    return sites_of([booking])


class Instances:
    """`ports` has each instance's last known port.

    The runner has failed to start those in `unstartable`. `on_change` hears when that set changes, and when
    an instance is found on a port that was not known. The `watched` are not stopped, although no chain may
    use them. Methods that use the runner block, and only one of them may be under way at a time.
    """

    def __init__(self, runner: Runner | None) -> None:
        self._runner = runner
        self.ports: dict[Site, int] = {}
        self.unstartable: set[Site] = set()
        self.watched: set[Site] = set()
        self.started_here: set[Site] = set()  # the others were found running, so their ports are not new
        self.on_change: Callable[[], None] = lambda: None
        self._exited: set[Site] = set()
        self._trials: dict[Site, bool] = {}

    def runs(self, site: Site) -> bool:
        return site in self.ports and site not in self._exited

    def start(self, sites: Collection[Site]) -> None:
        """Raises InstanceError unless all of these run. A runner that is silent is no fault of a site."""
        for site in sorted(site for site in sites if not self.runs(site)):
            if self._runner is None:
                raise InstanceError(
                    "nothing can start functions: set `instance_runner`, or use `steadyflow lab`"
                )
            try:
                self.ports[site] = self._runner.start(*site)
            except InstanceError as error:
                failure = InstanceError(f"{site[1]} did not start on {site[0]}: {error}")
                if site not in self.unstartable and self._running() is not None:
                    log.error("%s", failure)
                    self.unstartable.add(site)
                    self.on_change()
                raise failure from error
            self.started_here.add(site)
            self._note_running([site])
            log.info("started %s on %s", site[1], site[0])

    def stop_all_but(self, sites: Collection[Site]) -> None:
        """`sites` may grow while the runner is busy with another."""
        for site in list(self.ports):
            if site not in sites and site not in self.watched:
                self._stop(site)

    def try_again(self, site: Site, replug: bool) -> None:
        """Have the next `check` start this site too. To `replug` it, what is left of it is stopped first."""
        self._trials[site] = replug

    def check(self, sites: Collection[Site]) -> None:
        """Ask what runs, restart those of `sites` that have died, and make the trials that are due."""
        trials, self._trials = self._trials, {}
        if (running := self._running()) is None:
            return
        if not running.items() <= self.ports.items():
            self.ports.update(running)
            self.on_change()
        self._exited = self.ports.keys() - running.keys()
        self._note_running(running)
        for site in (site for site, replug in trials.items() if replug and site in self.ports):
            self._stop(site)
        for site in sorted({*sites, *trials}):
            with suppress(InstanceError):  # it is `unstartable` now, or the next check tries again
                self.start([site])

    def _running(self) -> dict[Site, int] | None:
        """The ports of the instances that are alive, or None if the runner does not answer."""
        try:
            return self._runner.running() if self._runner else {}
        except InstanceError:
            return None

    def _note_running(self, sites: Collection[Site]) -> None:
        self._exited.difference_update(sites)
        if not self.unstartable.isdisjoint(sites):
            self.unstartable.difference_update(sites)
            self.on_change()

    def _stop(self, site: Site) -> None:
        del self.ports[site]
        try:
            if self._runner:
                self._runner.stop(*site)
            log.info("stopped %s on %s", site[1], site[0])
        except InstanceError as error:  # the next `check` finds it again
            log.warning("%s on %s did not stop: %s", site[1], site[0], error)
