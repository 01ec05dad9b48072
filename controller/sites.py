"""Which functions are dead on which servers, and when each may be used again.

A site is one function on one node. It is dead if its instance will not start, or its switch port is down or
gone. A dead site's instance is kept, or started on trial, although no chain uses it: only so does its return
show.
"""

import math
from dataclasses import dataclass
from typing import Any

from controller.instances import Instances
from controller.topology import MAX_FLAPS, Topology
from controller.wiring import Wiring
from optimizer.ledger import Site

FACT = "dead functions"
"""The name under which the store keeps the dead sites."""
PORT_WAIT_S = 3.0
"""How long a switch may take to report a new instance's port as up."""
FIRST_TRIAL_S, LONGEST_TRIAL_GAP_S = 1.0, 8.0
"""The wait between attempts to start a dead site's instance doubles from the first to the second."""


@dataclass
class _Cable:
    """An instance's switch port. From `due_at` on, it is a fault if that is not up."""

    port: int
    due_at: float


@dataclass
class _Fault:
    """A site that is dead, or has only just come back. `usable_at` is when its hold-down ends."""

    why: str
    trial_at: float
    trial_gap_s: float = FIRST_TRIAL_S
    usable_at: float = math.inf
    flaps: int = 0


class SiteMonitor:
    """Judges each site by its instance and its port. `dead` has a sentence for each that is not usable.

    A site that works again is held down like a link, for twice as long each time that it soon fails again.
    """

    def __init__(self, topology: Topology, instances: Instances, hold_down_s: float) -> None:
        self.dead: dict[Site, str] = {}
        self._topology, self._instances, self._hold_down_s = topology, instances, hold_down_s
        self._cables: dict[Site, _Cable] = {}
        self._faults: dict[Site, _Fault] = {}
        self._unplugged: set[Site] = set()

    def look(self, wiring: Wiring, now: float) -> frozenset[Site]:
        """Take in the state of instances and ports, and return the dead sites.

        A switch that is out of reach may still be forwarding, unless its neighbours have lost it too.
        """
        instances, dpids = self._instances, wiring.network.dpids
        gone = {node for node in wiring.lost if wiring.network.switch_failures[node] <= wiring.broken}
        self._cables = {site: c for site, c in self._cables.items() if instances.ports.get(site) == c.port}
        self._unplugged = set()
        for site in {*instances.ports, *instances.unstartable, *self._faults}:
            port_works = self._port_works(site, dpids.get(site[0]), now)
            node, function = site
            if site in instances.unstartable:
                self._fail(site, f"{function} is not running on {node}", now)
            elif node in gone:
                self._fail(site, f"the switch of {function} on {node} is down", now)
            elif port_works is False:
                state = "gone" if site in self._unplugged else "down"
                self._fail(site, f"the port of {function} on {node} is {state}", now)
            elif site in self._faults:
                self._hold_down(site, bool(port_works) and instances.runs(site), now)
        self._publish(now)
        return frozenset(self.dead)

    def next_change_at(self, now: float) -> float:
        """When time alone may next change a verdict: a hold-down ends, or a port is overdue."""
        times = [fault.usable_at for fault in self._faults.values()]
        times += [cable.due_at for cable in self._cables.values()]
        return min((time for time in times if time > now), default=math.inf)

    def plan_trial(self, now: float) -> None:
        """Have the next check start one dead site's instance afresh: the one that has waited longest.

        Only one, as requests wait for the runner meanwhile.
        """
        stopped = (site for site in self.dead if site in self._unplugged or not self._instances.runs(site))
        site = min(stopped, key=lambda site: self._faults[site].trial_at, default=None)
        if site and (fault := self._faults[site]).trial_at <= now:
            fault.trial_at = now + fault.trial_gap_s
            fault.trial_gap_s = min(2 * fault.trial_gap_s, LONGEST_TRIAL_GAP_S)
            self._instances.try_again(site, replug=site in self._unplugged)

    def remembered(self) -> list[list[str]] | None:
        """The dead sites as JSON data, or None if there are none."""
        return [[*site, why] for site, why in self.dead.items()] or None

    def recall(self, data: Any, dpids: dict[str, int], now: float) -> frozenset[Site]:
        """Take stored sites for dead until they are seen to work, and return them."""
        for node, function, why in data or ():
            if node in dpids:
                self._faults[node, function] = _Fault(why, trial_at=now)
        self._publish(now)
        return frozenset(self.dead)

    def _port_works(self, site: Site, dpid: int | None, now: float) -> bool | None:
        """None if there is no telling: the site has no port, a very new one, or a switch out of reach."""
        switch, number = self._topology.switches.get(dpid or 0), self._instances.ports.get(site)
        if number is None or not (switch and switch.connected):
            self._cables.pop(site, None)
            return None
        wait_s = PORT_WAIT_S if site in self._instances.started_here else 0.0
        cable = self._cables.setdefault(site, _Cable(number, now + wait_s))
        port = switch.ports.get(number)
        if port and port.up:
            cable.due_at = min(cable.due_at, now)
            return True
        if now < cable.due_at:
            return None
        if port is None:
            self._unplugged.add(site)
        return False

    def _fail(self, site: Site, why: str, now: float) -> None:
        fault = self._faults.setdefault(site, _Fault(why, trial_at=now + FIRST_TRIAL_S))
        if fault.usable_at < math.inf:
            fault.flaps = min(fault.flaps + 1, MAX_FLAPS)
        fault.why, fault.usable_at = why, math.inf

    def _hold_down(self, site: Site, works: bool, now: float) -> None:
        """Count the time for which a site has worked, and forget its fault once that is well past."""
        fault = self._faults[site]
        if now >= fault.usable_at + self._hold_down_s:
            del self._faults[site]
        elif works:
            fault.usable_at = min(fault.usable_at, now + self._hold_down_s * 2**fault.flaps)
        elif now < fault.usable_at:
            fault.usable_at = math.inf

    def _publish(self, now: float) -> None:
        """Instances stay a little beyond their hold-down, so the chains that return find them running."""
        self.dead = {site: fault.why for site, fault in sorted(self._faults.items()) if now < fault.usable_at}
        self._instances.watched = set(self._faults)
