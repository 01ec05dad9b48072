"""The real controller logic on a model of the switches, with a watch on every guarantee."""

import random
from collections import Counter
from itertools import count

from controller.core import Core
from controller.errors import InstanceError
from controller.requests import Requests
from controller.rules import IPV4, PRIORITY_TAG, Flow, Table
from controller.settings import Settings
from controller.worker import Mirror, Solver
from optimizer.model import Match, Service, link_key
from tests.controller.switches import Packet, Switches
from tests.helpers import network_of

HOST_PORT = 1


class Clock:
    def __init__(self):
        self.time = 1000.0
        self.on_sleep = lambda seconds: None

    def now(self):
        return self.time

    def sleep(self, seconds):
        if seconds > 0:
            self.time += seconds
            self.on_sleep(seconds)


class LocalSolver(Solver):
    """The worker's own logic, in this process."""

    def start(self):
        if not hasattr(self, "mirror"):
            self.mirror = Mirror(self._policy, self._deadline_s)

    def _exchange(self, question):
        return self.mirror.answer(question)


class Runner:
    """An instance is a port that sends every frame back."""

    def __init__(self, rig):
        self.rig, self.ports, self.broken, self.numbers = rig, {}, set(), count(100)

    def start(self, node, function):
        if function in self.broken:
            raise InstanceError("it is broken")
        if (node, function) not in self.ports:
            self.ports[node, function] = next(self.numbers)
            self.rig.switches.loopbacks.add((self.rig.dpids[node], self.ports[node, function]))
        return self.ports[node, function]

    def stop(self, node, function):
        self.rig.switches.loopbacks.discard((self.rig.dpids[node], self.ports.pop((node, function), None)))

    def running(self):
        return dict(self.ports)


class Rig:
    """Node i has datapath id i, and one host on port 1."""

    def __init__(self, folder, network, seed=0, **settings):
        self.network = network = network_of(network) if isinstance(network, str) else network
        self.dpids = network.dpids
        self.names = {dpid: name for name, dpid in self.dpids.items()}
        self.ends = {
            (node, neighbour): (self.dpids[node], port)
            for node, arcs in network.arcs_from.items()
            for port, (neighbour, _) in enumerate(arcs, start=HOST_PORT + 1)
        }
        self.random, self.clock = random.Random(seed), Clock()
        wires = {end: self.ends[b, a] for (a, b), end in self.ends.items()}
        self.switches = Switches(self.names, wires, self.random)
        self.settings = Settings(**{"network": network, "store": folder / "state.db", **settings})
        self.runner, self.down, self._ports = Runner(self), set(), count(5000)
        self.start()
        self.teach()

    def start(self, connect=True):
        solver = LocalSolver(self.settings.policy, self.settings.deadline_s)
        self.core = Core(self.settings, self.switches, solver, self.runner, self.clock)
        self.requests = Requests(self.core)
        for name in self.dpids if connect else ():
            self.connect(name)
        self.catch_up()

    def restart(self, connect=True):
        self.core.close()
        self.switches.crash_after = None
        self.start(connect)

    def connect(self, node):
        dpid = self.dpids[node]
        ports = {end[1]: end not in self.switches.dead_ports for end in self.ends.values() if end[0] == dpid}
        self.core.switch_connected(dpid, node, {HOST_PORT: True, **ports})

    def teach(self):
        """Tell the controller what LLDP and the hosts' first frames would."""
        for near, far in self.switches.wires.items():
            self.core.topology.add_wire(near, far)
        for node, dpid in self.dpids.items():
            self.core.topology.add_host(self.mac(node), (dpid, HOST_PORT), self.ip(node))
        self.catch_up()

    def catch_up(self, after_s=0.0):
        self.clock.sleep(after_s)
        self.core.catch_up()
        self.core.catch_up()

    def mac(self, node):
        return f"02:00:00:00:00:{self.dpids[node]:02x}"

    def ip(self, node):
        return f"10.0.0.{self.dpids[node]}"

    def request(self, name, src, dst, mbps, protocol="udp", **more):
        match = Match(protocol=protocol, dst_port=next(self._ports))
        return Service(**{"id": name, "src": src, "dst": dst, "mbps": mbps, "match": match, **more})

    def add(self, *arguments, **more):
        return self.requests.add(self.request(*arguments, **more))

    def booking(self, name):
        return self.core.ledger.bookings[name]

    def set_link(self, a, b, up):
        """The controller hears of it, but acts only at the next `catch_up`."""
        (self.down.discard if up else self.down.add)(link_key(a, b))
        for end in (self.ends[a, b], self.ends[b, a]):
            (self.switches.dead_ports.discard if up else self.switches.dead_ports.add)(end)
            self.core.topology.set_port(end, up, self.clock.now())

    def packet(self, src, dst, match=None, slot=0, **fields):
        header = {"in_port": HOST_PORT, "vlan_vid": 0, "eth_type": IPV4, "eth_src": self.mac(src)}
        header |= {"eth_dst": self.mac(dst), "ipv4_src": self.ip(src), "ipv4_dst": self.ip(dst)}
        if match and match.protocol:
            header |= {
                "ip_proto": {"tcp": 6, "udp": 17}[match.protocol],
                f"{match.protocol}_dst": match.dst_port,
            }
        return Packet(self.dpids[src], header | fields, slot)

    def send(self, src, dst, match=None, slot=0, **fields):
        return self.switches.deliver(self.packet(src, dst, match, slot, **fields))

    def probe(self, name, slot=0):
        service = self.booking(name).service
        return self.send(service.src, service.dst, service.match, slot)

    def walk(self, packet):
        """The nodes that a delivered packet passed."""
        nodes = [
            self.names[dpid] for dpid, port, _ in packet.hops if (dpid, port) not in self.switches.loopbacks
        ]
        return tuple(nodes) if isinstance(packet.fate, tuple) else packet.fate

    def snapshot(self):
        return {dpid: dict(table) for dpid, table in self.switches.tables.items()}


