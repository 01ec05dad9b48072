"""The real controller logic on a model of the switches, with a watch on every guarantee."""

import random
import threading
from dataclasses import replace
from itertools import count

from controller.core import Core
from controller.discovery import Discovery
from controller.errors import InstanceError, StoreError
from controller.relay import Relay
from controller.requests import Requests
from controller.rules import IPV4
from controller.settings import Settings
from controller.solvers import WORKERS
from controller.store import Store, StoreLock
from controller.tasks import Future, Loop, settle
from controller.worker import Mirror
from optimizer.model import Match, Service, link_key
from tests.controller.switches import Packet, Switches
from tests.helpers import network_of

HOST_PORT = 1
PATIENCE_S = 120
"""A request that takes longer on the model's clock is stuck."""


class Clock:
    """Time passes only while nothing is left to do, and by `tick_s` with each look, to use up time slices."""

    def __init__(self):
        self.time, self.tick_s = 1000.0, 0.0
        self.on_advance = lambda: None

    def now(self):
        self.time += self.tick_s
        return self.time

    def advance(self, seconds):
        self.time += seconds
        self.on_advance()


class ModelLoop(Loop):
    """Runs only while a test waits for something. Work in the background takes `delay_s()` on the clock."""

    def __init__(self, clock):
        super().__init__(clock)
        self.clock, self.delay_s = clock, lambda: 0.0
        self._faults, self._driver = [], threading.Lock()

    def in_background(self, function):
        future = Future()
        self.sleep(self.delay_s()).when_done(lambda: settle(future, function))
        return future

    def report(self, error):
        self._faults.append(error)

    def begin(self, coroutine):
        """Start a request, and do not wait for it."""
        return self._start(coroutine, urgent=False)

    def wait(self, coroutine):
        with self._driver:
            task = self.begin(coroutine)
            assert self.run_until(lambda: task.done, PATIENCE_S), "the request is stuck"
            return task.result()

    def run_until(self, condition, at_most_s):
        """Whether the condition came true in time."""
        end = self.clock.time + at_most_s
        while True:
            idle_s = self.run_slice()
            if self._faults:
                raise self._faults.pop()
            if condition() or self.clock.time >= end:
                return condition()
            if idle_s > 0:
                self.clock.advance(min(idle_s, end - self.clock.time) + 1e-9)


class LocalWorker:
    """A worker's own logic, in this process."""

    def __init__(self, settings):
        self._settings, self._mirror = settings, None

    @property
    def running(self):
        return self._mirror is not None

    def start(self):
        self._mirror = Mirror(self._settings.policy, self._settings.deadline_s)

    def close(self):
        self._mirror = None

    def answers(self, question):
        return iter(list(self._mirror.answers(replace(question, piece_s=float("inf")))))


class Patient:
    """`Requests` for tests of one thing at a time: each returns once all that it has caused is over."""

    def __init__(self, rig):
        self._rig = rig

    def __getattr__(self, name):
        def request(*arguments, **more):
            task = self._rig.loop.begin(getattr(self._rig.concurrent, name)(*arguments, **more))
            assert self._rig.loop.run_until(lambda: task.done, PATIENCE_S), "the request is stuck"
            self._rig.catch_up()
            return task.result()

        return request


class Runner:
    """An instance is a port that sends every frame back. The `broken` functions or sites do not start."""

    def __init__(self, rig):
        self.rig, self.ports, self.broken, self.numbers = rig, {}, set(), count(100)
        self.killed, self.unplugged = set(), set()

    def start(self, node, function):
        if function in self.broken or (node, function) in self.broken:
            raise InstanceError("it is broken")
        if (node, function) not in self.ports:
            self.ports[node, function] = next(self.numbers)
            self.set_carrier(node, function, up=True)
        self.killed.discard((node, function))
        if (end := self.end(node, function)) not in self.rig.switches.dead_ports:
            self.rig.switches.loopbacks.add(end)
        return self.ports[node, function]

    def stop(self, node, function):
        if (node, function) in self.ports:
            self.unplug(node, function)
            del self.ports[node, function]

    def running(self):
        return {site: port for site, port in self.ports.items() if site not in self.killed}

    def end(self, node, function):
        return self.rig.dpids[node], self.ports[node, function]

    def kill(self, node, function):
        """The process dies, and its port stays."""
        self.killed.add((node, function))
        self.rig.switches.loopbacks.discard(self.end(node, function))

    def set_carrier(self, node, function, up):
        end, switches = self.end(node, function), self.rig.switches
        (switches.dead_ports.discard if up else switches.dead_ports.add)(end)
        (switches.loopbacks.add if up else switches.loopbacks.discard)(end)
        self.rig.core.topology.set_port(end, up, self.rig.clock.now())
        self.rig.core.notice()

    def unplug(self, node, function):
        """The port is deleted, and the process lives."""
        self.unplugged.add(end := self.end(node, function))
        self.rig.switches.loopbacks.discard(end)
        self.rig.core.topology.remove_port(end)
        self.rig.core.notice()


