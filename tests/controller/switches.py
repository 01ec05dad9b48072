"""A model of OpenFlow switches: tables, groups and meters, and where a packet ends up in them."""

from dataclasses import dataclass, field
from ipaddress import ip_address

from controller.errors import SwitchError
from controller.rules import CONTROLLER, GROUP_MACS, IN_PORT, VLAN_PRESENT, Flow, Group, MeterCount, Table
from controller.tasks import Future


class Crash(BaseException):
    """The controller dies."""


@dataclass
class Packet:
    """`fields` are named as in a match. `slot` is what the hash of its connection gives."""

    dpid: int
    fields: dict
    slot: int = 0
    tag: int | None = None
    meter: object = None
    hops: list = field(default_factory=list)  # (dpid, port, tag) for each port that it left by
    outputs: list | None = None  # of a frame that is flooded
    fate: object = None  # the (dpid, port) of a host, "dropped", "controller" or "loop"


class Switches:
    """Between two barriers, messages take effect in any order, within a switch and across switches.

    `after_message` is called after each. `refuses(dpid, mod)`, `silent`, `slow` and `crash_after` inject
    faults, and `erase` is what `ovs-ofctl` would do. A message that needs something missing is a fault of the
    controller, unless that something was refused or erased.
    """

    def __init__(self, dpids, wires, random):
        self.tables = {dpid: {} for dpid in dpids}
        self.wires, self.random = wires, random
        self.dead_ports, self.silent, self.slow, self.loopbacks = set(), set(), set(), set()
        self.refuses = lambda dpid, mod: False
        self.after_message = lambda: None
        self.count_meter = lambda dpid, meter: MeterCount(1.0, 0.0, 0)
        self.loop = self.crash_after = None
        self.latency_s, self.timeout_s, self.queue_s = 0.001, 5.0, 0.1
        self.messages, self.sent, self.marked = 0, [], []
        self._excused = set()

    async def read(self, dpid):
        await self._reach(dpid)
        return dict(self.tables[dpid])

    async def send(self, dpid, waves):
        refused = {}
        for wave in waves:
            mods = sorted(wave, key=repr)
            self.random.shuffle(mods)
            for mod in mods:
                await self._reach(dpid)
                if self.crash_after is not None:
                    if self.crash_after == 0:
                        raise Crash
                    self.crash_after -= 1
                if self.refuses(dpid, mod) or not self._apply(dpid, *mod):
                    refused[mod.entry.key] = "it refused"
                    self._excused.add((dpid, mod.entry.key))
                else:
                    self.messages += 1
                    self.sent.append((dpid, mod))
                    self.after_message()
        await self._reach(dpid)
        return refused

    async def meter_counts(self, dpid, meter_ids):
        """The meters are idle, unless a test gives `count_meter(dpid, meter)`."""
        await self._reach(dpid)
        meters = filter(None, (self.tables[dpid].get(("meter", number)) for number in meter_ids))
        return {meter.id: self.count_meter(dpid, meter) for meter in meters}

    def mark(self, dpid, port):
        """A marker takes `queue_s` over any link, and is lost on a dead one or at a silent switch."""
        self.marked.append((dpid, port))
        lost = (dpid, port) in self.dead_ports or self.silent & {dpid, self.wires[dpid, port][0]}
        return Future() if lost else self.loop.sleep(self.queue_s)

    def erase(self, dpid, key):
        """Delete an entry behind the controller's back, and with a group or meter the flows that use it."""
        table = self.tables[dpid]
        for gone in [key, *(other for other, entry in table.items() if key in _references(entry))]:
            table.pop(gone, None)
            self._excused.add((dpid, gone))

    async def _reach(self, dpid):
        await self.loop.sleep((self.random.random() + 20 * (dpid in self.slow)) * self.latency_s)
        if dpid in self.silent:
            await self.loop.sleep(self.timeout_s)
            raise SwitchError({dpid: "no answer"})

    def _apply(self, dpid, verb, entry):
        table = self.tables[dpid]
        if verb == "delete":
            assert entry.key in table or (dpid, entry.key) in self._excused, f"{entry} is not there"
            users = [key for key, other in table.items() if entry.key in _references(other)]
            assert all((dpid, key) in self._excused for key in users), f"{entry} is in use"
            for key in (entry.key, *users):
                table.pop(key, None)
            return True
        wrong = [key for key in _references(entry) if key not in table]
        if not isinstance(entry, Flow) and (entry.key in table) != (verb == "modify"):
            wrong.append(entry.key)
        assert all((dpid, key) in self._excused for key in wrong), f"cannot {verb} {entry}: {wrong}"
        if not wrong:
            table[entry.key] = entry
        return not wrong

    def deliver(self, packet):
        while packet.fate is None:
            self.hop(packet)
        return packet

    def flood(self, packet):
        """The ports to hosts at which a broadcast or multicast frame comes out, each as often as it does."""
        pending, arrivals = [packet], []
        for copy in pending:
            assert len(pending) < 1000, "a broadcast storm"
            copy.fields.update(metadata=0, reg0=0, reg1=0, reg2=0)
            copy.outputs = []
            self._run_table(copy, 0)
            for port in copy.outputs:
                end = (copy.dpid, port)
                if end in self.dead_ports or port == copy.fields["in_port"]:
                    continue
                if far := self.wires.get(end):
                    pending.append(Packet(far[0], copy.fields | {"in_port": far[1]}))
                else:
                    arrivals.append("controller" if port == CONTROLLER else end)
        return arrivals

    def hop(self, packet):
        """Take the packet through one switch."""
        packet.fields.update(metadata=0, reg0=0, reg1=0, reg2=0)
        port = self._run_table(packet, 0)
        end = (packet.dpid, port)
        if port is None or end in self.dead_ports:
            packet.fate = "dropped"
        elif port == CONTROLLER:
            packet.fate = "controller"
        elif len(packet.hops) > 100:
            packet.fate = "loop"
        else:
            packet.hops.append((*end, packet.tag))
            if far := end if end in self.loopbacks else self.wires.get(end):
                packet.dpid, packet.fields["in_port"] = far
            else:
                packet.fate = end if packet.tag is None else "dropped"

    def _run_table(self, packet, number):
        table = self.tables[packet.dpid]
        fits = [
            flow
            for flow in table.values()
            if isinstance(flow, Flow) and flow.table == number and _matches(flow.match, packet.fields)
        ]
        if not fits:
            return None
        (flow,) = [flow for flow in fits if flow.priority == max(other.priority for other in fits)]
        if flow.meter is not None:
            packet.meter = table["meter", flow.meter]
        port = self._run_actions(packet, flow.actions)
        if flow.metadata is not None:
            packet.fields["metadata"] = flow.metadata
        return port if flow.goto is None else self._run_table(packet, flow.goto)

    def _run_actions(self, packet, actions):
        for action in actions:
            match action:
                case ("set", name, value):
                    packet.fields[name.removesuffix("_nxm")] = value
                case ("push", tpid):
                    assert packet.tag is None
                    packet.tag, packet.fields["vlan_vid"] = tpid, VLAN_PRESENT
                case ("pop",):
                    packet.tag, packet.fields["vlan_vid"] = None, 0
                case ("prefix", number):
                    packet.fields["eth_dst"] = (
                        number.to_bytes(3, "big").hex(":") + packet.fields["eth_dst"][8:]
                    )
                case ("hash", slots):
                    packet.fields["reg0"] = packet.slot % slots
                case ("resubmit", Table.SPLIT):
                    self._run_table(packet, Table.SPLIT)
                case ("resubmit", number):
                    return self._run_table(packet, number)
                case ("group", number):
                    bucket = self._bucket(packet, self.tables[packet.dpid]["group", number])
                    return bucket and self._run_actions(packet, bucket.actions)
                case ("output", port) if packet.outputs is not None:
                    packet.outputs.append(port)
                case ("output", port):  # a switch sends a packet back only when told so in as many words
                    came_by = packet.fields["in_port"]
                    return came_by if port == IN_PORT else None if port == came_by else port
        return None

    def _bucket(self, packet, group):
        return next((b for b in group.buckets if (packet.dpid, b.watch) not in self.dead_ports), None)


def is_plain_route(entry):
    return isinstance(entry, Flow) and (entry.table == Table.FORWARD or is_flooding(entry))


def is_flooding(entry):
    return isinstance(entry, Flow) and ("eth_dst", GROUP_MACS) in entry.match and entry.table != Table.LOCATE


def _matches(match, fields):
    return all(
        _fits_mask(fields.get(name, 0), *value) if isinstance(value, tuple) else fields.get(name) == value
        for name, value in match
    )


def _fits_mask(*values):
    field, value, mask = map(_as_number, values)
    return field & mask == value


def _as_number(value):
    """Of a number, a MAC address or an IP address."""
    if not isinstance(value, str):
        return value
    is_mac = value.count(":") == 5 and "::" not in value
    return int(value.replace(":", ""), 16) if is_mac else int(ip_address(value))


def _references(entry):
    if isinstance(entry, Group):
        return [action for bucket in entry.buckets for action in bucket.actions if action[0] == "group"]
    if isinstance(entry, Flow):
        groups = [action for action in entry.actions if action[0] == "group"]
        return groups + ([("meter", entry.meter)] if entry.meter is not None else [])
    return []
