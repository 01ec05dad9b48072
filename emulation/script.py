"""A scenario as the lab plays it: at rates that the machine can forward, and with a port for each service."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import TypeVar

from emulation.options import LabOptions
from emulation.probes import PACKETS_PER_S
from optimizer.files import Scenario
from optimizer.model import Event, Match, Network, Service
from optimizer.model.fields import Record
from optimizer.model.service import MIN_MBPS
from optimizer.paths import plain_path

RecordT = TypeVar("RecordT", bound=Record)
FIRST_PORT = 20001
SPLIT_SHARE = 0.8
"""A split flow's probe sends this share of its rate: hashing is uneven, and each tunnel has its own meter."""
SMALL_PACKETS_PER_S = 15_000
"""What all probes together may cost in small packets, counted at every switch."""


@dataclass(frozen=True)
class Limits:
    """The fastest link that a datapath can fill, and the sum over all switches of what it can forward."""

    link_mbps: float
    forwarded_mbps: float


LIMITS = {"user": Limits(100, 300), "kernel": Limits(200, 600)}


@dataclass(frozen=True)
class Script:
    """Every rate in it is the scenario's times `scale`."""

    network: Network
    events: tuple[Event, ...]
    options: LabOptions
    scale: float = 1.0
    notes: tuple[str, ...] = ()

    def send_mbps(self, service: Service) -> float:
        """What a service's probe sends. Best-effort without a rate sends a tenth of the slowest link.

        Probes are IPv4, so an IPv6 service gets none.
        """
        if service.traffic.version == 6:
            return 0.0
        if service.id in self.options.send_mbps:
            return self.options.send_mbps[service.id]
        if not service.mbps:
            return min((link.capacity_mbps for link in self.network.links), default=10) / 10
        return service.mbps * (SPLIT_SHARE if service.split and service.guaranteed else 1)

    def frame_bytes(self, mbps: float, crossings: int) -> int:
        """Probes send fewer and larger packets when together they cross switches this many times."""
        return max(1, round(mbps * 1e6 / 8 / min(PACKETS_PER_S, SMALL_PACKETS_PER_S / max(crossings, 1))))

    def peak(self) -> tuple[float, int]:
        """The most Mbit/s that the switches forward at once, and the most switches that probes cross."""
        fastest = max((link.capacity_mbps for link in self.network.links), default=0.0)

        def cost(src: str, dst: str, mbps: float) -> tuple[float, int]:
            hops = len(plain_path(self.network, src, dst) or (src,)) - 1
            return mbps + hops * min(mbps, fastest), hops + 1

        load = most_mbps = sum(cost(flood.src, flood.dst, flood.mbps)[0] for flood in self.options.floods)
        crossings = most_crossings = 0
        costs: dict[str, tuple[float, int]] = {}
        for name, service in self._changes():
            before = costs.get(name, (0.0, 0))
            after = costs[name] = (
                cost(service.src, service.dst, self.send_mbps(service)) if service else (0.0, 0)
            )
            load, crossings = load + after[0] - before[0], crossings + after[1] - before[1]
            most_mbps, most_crossings = max(most_mbps, load), max(most_crossings, crossings)
        return most_mbps, most_crossings

    def _changes(self) -> Iterator[tuple[str, Service | None]]:
        added: dict[str, Service] = {}
        for event in self.events:
            if event.add:
                added[event.add.id] = event.add
                yield event.add.id, event.add
            elif event.resize:
                yield event.resize.id, added[event.resize.id].model_copy(update={"mbps": event.resize.mbps})
            elif event.remove:
                yield event.remove, None


def prepare(scenario: Scenario, options: LabOptions, datapath: str, with_traffic: bool = True) -> Script:
    """A lab without traffic of its own is scaled only on request, as its users will ask for real rates."""
    script = Script(scenario.network, _with_ports(scenario.events), options)
    limits = LIMITS[datapath]
    fastest = max((link.capacity_mbps for link in script.network.links), default=0.0)
    excess = max(fastest / limits.link_mbps, script.peak()[0] / limits.forwarded_mbps)
    if options.scale is not None:
        return _scaled(script, options.scale, "as the scenario asks")
    if with_traffic and excess > 1:
        return _scaled(script, _round_down(1 / excess), "as the network is too fast to emulate")
    if fastest > limits.link_mbps:
        note = (
            f"Links of {fastest:g} Mbit/s are faster than the lab can fill. Rates are as given; "
            f"`lab: {{scale: {_round_down(limits.link_mbps / fastest):g}}}` would scale them."
        )
        return replace(script, notes=(note,))
    return script


def _round_down(factor: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(factor) + 1e-9)
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= factor * (1 + 1e-8))


def _with_ports(events: tuple[Event, ...]) -> tuple[Event, ...]:
    taken = {event.add.match.dst_port for event in events if event.add and event.add.match}
    free = (port for port in count(FIRST_PORT) if port not in taken)
    ports: dict[tuple[str, str, str], int] = {}
    given = []
    for event in events:
        if (service := event.add) and service.match is None:
            key = (service.id, service.src, service.dst)
            ports[key] = ports.get(key) or next(free)
            match = Match(protocol="udp", dst_port=ports[key])
            event = event.model_copy(update={"add": service.model_copy(update={"match": match})})
        given.append(event)
    return tuple(given)


def _scaled(script: Script, scale: float, why: str) -> Script:
    if scale == 1:
        return script
    raised = set()

    def rate(mbps: float) -> float:
        if 0 < mbps * scale < MIN_MBPS:
            raised.add(mbps)
            return MIN_MBPS
        return float(f"{mbps * scale:.12g}")

    def scaled(record: RecordT, field: str = "mbps") -> RecordT:
        return record.model_copy(update={field: rate(getattr(record, field))})

    network, options = script.network, script.options
    functions = {name: scaled(function) for name, function in network.catalogue.functions.items()}
    network = replace(
        network,
        links=tuple(scaled(link, "capacity_mbps") for link in network.links),
        catalogue=network.catalogue.model_copy(update={"functions": functions}),
    )
    events = tuple(
        event.model_copy(update={event.action: scaled(subject)})
        if (subject := event.add or event.resize)
        else event
        for event in script.events
    )
    send_mbps = {name: rate(mbps) for name, mbps in options.send_mbps.items()}
    options = options.model_copy(
        update={"floods": tuple(map(scaled, options.floods)), "send_mbps": send_mbps}
    )
    notes = [f"All rates and capacities are scaled by {scale:g}, {why}."]
    if raised:
        notes.append(
            f"Rates of {max(raised):g} Mbit/s and less became 1 kbit/s, the least that a meter allows."
        )
    return Script(network, events, options, scale, tuple(notes))
