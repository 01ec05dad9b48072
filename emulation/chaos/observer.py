"""Follows a chaos run: polls the controller, collects the probes' packets, and hands both to the judge."""

import threading
import time
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from emulation.chaos.judge import Judge
from emulation.chaos.pauses import Pauses
from emulation.chaos.tally import Tally
from emulation.chaos.timeline import Contract, Packet, Poll, Status, Timeline
from emulation.chaos.witness import start_witness
from emulation.lab import Lab
from emulation.probes import LoggedProbe
from emulation.system import LabError
from optimizer.model import LinkKey, link_key
from optimizer.model.network import link_name

POLL_S = 0.2
JUDGE_EVERY_S = 1.0
PATIENCE_S = 4.0
"""A packet is judged this long after it was sent. If it has not arrived by then, it is lost."""
PAUSES_KEPT_S = 120.0


@dataclass
class Probes:
    """A service's own stream and, for a chain, one that its firewall blocks."""

    allowed: LoggedProbe
    blocked: LoggedProbe | None = None


class Observer:
    """Call `tick` again and again from one thread. Others hold `lock` to add to the timeline or the tally."""

    def __init__(self, lab: Lab) -> None:
        self.lock = threading.RLock()
        self.timeline = Timeline(frozenset(lab.network.failures))
        self.pauses = Pauses()
        self._lab = lab
        self._judge = Judge(self.timeline, self.pauses)
        self._probes: dict[str, Probes] = {}
        self._nodes = {host.interface: node for node, host in lab.hosts.items()}
        for host in lab.hosts.values():
            lab.traffic.listen(host)
        self._witness = start_witness(lab)
        self.origin = self._judged_at = time.time()
        self.tally = Tally(self.origin)

    def follow(self, contract: Contract, probes: Probes) -> None:
        with self.lock:
            self.timeline.contracts[contract.id] = contract
            self._probes[contract.id] = probes

    def tick(self) -> None:
        """Packets wait while the controller is away, as only it can say where their services ran."""
        now = time.time()
        if self.poll() and now >= self._judged_at + JUDGE_EVERY_S:
            self._judged_at = now
            self.judge(now - PATIENCE_S, now - PATIENCE_S / 2)

    def is_settled(self) -> bool:
        """Whether the controller knows which links are up, and has nothing to do."""
        health, links = self._lab.api.health(), len(self._lab.network.links)
        return bool(health.get("settled")) and health["links"] == links - len(self._lab.fabric.links_cut)

    def poll(self) -> bool:
        """Note what the controller says of every service. False if it does not answer."""
        asked_at, settled = time.time(), self.is_settled()
        try:
            services = {each["id"]: each for each in self._lab.api.services()}
        except LabError:
            return False
        with self.lock:
            now = time.time()
            self.timeline.polls.append(Poll(now, settled))
            away = any(each.kind == "controller" and each.end > asked_at for each in self.timeline.faults)
            for contract in self.timeline.contracts.values():
                if contract.life.start < asked_at and now < contract.life.end:
                    if contract.id in services:
                        contract.note(now, status_of(services[contract.id]))
                    elif not away:
                        contract.note(now, Status("missing"))
                    if found := self._judge.status(contract):
                        detail = contract.statuses[-1][1].degraded
                        self.tally.breach(contract.id, now, found[0], found[1].why, detail)
        return True

    def judge(self, before: float, pauses_before: float) -> None:
        """Judge the packets sent before a time, by the pauses up to a later one, and forget them."""
        self.pauses.read(Packet(*row) for row in self._witness.take(pauses_before))
        for name, probes in list(self._probes.items()):
            allowed = [Packet(*row) for row in probes.allowed.take(before)]
            blocked = [Packet(*row) for row in probes.blocked.take(before)] if probes.blocked else []
            with self.lock:
                self._enter(self.timeline.contracts[name], allowed, blocked)
        with self.lock:
            for contract in [each for each in self.timeline.contracts.values() if each.life.end < before - 5]:
                self._forget(contract)
            self.timeline.forget(before)
        self.pauses.forget(before - PAUSES_KEPT_S)

    def _enter(self, contract: Contract, allowed: list[Packet], blocked: list[Packet]) -> None:
        self.tally.sent += len(allowed)
        self.tally.sent_blocked += len(blocked)
        harmed = [*self._judge.packets(contract, allowed), *self._judge.blocked(contract, blocked)]
        for packet, harm, verdict in harmed:
            detail = self._detail(contract, packet) if verdict.outcome == "breach" else None
            self.tally.packet(contract.id, packet, harm, verdict, detail)

    def _detail(self, contract: Contract, packet: Packet) -> str:
        """What became of a packet, and what the controller said of its service then."""
        status = contract.seen(packet.sent_at, packet.sent_at)[0]
        links = ", ".join(map(link_name, sorted(status.links))) or "no link"
        words = f"{contract.guarantee}, on {links}; {status.degraded or status.state}"
        if (pause := self.pauses.last_before(packet.sent_at)) and packet.sent_at - pause.end < 1:
            length_ms, ago_ms = 1000 * (pause.end - pause.start), 1000 * (packet.sent_at - pause.end)
            words += f"; sent {ago_ms:.0f} ms after a pause of {length_ms:.0f} ms"
        if packet.arrived_at is None:
            return words
        delay_ms = 1000 * (packet.arrived_at - packet.sent_at)
        return f"reached {self._nodes.get(packet.host or '')} after {delay_ms:.1f} ms; {words}"

    def _forget(self, contract: Contract) -> None:
        probes = self._probes.pop(contract.id)
        for probe in filter(None, (probes.allowed, probes.blocked)):
            probe.discard()
        del self.timeline.contracts[contract.id]
        self._judge.forget(contract)


def status_of(service: dict[str, Any]) -> Status:
    """A service as the API shows it, reduced to what the judge needs."""
    tunnels = service["tunnels"]
    rates = [tunnel["mbps"] for tunnel in tunnels]
    return Status(
        service["state"],
        service["degraded"],
        _links(tunnels),
        _links([tunnel for backup in service["backups"] for tunnel in backup["tunnels"]]),
        frozenset(each["path"][place["hop"]] for each in tunnels for place in each.get("functions", ())),
        min(rates) / sum(rates) if len(rates) > 1 else 1.0,
    )


def _links(tunnels: list[dict[str, Any]]) -> frozenset[LinkKey]:
    return frozenset(link_key(*hop) for tunnel in tunnels for hop in pairwise(tunnel["path"]))
