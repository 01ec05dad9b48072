"""The controller's state, and the two things done with it: carrying out decisions and following the network.

Nothing here knows Ryu. Tests run it against a model of the switches.
"""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from controller.clock import Clock
from controller.compiler import Compiler
from controller.errors import Refused, StoreError, SwitchError, Unavailable
from controller.events import Events
from controller.installer import Installer
from controller.instances import Instances, Runner, sites_of
from controller.settings import Settings
from controller.store import Store
from controller.topology import Topology
from controller.updater import Switches, Updater
from controller.wiring import Wiring
from controller.worker import Solver
from optimizer.admission import Decision
from optimizer.errors import InputError
from optimizer.flexibility.records import Recorder
from optimizer.ledger import Ledger
from optimizer.model import Booking, LinkKey, Step, link_name
from optimizer.verify import Verifier, Violation

log = logging.getLogger("steadyflow")

RETRY_S = 1.0
RESTART_WAIT_S = 10.0
"""Open vSwitch waits up to 8 s between attempts to reconnect."""


class Core:
    """Whoever calls `decide`, `carry_out` or `catch_up` holds `lock`, so requests cannot overbook."""

    def __init__(
        self, settings: Settings, switches: Switches, solver: Solver, runner: Runner | None, clock: Clock
    ) -> None:
        self.settings, self.solver, self.clock = settings, solver, clock
        self.lock = threading.Lock()
        self.events = Events(Recorder(settings.records, settings.policy) if settings.records else None)
        self.store = Store(settings.store)
        self.topology = Topology(settings)
        try:
            self._recall(switches, runner)
        except BaseException:
            self.store.close()
            raise
        self._waiting_until = clock.now() + RESTART_WAIT_S if self.ledger.bookings else None
        self._refreshed: tuple[Any, ...] | None = None
        self._repaired: tuple[Any, ...] | None = None
        self._due: dict[Any, float] = {}
        self._seen: set[int] = set()

    def _recall(self, switches: Switches, runner: Runner | None) -> None:
        settings, now = self.settings, self.clock.now()
        updater = Updater(switches, self.clock, settings.drain_ms / 1000, settings.careful_updates)
        try:
            if (remembered := self.store.fact("topology")) is not None:
                self.topology.recall(remembered, now)
            self.wiring = self.topology.wiring(now, in_use=True)
            self.installer = Installer(
                Compiler(settings, self.wiring), updater, self.store, Instances(runner)
            )
            for booking in self.installer.stored.values():
                booking.request.check_against(self.wiring.network)
            Verifier(self.wiring.network).check([self.installer.stored])
        except (Violation, InputError) as error:
            raise StoreError(
                f"{self.store.path}: the stored services do not fit this network ({error}); "
                "go back to the earlier settings, or name another store"
            ) from error
        except (KeyError, TypeError, ValueError) as error:
            raise StoreError(
                f"{self.store.path}: the store is damaged ({error!r}), and is left as it was"
            ) from error
        self.ledger = Ledger(self.wiring.network)
        self.ledger.apply(self.installer.stored)

    def close(self) -> None:
        self.solver.close()
        self.events.close()
        self.store.close()

    @property
    def starting(self) -> bool:
        """After a restart, no rule is touched until the switches are back: a rule that looks stale on one may
        be in use by another."""
        return self._waiting_until is not None

    @property
    def settled(self) -> bool:
        """Whether the switches and the bookings reflect all that is known of the network."""
        wiring = self.topology.wiring(self.clock.now(), in_use=True)
        return not self.lock.locked() and wiring == self.wiring and self._repaired == _outage(wiring)

    def decide(self, method: str, *arguments: Any) -> Decision:
        """Call a method of `Admission` in the worker."""
        ledger = self.ledger
        return self.solver.ask(
            ledger.network, ledger.bookings, ledger.down, self.wiring.lost, method, *arguments
        )

    def carry_out(self, steps: Sequence[Step]) -> None:
        """Take all the steps, or raise with all of them undone."""
        undo: list[Step] = []
        try:
            self._take(steps, undo)
        except (Unavailable, Refused):
            with suppress(Unavailable, Refused):  # each state on the way back is a safe one to stop in
                self.installer.updater.drain()
                self._take(undo[::-1], [])
            raise
        finally:
            self.installer.clean(self.ledger.bookings)

    def catch_up(self) -> None:
        """Read switches that have connected, follow failures and recoveries, and mend the tables."""
        self._read_switches()
        if self._waiting_until is not None:
            everyone = all(self.installer.updater.knows(dpid) for dpid in self.topology.switches)
            if not everyone and self.clock.now() < self._waiting_until:
                return
            self._waiting_until = None
            self._note_sync()  # or the wait itself would count as their being lost
        bookings, installer = self.ledger.bookings, self.installer
        if self._is_due("instances"):
            installer.instances.check(sites_of(bookings.values()))
        self._adopt(self.topology.wiring(self.clock.now(), in_use=bool(bookings)))
        if self._repaired != _outage(self.wiring) and self._due.get("repair", 0.0) <= self.clock.now():
            self._repair()
        self._refresh()
        self._note_sync()

    def _note_sync(self) -> None:
        for dpid in self.topology.switches:
            self.topology.set_in_sync(dpid, self.installer.updater.knows(dpid), self.clock.now())

    def plans(self) -> set[str]:
        return {booking.plan for booking in self.ledger.bookings.values() if booking.plan} | set(
            self.topology.asleep
        )

    def set_asleep(self, plan: str, links: frozenset[LinkKey]) -> None:
        """Say which links a plan has put to sleep. Plain traffic has left those when this returns."""
        self.topology.asleep.pop(plan, None)
        if links:
            self.topology.asleep[plan] = links
        self.installer.remember("topology", self.topology.remembered())
        self._adopt(replace(self.wiring, asleep=frozenset().union(*self.topology.asleep.values())))
        self._refresh()

    def _refresh(self) -> None:
        if self._refreshed != self._inputs():
            self.installer.refresh(self.ledger.bookings, self.wiring)
            self.installer.clean(self.ledger.bookings)
            self._refreshed = self._inputs()

    def _inputs(self) -> tuple[Any, ...]:
        return (self.wiring, dict(self.installer.instances.ports))

    def _is_due(self, task: Any) -> bool:
        if due := self._due.get(task, 0.0) <= self.clock.now():
            self._due[task] = self.clock.now() + RETRY_S
        return due

    def switch_connected(self, dpid: int, name: str, ports: dict[int, bool]) -> bool:
        """False if the switch is not ours to manage. This and `switch_left` need no lock."""
        self.installer.updater.distrust(dpid)
        self._due.pop(dpid, None)
        self._seen.discard(dpid)
        return self.topology.connect(dpid, name, ports)

    def switch_left(self, dpid: int) -> None:
        self.installer.updater.distrust(dpid)
        self.topology.disconnect(dpid, self.clock.now())

    def _read_switches(self, at_once: bool = False) -> None:
        updater = self.installer.updater
        for dpid, switch in list(self.topology.switches.items()):
            if switch.connected and not updater.knows(dpid) and (self._is_due(dpid) or at_once):
                try:
                    found = updater.read(dpid)
                except SwitchError as error:
                    log.warning("%s", error)
                    continue
                self._refreshed = None
                if not found and dpid not in self._seen:  # it has restarted, or this is a new network
                    self.topology.forget_cabling(dpid)
                    self._waiting_until = self._waiting_until and 0.0
                self._seen.add(dpid)

    def _adopt(self, wiring: Wiring) -> None:
        old, self.wiring = self.wiring, wiring
        if wiring.network is not self.ledger.network:
            bookings, self.ledger = self.ledger.bookings, Ledger(wiring.network)
            self.ledger.apply(bookings)
        self.ledger.set_down(wiring.down)
        if wiring == old and self._refreshed:
            return
        self.installer.remember("topology", self.topology.remembered())
        for link in sorted(wiring.broken ^ old.broken):
            up = link not in wiring.broken
            self.events.publish(
                "link", f"link {link_name(link)} is {'up' if up else 'down'}", link=link, up=up
            )
        for node in sorted(wiring.lost ^ old.lost):
            up = node not in wiring.lost
            self.events.publish("switch", f"switch {node} is {'in sync' if up else 'lost'}", node=node, up=up)

    def _repair(self) -> None:
        """The switch-over to backups goes first and alone, as it needs neither a solver nor a drain."""
        outage, arrived, started = _outage(self.wiring), time.time(), self.clock.now()
        worse = self._repaired is None or not self.wiring.down <= self._repaired[1]
        decisions = []
        try:
            for method in ("acknowledge", "repair") if self.ledger.bookings else ():
                decisions.append(decision := self.decide(method))
                if decision.refusal:
                    raise Refused(decision.refusal)
                self._take(decision.steps, [])
                if self.wiring.lost:  # paths through a lost switch may have been carrying traffic
                    self.installer.updater.drain()
            self._repaired = outage
            if (whole := Decision.joined(decisions)).steps:
                install_ms = max(0.0, (self.clock.now() - started) * 1000 - whole.decision_ms)
                self.events.decided(
                    "fail" if worse else "restore", None, whole, self.ledger, arrived, install_ms
                )
        except (Unavailable, Refused) as error:
            self.events.publish("error", f"repair failed, and will be tried again: {error}", logging.ERROR)
            self._due["repair"] = self.clock.now() + RETRY_S
        self._refreshed = None

    def _take(self, steps: Sequence[Step], undo: list[Step]) -> None:
        """Take steps in order, noting how to undo each. One that fails is rolled back before this raises."""
        for number, step in enumerate(steps, start=1):
            if number > 1:
                self.installer.updater.drain()
            before = {name: self.ledger.bookings.get(name) for name in step}
            after = {name: booking for name, booking in {**self.ledger.bookings, **step}.items() if booking}
            flight_s = _flight_s(self.wiring, [*before.values(), *step.values()])
            try:
                self.installer.step_to(after, step, self.wiring, flight_s)
            except (Unavailable, Refused):
                self._read_switches(at_once=True)
                self.installer.refresh(self.ledger.bookings, self.wiring, flight_s)
                raise
            self.ledger.apply(step)
            undo.append(before)
            self.events.stepped(before, step, number, len(steps), self.wiring.broken)


def _outage(wiring: Wiring) -> tuple[Any, ...]:
    return (wiring.network, wiring.down, wiring.lost)


def _flight_s(wiring: Wiring, bookings: Sequence[Booking | None]) -> float:
    """Twice the longest delay of any of these tunnels, which leaves room for a detour."""
    tunnels = (tunnel for booking in bookings if booking for tunnel in booking.allocation.tunnels)
    delays = (sum(wiring.network.link(*link).delay_ms for link in tunnel.links) for tunnel in tunnels)
    return 2 * max(delays, default=0.0) / 1000
