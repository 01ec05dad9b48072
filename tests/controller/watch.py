"""A watch on every guarantee, in the model of the switches."""

from collections import Counter

from controller.rules import PRIORITY_TAG, Flow, Meter, Table
from tests.controller.rig import HOST_PORT


class Watch:
    """Checks after every message that the watched services' packets arrive, metered, on links with room.

    Packets also stay in flight, one hop at a time, for up to `drain_ms`. A path that traffic has left counts
    as loaded for a queue's time on each link. `others` are services that are promised nothing just now, but
    whose load counts. Packets are excused on the `tampered` switches, and `overload_excused` allows for a
    second failure.
    """

    def __init__(self, rig):
        self.rig, self.services, self.flying, self.checks = rig, {}, [], 0
        self.others, self.tampered, self.overload_excused = {}, set(), False
        self._current, self._lingering = {}, []
        self._drain_s = rig.settings.drain_ms / 1000 - 1e-3
        rig.switches.after_message = self.check
        rig.clock.on_advance = self._land

    def follow(self, names=None):
        """Watch these services, or all that hold a guarantee now."""
        self.services = {
            name: booking.service
            for name, booking in self.rig.bookings.items()
            if booking.service.guaranteed and booking.allocation.tunnels and (names is None or name in names)
        }
        self._keep_only_watched()
        for name, service in self.services.items():
            self._current.setdefault(name, self._load(name, service))

    def add(self, service):
        self.services[service.id] = service

    def drop(self, names):
        """Stop watching services, whose packets are no longer promised anything."""
        self.services = {name: service for name, service in self.services.items() if name not in names}
        self._keep_only_watched()

    def forget(self):
        """Links have failed: what was in flight may be lost, and what was loaded is empty."""
        self.flying, self._current, self._lingering = [], {}, []

    def check(self):
        rig = self.rig
        self.checks += 1
        self._land()
        for name, packet, _ in self.flying:
            if rig.random.random() < 0.1:
                rig.switches.hop(packet)
                if packet.fate:
                    self._arrives(name, packet)
        self.flying = [item for item in self.flying if item[1].fate is None]
        for name, service in self.services.items():
            old, self._current[name] = self._current.get(name), self._load(name, service)
            if old and not old[1] <= self._current[name][1]:
                self._lingering.append((name, old[0], rig.clock.time + self._emptying_s(old[1])))
            if rig.random.random() < 0.2:
                packet = rig.packet(service.src, service.dst, service.match, rig.random.randrange(1024))
                rig.switches.hop(packet)
                self.flying.append((name, packet, rig.clock.time + self._drain_s))
        loads = {name: load for name, (load, _) in self._current.items()}
        loads |= {
            name: self._load(name, other)[0] for name, other in self.others.items() if name not in loads
        }
        for name, load, _ in self._lingering:
            loads[name] = loads.get(name, Counter()) | load
        total = sum(loads.values(), Counter())
        for arc, end in () if self.overload_excused else rig.ends.items():  # meters round up to whole kbit/s
            assert total[end] <= rig.network.link(*arc).capacity_mbps * 1000 + 20, f"{arc} is overloaded"

    def _emptying_s(self, paths):
        return self.rig.switches.queue_s * min(sum(tag is not None for *_, tag in hops) for hops in paths)

    def _keep_only_watched(self):
        self.flying = [item for item in self.flying if item[0] in self.services]
        self._lingering = [item for item in self._lingering if item[0] in self.services]
        self._current = {name: load for name, load in self._current.items() if name in self.services}

    def _land(self):
        now = self.rig.clock.time
        for name, packet, latest in self.flying:
            if now >= latest:
                self._arrives(name, self.rig.switches.deliver(packet))
        self.flying = [item for item in self.flying if item[1].fate is None]
        self._lingering = [item for item in self._lingering if now < item[2]]

    def _arrives(self, name, packet):
        arrived = packet.fate == (self.rig.dpids[self.services[name].dst], HOST_PORT)
        assert arrived or self._is_excused(packet), f"{name}: {packet}"

    def _is_excused(self, packet):
        return not self.tampered.isdisjoint([packet.dpid, *(dpid for dpid, *_ in packet.hops)])

    def _load(self, name, service):
        """The kbit/s that the meters let on to each port, and the paths that they take."""
        rig = self.rig
        splits = (e for e in rig.switches.tables[rig.dpids[service.src]].values() if isinstance(e, Flow))
        starts = (dict(flow.match).get("reg0", (0,))[0] for flow in splits if flow.table == Table.SPLIT)
        by_meter = {}
        for slot in {0, *starts}:
            packet = rig.send(service.src, service.dst, service.match, slot)
            if name in self.services and not self._is_excused(packet):
                self._arrives(name, packet)
                assert packet.meter, f"{name} is not metered"
                assert all(tag == PRIORITY_TAG for *_, tag in packet.hops[:-1]), f"{name} has no priority"
            if isinstance(packet.meter, Meter):
                by_meter[packet.meter] = packet
        load = Counter()
        for meter, packet in by_meter.items():
            for dpid, port, tag in packet.hops:
                load[dpid, port] += meter.kbps * (tag == PRIORITY_TAG)
        return load, {tuple(packet.hops) for packet in by_meter.values()}
