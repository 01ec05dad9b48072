"""The rules of one service: classification, meters, labelled tunnels and failover groups.

A label is a VLAN id, local to one link and swapped at every switch. It stands for the whole rest of the walk,
backups included. So a walk can cross a switch twice, tunnels that end alike share their rules, and a label's
rule never changes: an update adds rules, changes one at the ingress, and later removes rules.

A packet that meets a dead link, and has no detour, loses its label there and goes on as plain traffic. So a
flow is never down for longer than unreserved traffic, whatever the controller has to do first. A packet that
has functions still to pass is dropped instead.

A best-effort chain has a VLAN tag only on its way through a function: see `address_labels`.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

from controller.compiler.address_labels import for_ipv6, label_match, write_label
from controller.compiler.group_guards import group_guards
from controller.compiler.legs import Leg, digest, first_leg
from controller.compiler.matches import match_fields, priority_of
from controller.compiler.meters import FULL, Allowance, band_of
from controller.compiler.parts import Part, Parts, ServiceRules
from controller.errors import Refused
from controller.rules import (
    ANY_NODE,
    CONTROLLER,
    EXPRESS_PCP,
    GROUP_IDS,
    IN_PORT,
    INGRESS,
    NO_VLAN,
    PRIORITY_TAG,
    TUNNEL_METER_IDS,
    VLAN_PRESENT,
    Action,
    Bucket,
    Entry,
    Flow,
    Group,
    Meter,
    Table,
    shared,
    where,
)
from controller.settings import Settings
from controller.wiring import Wiring
from optimizer.ledger import Site
from optimizer.model import Booking, Service, Tunnel

SLOTS = 1024
"""A split service's connections are hashed into this many slots, which its tunnels divide by rate."""
_LABELS, _SPLITS = range(1, 4095), range(1, 2**31)
_TO_PLAIN = Bucket((("pop",), ("set", "in_port_nxm", 0), ("resubmit", Table.FORWARD)), watch=CONTROLLER)
"""The controller's port counts as always live. Without its in_port, a packet may go back the way it came."""


class _Unwired(Exception):
    """A port is not known, as happens while a switch that has restarted is found again."""


