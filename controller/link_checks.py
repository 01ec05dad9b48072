"""Finds links on which a guarantee cannot hold, and says so: in the log, in health, and in `warnings`."""

import logging
from collections.abc import Callable, Iterable, Iterator

from controller.cabling import Cable, Run
from controller.frames import HEADER_BYTES
from controller.interfaces import Interface, read_interfaces
from controller.notices import Notices, some
from controller.settings import Settings
from controller.tasks import Loop
from controller.topology import Topology
from controller.wiring import End, Wiring
from optimizer.model import Booking, LinkKey, Service

log = logging.getLogger("steadyflow")

LOOK_EVERY_S = 1.0
READ_AGAIN_S = 10.0
"""Users shape their links after Mininet has started, and may change them at any time."""
FILTERS_AT_ONCE = 40
USUAL_MTU = 1500
_CURE = "build them with Steadyflow's link class (docs/own-mininet.md)"


class LinkChecks:
    """A port with a nameplate has priority. Others are looked at with `tc`, if they are on this machine."""

    def __init__(
        self,
        loop: Loop,
        settings: Settings,
        topology: Topology,
        wiring: Callable[[], Wiring],
        notices: Notices,
    ) -> None:
        self._loop, self._settings, self._topology = loop, settings, topology
        self._wiring, self._notices = wiring, notices
        self._interfaces: dict[str, Interface] = {}
        self._without_priority: frozenset[LinkKey] = frozenset()
        self._bridged: frozenset[LinkKey] = frozenset()
        self._logged: set[Cable] = set()
        self._seen: object = None
        self._read_at = 0.0

    async def turn(self) -> None:
        await self._loop.sleep(LOOK_EVERY_S)
        wiring = self._wiring()
        seen = (wiring.ports, wiring.edges, wiring.trunks, wiring.segments, wiring.blocked, wiring.network)
        if self._loop.hurried or (seen == self._seen and self._loop.now() < self._read_at + READ_AGAIN_S):
            return
        self._seen, self._read_at = seen, self._loop.now()
        await self._read_interfaces()
        self._check_priority()
        self._check_cabling()
        self._check_frame_sizes()

    def warnings(self, booking: Booking) -> Iterator[str]:
        """Sentences for a service that crosses such a link."""
        service, wiring = booking.service, self._wiring()
        if (
            service.guaranteed
            and self._without_priority
            and self._without_priority & booking.allocation.links
        ):
            yield f"Links on its path have no priority, so a flood can push its packets out: {_CURE}."
        if self._bridged and (service.guaranteed or service.is_chained):
            if self._bridged & booking.allocation.links:
                yield (
                    "Its path crosses a learning switch, which gives no priority, reports no failure beyond "
                    "it, and may show its packets to the hosts on it."
                )
            if any(host.end in wiring.segment_at for host in wiring.hosts_at(service.src)):
                yield (
                    f"Some hosts of {service.src} are on a learning switch, which sends their packets "
                    "to other switches, around this service. Plug them into an OpenFlow switch."
                )
        if service.guaranteed and (shaped := self._shaped_host_ports(service)):
            yield (
                f"The links to its hosts at {some(shaped)} are shaped. Nothing is reserved there, and "
                "nothing has priority: keep them wider than all their traffic."
            )
        if service.guaranteed and (mtu := self._largest_mtu_at(service.src)) > USUAL_MTU:
            bursts_kbit = (
                service.burst_kbit(t.mbps, self._settings.burst_ms) for t in booking.allocation.tunnels
            )
            if any(kbit * 1000 < 8 * (mtu + HEADER_BYTES) for kbit in bursts_kbit):
                cure = "its rate or its delay bound" if service.express else "its rate"
                yield f"Its meter drops frames of {mtu} bytes, which exceed its burst. Raise {cure}."
            elif service.express:
                yield f"Its delay bound counts on frames of {USUAL_MTU} bytes, and hosts may send {mtu}."

    async def _read_interfaces(self) -> None:
        """Filters cost a command for each port, so a port that has priority is not asked again."""
        ports = [
            port for switch in self._topology.switches.values() for port in switch.ports.values() if port.name
        ]
        known = self._interfaces
        verdicts = {
            p.name: known[p.name].has_priority
            for p in ports
            if p.name in known and known[p.name].mac == p.mac
        }
        trunks = (self._topology.port(end) for end in sorted(self._wiring().trunks))
        in_doubt = [port.name for port in trunks if port and not port.plate and not verdicts.get(port.name)]
        in_doubt.sort(key=lambda name: verdicts.get(name) is not None)
        macs = {port.name: port.mac for port in ports}
        found = (
            await self._loop.in_background(lambda: read_interfaces(macs, in_doubt[:FILTERS_AT_ONCE]))
            if macs
            else {}
        )
        self._interfaces = {
            name: now._replace(has_priority=verdicts.get(name))
            if now.is_shaped and now.has_priority is None
            else now
            for name, now in found.items()
        }

    def _check_priority(self) -> None:
        lacking, unknown, unshaped = [], [], []
        for cable, run in sorted(self._topology.cabling.runs.items()):
            ports = [self._topology.port(end) for end in (run.near, run.far)]
            if run.near in self._wiring().trunks and all(port and port.name for port in ports):
                ends = [self._interfaces.get(port.name) for port in ports if port and not port.plate]
                if any(end and end.has_priority is False for end in ends):
                    lacking.append(cable)
                elif not all(ends):
                    unknown.append(cable)
                elif any(end and not end.is_shaped for end in ends):
                    unshaped.append(cable)
        self._without_priority = frozenset(link for cable in lacking for link in cable.links)
        self._report(
            "priority", lacking, "these links are shaped with no priority for guaranteed traffic", _CURE
        )
        for cables, what in (
            (unknown, "may have no priority"),
            (unshaped, "are not shaped, and have no priority"),
        ):
            if new := [cable for cable in cables if cable not in self._logged]:
                self._logged.update(new)
                log.warning("these links %s: %s; %s", what, some([cable.name for cable in new]), _CURE)

    def _check_cabling(self) -> None:
        wiring, cabling = self._wiring(), self._topology.cabling
        bridged = (cable for cable, run in cabling.runs.items() if run.near in wiring.segment_at)
        self._bridged = frozenset(link for cable in bridged for link in cable.links)
        narrower = "these links are shaped to less than the settings say, and the lower capacity counts"
        self._report("capacity", cabling.below_settings(), narrower, "correct one of the two")
        unlisted = "the cables at these ports are not in the settings' network, and are not used"
        self._report_ports("unlisted", self._topology.unlisted_cables(), unlisted)
        blocked = (end for end in wiring.blocked if (port := self._topology.port(end)) and port.up)
        loop = "these ports are blocked, as they close a loop through a learning switch or to their own"
        self._report_ports("blocked", blocked, loop)

    def _check_frame_sizes(self) -> None:
        largest = max(map(self._mtu, self._wiring().edges), default=0)
        runs = self._topology.cabling.runs.items()
        narrow = [cable for cable, run in sorted(runs) if 0 < self._mtu_of_run(run) < largest]
        self._report(
            "mtu", narrow, f"hosts have an MTU of {largest}, and these links a smaller one", "raise it"
        )

    def _report(self, key: str, cables: list[Cable], what: str, cure: str) -> None:
        self._notices.set(
            key, f"{what}: {some([cable.name for cable in cables])}; {cure}" if cables else None
        )

    def _report_ports(self, key: str, ends: Iterable[End], what: str) -> None:
        names = [f"{self._topology.switches[dpid].name} port {number}" for dpid, number in sorted(ends)]
        self._notices.set(key, f"{what}: {some(names)}" if names else None)

    def _shaped_host_ports(self, service: Service) -> list[str]:
        wiring, shaped = self._wiring(), dict[str, None]()
        for node, address in ((service.src, service.src_host), (service.dst, service.dst_host)):
            named = wiring.host_with(str(address)) if address else None
            for host in [named] if named else wiring.hosts_at(node):
                if (port := self._topology.port(host.end)) and host.end not in wiring.segment_at:
                    if port.plate:
                        shaped[f"{node} port {host.port} ({port.plate.capacity_mbps:g} Mbit/s)"] = None
                    elif port.name in self._interfaces and self._interfaces[port.name].is_shaped:
                        shaped[f"{node} port {host.port}"] = None
        return list(shaped)

    def _mtu(self, end: End) -> int:
        """0 where it is not known. A function's port has room for labels, and leads to no host."""
        port = self._topology.port(end) if end not in self._wiring().function_ports else None
        return self._interfaces[port.name].mtu if port and port.name in self._interfaces else 0

    def _mtu_of_run(self, run: Run) -> int:
        return min(self._mtu(run.near), self._mtu(run.far))

    def _largest_mtu_at(self, node: str) -> int:
        hosts = self._wiring().hosts_at(node) if self._interfaces else ()
        return max((self._mtu(host.end) for host in hosts), default=0)
