"""Keeps function instances running as the bookings say, through whatever starts them."""

import json
import logging
import socket
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, Protocol

from controller.errors import InstanceError
from optimizer.ledger import Site
from optimizer.model import Booking, Detour, Tunnel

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
    walks: list[Tunnel | Detour] = []
    for allocation in (booking.allocation for booking in bookings if booking.service.functions):
        for tunnel in chain(allocation.tunnels, *allocation.recovery.values()):
            walks += [tunnel, *tunnel.detours]
    return {(walk.path[place.hop], place.name) for walk in walks for place in walk.functions}


def sites_kept_by(booking: Booking) -> set[Site]:
    """The functions that must go on running. A chain without a route keeps its own, and their state."""
    if booking.home and not booking.allocation.tunnels:
        booking = replace(booking, allocation=booking.home)
    return sites_of([booking])


class Instances:
    """`ports` has each instance's last known port. Those in `failed` are dead, and would not start again.

    Its methods block on the runner, and only one may be under way at a time.
    """

    def __init__(self, runner: Runner | None) -> None:
        self._runner = runner
        self.ports: dict[Site, int] = {}
        self.failed: set[Site] = set()

    def runs(self, site: Site) -> bool:
        return site in self.ports and site not in self.failed

    def start(self, sites: Collection[Site]) -> None:
        """Raises InstanceError unless all of these run."""
        for site in sorted(site for site in sites if not self.runs(site)):
            if self._runner is None:
                raise InstanceError(
                    "nothing can start functions: set `instance_runner`, or use `steadyflow lab`"
                )
            try:
                self.ports[site] = self._runner.start(*site)
            except InstanceError as error:
                raise InstanceError(f"{site[1]} did not start on {site[0]}: {error}") from error
            self.failed.discard(site)
            log.info("started %s on %s", site[1], site[0])

    def stop_all_but(self, sites: Collection[Site]) -> None:
        """`sites` may grow while the runner is busy with another."""
        for site in (site for site in list(self.ports) if site not in sites):
            del self.ports[site]
            try:
                if self._runner:
                    self._runner.stop(*site)
                log.info("stopped %s on %s", site[1], site[0])
            except InstanceError as error:  # the next `check` finds it again
                log.warning("%s on %s did not stop: %s", site[1], site[0], error)
        self.failed.intersection_update(sites)

    def check(self, sites: Collection[Site]) -> None:
        """Ask what runs, and restart those of `sites` that have died."""
        try:
            running = self._runner.running() if self._runner else {}
        except InstanceError:
            return
        self.ports.update(running)
        known, self.failed = self.failed, set(sites) - running.keys()
        for site in sorted(self.failed):
            try:
                self.start([site])
            except InstanceError as error:
                if site not in known:
                    log.error("%s", error)