def _prefixes(start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The slots from `start` up to `stop`, as values with masks."""
    while start < stop:
        size = min(start & -start or SLOTS, 1 << (stop - start).bit_length() - 1)
        yield start, SLOTS - size
        start += size


class TunnelCompiler:
    """Compiles one booking. Only the labels that no other service has yet cost any work."""

    def __init__(
        self, settings: Settings, wiring: Wiring, function_ports: Mapping[Site, int], parts: Parts
    ) -> None:
        self._settings, self._wiring, self._function_ports = settings, wiring, function_ports
        self._parts, self._allowance = parts, FULL
        self._part = self._own = Part()  # the one being written, and the service's own
        parts.start_from((wiring.network.dpids, wiring.ports, dict(function_ports)))

    def compile(self, booking: Booking, allowance: Allowance = FULL) -> ServiceRules:
        """The booking's rules. The caller releases their own part. Raises Refused if numbers have run out."""
        self._allowance = allowance
        try:
            ingress = self._ingress(booking)
        except Refused:
            self._parts.release(self._own)
            raise
        service = booking.service
        rules = ServiceRules(booking, (self._wiring.network.dpids[service.src], ingress), self._own)
        if not service.guaranteed and service.traffic.version == 6:
            self._own.rules += for_ipv6(rules.tunnels)
        self._own.rules += [(rules.ingress[0], guard) for guard in group_guards(service)]
        return rules

    def _ingress(self, booking: Booking) -> Flow:
        """A flow with no reservation is only counted, and then forwarded plainly.

        A chain without tunnels is dropped instead: its packets must not get past its firewall.
        """
        service, allocation = booking.service, booking.allocation
        instructions: dict[str, Any] = {"goto": Table.FORWARD} if service.kind == "flow" else {}
        if allocation.tunnels and (service.guaranteed or service.functions):
            try:
                for tunnels in allocation.recovery.values():
                    self._enter(service, tunnels)
                instructions = self._enter(service, allocation.tunnels)
            except _Unwired:
                pass
        fields, node = match_fields(service), self._wiring.network.dpids[service.dst]
        if service.address:
            node = ANY_NODE
            instructions["actions"] = (*self._readdress(service), *instructions.get("actions", ()))
        match = where(metadata=node, **fields)
        return Flow(
            Table.CLASSIFY,
            priority_of(fields),
            match,
            wave=INGRESS,
            guards=service.is_chained,
            **instructions,
        )

    def _readdress(self, service: Service) -> list[Action]:
        """Packets for an address go to the host at `dst` that has it, or else to that on the lowest port."""
        address = str(service.address)
        hosts = sorted(self._wiring.hosts_at(service.dst), key=lambda h: (address not in h.ips, h.port))
        return [("set", "eth_dst", host.mac) for host in hosts[:1]]

    def _enter(self, service: Service, tunnels: Sequence[Tunnel]) -> dict[str, Any]:
        """Compile a set of tunnels, and return the instructions that send packets into it.

        A switch deletes with a meter or a group all rules that use it. So a chain's ingress uses neither, and
        leads to the table for splits, which drops what it has no rule for.
        """
        entries = [self._tunnel(service, index, tunnel) for index, tunnel in enumerate(tunnels)]
        if len(entries) == 1 and not service.is_chained:
            return entries[0]
        total = sum(tunnel.mbps for tunnel in tunnels)
        bounds = [round(SLOTS * mbps / total) for mbps in accumulate((t.mbps for t in tunnels), initial=0.0)]
        identity = digest(service.id, *((entry["meter"], *entry["actions"]) for entry in entries), bounds)
        split = self._number(f"splits at {service.src}\n{identity}", _SPLITS)
        for entry, (start, stop) in zip(entries, pairwise(bounds), strict=True):
            for slots in _prefixes(start, stop):
                match = where(reg1=split, reg0=slots if slots[1] else None)
                self._put(service.src, Flow(Table.SPLIT, 100, match, **entry))
        # A select group would hash no UDP ports under OpenFlow 1.3, and TCP into as few as 16 values.
        hashing = [("hash", SLOTS)] if len(entries) > 1 else []
        return {"actions": (("set", "reg1", split), *hashing), "goto": Table.SPLIT}

    def _tunnel(self, service: Service, index: int, tunnel: Tunnel) -> dict[str, Any]:
        midpoints = self._wiring.network.midpoints
        first = first_leg(tunnel.path, tunnel.functions, tunnel.detours, service.guaranteed, midpoints)
        assert first is not None
        tagging: list[Action] = [shared(("push", PRIORITY_TAG))] if service.guaranteed else []
        tagging += [("set", "vlan_pcp", EXPRESS_PCP)] if service.express else []
        meter = None
        if service.guaranteed and self._settings.meters:
            band = band_of(service, index, tunnel.mbps, self._settings.burst_ms, self._allowance)
            meter = self._number(f"meters at {service.src}\n{band.identity}", TUNNEL_METER_IDS)
            self._put(service.src, Meter(meter, band.kbps, band.burst_kbit))
        return {"meter": meter, "actions": (*tagging, *self._reach(first))}

    def _reach(self, first: Leg) -> tuple[Action, ...]:
        """Compile the labels that a tunnel still lacks, last first. Returns the actions that enter it."""
        known, made = self._parts.by_label, []
        pending = list(first.ways)
        try:
            while pending:
                leg = pending[-1]
                if leg.label in known:
                    pending.pop()
                elif leg.then and (missing := [way for way in leg.then.ways if way.label not in known]):
                    pending += missing
                else:
                    made.append(part := Part(leg.label))
                    self._part = part
                    self._put_far_end(leg)
                    known[leg.label] = part
            self._part = self._own
            return self._leave(first, None)
        finally:
            self._part = self._own
            for part in made:  # those that are needed have their users by now
                self._parts.release(part)

    def _put_far_end(self, leg: Leg) -> None:
        """The rule that takes a leg's packets, by their label, on to the next."""
        in_port = self._port(leg.to, leg.via or leg.node, leg.function)
        # A learning switch may flood a frame to all its ports, so no two of its links may have one label.
        is_bridged = (self._wiring.network.dpids[leg.to], in_port) in self._wiring.segment_at
        label = self._number("labels on learning switches\n" * is_bridged + leg.label, _LABELS)
        if leg.tagged or leg.function:
            match = where(in_port=in_port, vlan_vid=VLAN_PRESENT | label)
        else:
            match = where(in_port=in_port, vlan_vid=NO_VLAN, **label_match(label))
        actions: tuple[Action, ...] = (("pop",),) if leg.function and not leg.tagged else ()
        if leg.then:
            self._put(leg.to, Flow(Table.PORTS, 500, match, actions + self._leave(leg.then, in_port)))
        else:
            actions += (("pop",) if leg.tagged else write_label(),)
            self._put(leg.to, Flow(Table.PORTS, 500, match, actions, goto=Table.FORWARD))

    def _leave(self, leg: Leg, in_port: int | None) -> tuple[Action, ...]:
        """The actions that send a packet along a leg, or on its detour, or else as plain traffic."""
        buckets = []
        for way in leg.ways:
            port = self._port(way.node, way.via or way.to, way.function)
            actions = (*self._relabel(way), shared(("output", IN_PORT if port == in_port else port)))
            buckets.append(Bucket(actions, watch=port))
        turns = [bucket.watch == in_port for bucket in buckets]
        last_resort = [_TO_PLAIN] if leg.tagged and not leg.functions_ahead else []
        if leg.otherwise:
            return (self._group(leg.node, digest(leg.digest, *turns), buckets + last_resort),)
        if not last_resort:
            return buckets[0].actions
        relabel, output = buckets[0].actions
        out_of_port = [Bucket((output,), buckets[0].watch), *last_resort]  # one group for all labels
        return (
            relabel,
            self._group(leg.node, f"to {leg.via or leg.to}{' and back' * turns[0]}", out_of_port),
        )

    def _group(self, node: str, identity: str, buckets: list[Bucket]) -> Action:
        number = self._number(f"groups at {node}\n{identity}", GROUP_IDS)
        self._put(node, Group(number, "failover", tuple(buckets)))
        return shared(("group", number))

    def _relabel(self, leg: Leg) -> tuple[Action, ...]:
        """The actions that give a packet a compiled leg's label, whose part is needed from now on."""
        needed = self._parts.by_label[leg.label]
        needed.users += 1
        self._part.needs += (needed,)
        label = self._parts.numbers[needed.numbers[0]]
        if leg.tagged:
            return (shared(("set", "vlan_vid", VLAN_PRESENT | label)),)
        if leg.function:
            return (("push", PRIORITY_TAG), ("set", "vlan_vid", VLAN_PRESENT | label))
        return (write_label(label),)

    def _port(self, node: str, neighbour: str, function: str | None) -> int:
        port = (
            self._function_ports.get((node, function))
            if function
            else self._wiring.ports.get((node, neighbour))
        )
        if port is None:
            raise _Unwired
        return port

    def _number(self, name: str, choices: range) -> int:
        number = self._parts.numbers.hold(name, choices)
        self._part.numbers += (name,)
        return number

    def _put(self, node: str, entry: Entry) -> None:
        self._part.rules.append((self._wiring.network.dpids[node], entry))