class Watch:
    """Checks after every message that the watched services' packets arrive, metered, on links with room.

    Packets also stay in flight, one hop at a time, and a path counts as loaded until the controller has
    waited out a drain.
    """

    def __init__(self, rig):
        self.rig, self.services, self.flying, self.recent, self.checks = rig, {}, [], {}, 0
        rig.switches.after_message = self.check
        rig.clock.on_sleep = self._slept

    def follow(self, names=None):
        """Watch these services, or all that hold a guarantee now."""
        bookings = self.rig.core.ledger.bookings
        self.services = {
            name: booking.service
            for name, booking in bookings.items()
            if booking.service.guaranteed and booking.allocation.tunnels and (names is None or name in names)
        }
        self.flying = [(name, packet) for name, packet in self.flying if name in self.services]
        self.recent = {name: load for name, load in self.recent.items() if name in bookings}

    def forget(self):
        self.flying, self.recent = [], {}

    def _slept(self, seconds):
        if seconds >= self.rig.settings.drain_ms / 1000 - 1e-6:
            for name, packet in self.flying:
                self._arrives(name, self.rig.switches.deliver(packet))
            self.forget()

    def _arrives(self, name, packet):
        assert packet.fate == (self.rig.dpids[self.services[name].dst], HOST_PORT), f"{name}: {packet}"

    def check(self):
        rig = self.rig
        self.checks += 1
        for name, packet in self.flying:
            if rig.random.random() < 0.1:
                rig.switches.hop(packet)
                if packet.fate:
                    self._arrives(name, packet)
        self.flying = [item for item in self.flying if item[1].fate is None]
        for name, service in self.services.items():
            self.recent[name] = self.recent.get(name, Counter()) | self._load(name, service)
            if rig.random.random() < 0.2:
                packet = rig.packet(service.src, service.dst, service.match, rig.random.randrange(1024))
                rig.switches.hop(packet)
                self.flying.append((name, packet))
        total = sum(self.recent.values(), Counter())
        for arc, end in rig.ends.items():  # meters round up to whole kbit/s
            assert total[end] <= rig.network.link(*arc).capacity_mbps * 1000 + 20, f"{arc} is overloaded"

    def _load(self, name, service):
        """The kbit/s that the meters let on to each port."""
        rig = self.rig
        splits = (e for e in rig.switches.tables[rig.dpids[service.src]].values() if isinstance(e, Flow))
        starts = (dict(flow.match).get("reg0", (0,))[0] for flow in splits if flow.table == Table.SPLIT)
        by_meter = {}
        for slot in {0, *starts} if service.split else {0}:
            packet = rig.send(service.src, service.dst, service.match, slot)
            self._arrives(name, packet)
            assert packet.meter, f"{name} is not metered"
            assert all(tag == PRIORITY_TAG for *_, tag in packet.hops[:-1]), f"{name} has no priority"
            by_meter[packet.meter] = packet
        load = Counter()
        for meter, packet in by_meter.items():
            for dpid, port, _ in packet.hops:
                load[dpid, port] += meter.kbps
        return load