class Rig:
    """Node i has datapath id i, and one host on port 1.

    `parallel` are the ends of further cables. With `discover`, the settings have no network.
    """

    def __init__(self, folder, network, seed=0, parallel=(), discover=False, **settings):
        self.random, self.clock, self.loop = random.Random(seed), Clock(), None
        self.plug_in(network_of(network) if isinstance(network, str) else network, parallel)
        settings = {"network": None if discover else self.network, "store": folder / "state.db", **settings}
        self.settings = Settings(**settings)
        self.runner, self.down, self._ports = Runner(self), set(), count(5000)
        self.port_macs = {}
        self.start()
        self.teach()

    def plug_in(self, network, parallel=()):
        """Build empty switches, in place of any that there were."""
        self.network, self.dpids = network, network.dpids
        self.names = {dpid: name for name, dpid in self.dpids.items()}
        self.ends = {
            (node, neighbour): (self.dpids[node], port)
            for node, arcs in network.arcs_from.items()
            for port, (neighbour, _) in enumerate(arcs, start=HOST_PORT + 1)
        }
        self.further = [
            ((self.dpids[a], port), (self.dpids[b], port)) for port, (a, b) in enumerate(parallel, 50)
        ]
        wires = {end: self.ends[b, a] for (a, b), end in self.ends.items()}
        wires |= {near: far for ends in self.further for near, far in (ends, ends[::-1])}
        if self.loop:
            self.switches.tables, self.switches.wires = {dpid: {} for dpid in self.names}, wires
        else:
            self.switches = Switches(self.names, wires, self.random)

    def start(self, connect=True, listening_since=None):
        store = Store(StoreLock(self.settings.store))
        self.loop = self.switches.loop = ModelLoop(self.clock)
        self.workers = [LocalWorker(self.settings) for _ in range(WORKERS)]
        self.core = Core(
            self.settings, self.loop, store, self.switches, self.workers, self.runner, listening_since
        )
        self.concurrent, self.requests = Requests(self.core), Patient(self)
        for name in self.dpids if connect else ():
            self.connect(name)
        self.catch_up(at_most_s=2 * connect)

    def restart(self, connect=True, listening_since=None):
        self.core.close()
        self.switches.crash_after = None
        self.start(connect, listening_since)

    def connect(self, node):
        dpid = self.dpids[node]
        functions = {self.runner.end(*site) for site in self.runner.ports} - self.runner.unplugged
        ends = (end for end in (*self.switches.wires, *functions) if end[0] == dpid)
        ports = {end[1]: end not in self.switches.dead_ports for end in ends}
        self.core.switch_connected(dpid, node, {HOST_PORT: True, **ports})
        for end in (end for end in self.port_macs if end[0] == dpid):
            self.core.topology.describe_port(end, "", self.port_macs[end])

    def teach(self):
        """Tell the controller what LLDP and the hosts' first frames would."""
        for near, far in self.switches.wires.items():
            self.core.topology.add_wire(near, far)
        for node, dpid in self.dpids.items():
            self.core.topology.add_host(self.mac(node), (dpid, HOST_PORT), self.ip(node))
        self.core.notice()
        self.catch_up()

    def discovery(self, emit):
        core = self.core
        relay = Relay(core.topology, lambda: core.wiring, emit, core.chained_to, core.notices)
        return Discovery(self.settings, core.topology, lambda: core.wiring, emit, relay, core.notices)

    def run(self, seconds):
        self.loop.run_until(lambda: False, seconds)

    def catch_up(self, after_s=0.0, at_most_s=2.0):
        """Let time pass, and then let the controller finish what it can."""
        self.run(after_s)
        self.loop.run_until(lambda: self.core.settled, at_most_s)

    @property
    def bookings(self):
        """What the switches have confirmed."""
        return self.core.executor.confirmed

    def mac(self, node):
        return "02:00:00:00:" + self.dpids[node].to_bytes(2, "big").hex(":")

    def ip(self, node):
        return f"10.0.0.{self.dpids[node]}"

    def request(self, name, src, dst, mbps, protocol="udp", **more):
        match = Match(protocol=protocol, dst_port=next(self._ports))
        return Service(**{"id": name, "src": src, "dst": dst, "mbps": mbps, "match": match, **more})

    def add(self, *arguments, **more):
        return self.requests.add(self.request(*arguments, **more))

    def booking(self, name):
        return self.bookings[name]

    def set_link(self, a, b, up):
        """The controller hears of it, but acts only at the next `catch_up`."""
        (self.down.discard if up else self.down.add)(link_key(a, b))
        self.set_cable((self.ends[a, b], self.ends[b, a]), up)

    def set_cable(self, ends, up):
        for end in ends:
            (self.switches.dead_ports.discard if up else self.switches.dead_ports.add)(end)
            self.core.topology.set_port(end, up, self.clock.now())
        self.core.notice()

    def set_power(self, node, on):
        """A switch without power falls silent, and its neighbours lose carrier. It comes back empty."""
        dpid = self.dpids[node]
        for neighbour, _ in self.network.arcs_from[node]:
            self.set_link(node, neighbour, up=on)
        for ends in (ends for ends in self.further if dpid in dict(ends)):
            self.set_cable(ends, up=on)
        if on:
            self.switches.silent.discard(dpid)
            for key in list(self.switches.tables[dpid]):
                self.switches.erase(dpid, key)
            self.core.switch_left(dpid)
            self.connect(node)
        else:
            self.switches.silent.add(dpid)

    def fill_disk(self, full):
        def commit():
            self.core.store._db.rollback()
            raise StoreError("the disk is full")

        vars(self.core.store).pop("commit", None)
        if full:
            self.core.store.commit = commit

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

    def snapshot(self, but=lambda entry: False):
        tables = self.switches.tables.items()
        return {
            dpid: {key: entry for key, entry in table.items() if not but(entry)} for dpid, table in tables
        }
