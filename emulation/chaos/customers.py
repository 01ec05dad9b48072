"""A chaos run's customers: their requests, the probes in their services, and their misbehaviour."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from zlib import crc32

from emulation.api import Reply
from emulation.chaos.network import BLOCKED_PORT
from emulation.chaos.observer import Observer, Probes, status_of
from emulation.chaos.timeline import Contract, Span
from emulation.frames import LARGEST_BYTES, SMALLEST_BYTES
from emulation.lab import Lab
from emulation.playback import SPLIT_CONNECTIONS
from emulation.probes import Probe
from emulation.shaping import BURST_MS

PACKETS_PER_S = 200
BLOCKED_PER_S = 100
ALLOWED_PORT = 24
SHARES = {"plain": 0.9, "bounded": 0.7, "split": 0.5}
"""How much of its rate a probe sends. The rest refills its meter after each hiccup of the sender."""
LAST_PACKETS_S = 0.2
NOT_ADMITTED = "skipped, as it is not admitted"


@dataclass
class _Customer:
    request: dict[str, Any]
    contract: Contract
    probes: Probes
    share: float
    mbps: float
    excess: Probe | None = None

    def send(self, reserved_mbps: float) -> None:
        """Send what fits a reservation. A chain's blocked packets pass its meter too."""
        blocked_mbps = _blocked_mbps(reserved_mbps) if self.probes.blocked else 0.0
        self.probes.allowed.set_rate(self.share * reserved_mbps - blocked_mbps)
        if self.probes.blocked:
            self.probes.blocked.set_rate(blocked_mbps)


class Customers:
    """Each action returns its outcome in words. `answers` counts the controller's answers by outcome."""

    def __init__(self, lab: Lab, observer: Observer) -> None:
        self.answers: Counter[str] = Counter()
        self._lab, self._observer = lab, observer
        self._default_policy = lab.controller.settings.get("policy", "default") == "default"
        self._admitted: dict[str, _Customer] = {}
        self._floods: list[Probe] = []
        self._leftovers: list[str] = []

    def stand_in(self, name: str) -> str:
        """The service itself or, if it was refused, an admitted guaranteed one that its name selects."""
        others = [
            other for other, each in self._admitted.items() if each.request["guarantee"] != "best-effort"
        ]
        return name if name in self._admitted or not others else others[crc32(name.encode()) % len(others)]

    def add(self, **request: Any) -> str:
        reply, outcome = self._ask(request["id"], lambda: self._lab.api.add(**request))
        if reply.status != 201:
            return outcome
        now, granted, is_flow = time.time(), reply.body, "functions" not in request
        contract = Contract(
            request["id"],
            request["src"],
            request["dst"],
            request["guarantee"] if self._default_policy else granted["granted"],
            Span(now),
            request.get("protect", "links"),
            request.get("max_delay_ms"),
            _burst_s(request),
            switches_fail_over=self._default_policy or not is_flow,
        )
        contract.note(now, status_of(granted))
        share = SHARES["split" if granted["split"] else "bounded" if contract.max_delay_ms else "plain"]
        ends, match = (self._lab.hosts[contract.src], self._lab.hosts[contract.dst]), request["match"]
        frame_bytes = round(share * request["mbps"] * 1e6 / 8 / PACKETS_PER_S) or SMALLEST_BYTES
        connections = SPLIT_CONNECTIONS if granted["split"] else 1
        start = self._lab.traffic.start_logged
        probes = Probes(start(*ends, 0, {"dst_port": ALLOWED_PORT, **match}, frame_bytes, connections))
        if not is_flow:
            probes.blocked = start(
                *ends, 0, {**match, "dst_port": BLOCKED_PORT}, SMALLEST_BYTES, anywhere=True
            )
        self._observer.follow(contract, probes)
        customer = self._admitted[contract.id] = _Customer(request, contract, probes, share, request["mbps"])
        customer.send(customer.mbps)
        return outcome

    def resize(self, id: str, mbps: float) -> str:
        """The sender slows down before its reservation shrinks, and speeds up after it has grown.

        If no answer comes, this raises LabError, and the sender stays at the lower of the two rates.
        """
        if not (customer := self._admitted.get(id)):
            return NOT_ADMITTED
        before, customer.mbps = customer.mbps, min(customer.mbps, mbps)
        if mbps < before:
            customer.send(mbps)
        reply, outcome = self._ask(id, lambda: self._lab.api.resize(id, mbps))
        if reply.status == 409 and mbps < before:
            self._breach(id, "a lower rate is always granted", reply)
        if reply.status == 200 and mbps > before:
            customer.mbps = mbps
            customer.send(mbps)
        return outcome

    def remove(self, id: str) -> str:
        if not (customer := self._admitted.pop(id, None)):
            return NOT_ADMITTED
        self._end_excess(customer)
        customer.send(0)
        time.sleep(LAST_PACKETS_S)
        customer.contract.life.end = time.time()
        return self._release(id)

    def remove_leftovers(self) -> None:
        """Ask again for the removals that the controller could not carry out during a fault."""
        leftovers, self._leftovers = self._leftovers, []
        for name in leftovers:
            self._release(name)

    def flood(self, src: str, dst: str, mbps: float) -> None:
        self._floods.append(self._lab.flood(src, dst, mbps))

    def overload(self, id: str, mbps: float) -> str | None:
        """Send this much more into a service, until `behave`."""
        if not (customer := self._admitted.get(id)):
            return NOT_ADMITTED
        contract, match = customer.contract, customer.request["match"]
        with self._observer.lock:
            contract.overloads.append(Span(time.time()))
        customer.excess = self._lab.probe(contract.src, contract.dst, mbps, match, frame_bytes=LARGEST_BYTES)
        return None

    def behave(self) -> None:
        """End all floods and overloads. A service that sent too much rests until its meter is full again."""
        while self._floods:
            self._floods.pop().discard()
        for customer in self._admitted.values():
            if customer.excess:
                customer.send(0)
                self._end_excess(customer)
                time.sleep(BURST_MS / 1000)
                customer.send(customer.mbps)

    def fall_silent(self) -> None:
        self.behave()
        for customer in self._admitted.values():
            customer.send(0)

    def _release(self, name: str) -> str:
        reply, outcome = self._ask(name, lambda: self._lab.api.remove(name))
        if reply.status == 503:
            self._leftovers.append(name)
        return outcome

    def _end_excess(self, customer: _Customer) -> None:
        if customer.excess:
            customer.excess.discard()
            customer.excess = None
            customer.contract.overloads[-1].end = time.time()

    def _ask(self, name: str, request: Callable[[], Reply]) -> tuple[Reply, str]:
        with self._observer.lock:
            self._observer.timeline.requests.append(span := Span(time.time()))
        try:
            reply = request()
        finally:
            span.end = time.time()
        body = reply.body if isinstance(reply.body, dict) else {}
        if reply.status >= 300:
            outcome = f"refused, {body.get('reason', reply.status)}"
            self.answers[outcome] += 1
            if reply.status not in (409, 422, 503):
                self._breach(name, "a sound request is granted, or refused with a reason", reply)
            return reply, outcome
        if moved := ", ".join(body.get("moved", ())):
            self._observer.poll()  # a cut may take them off their new paths before the next poll
        self.answers["granted after making room" if moved else "granted"] += 1
        paths = "".join(f" on {' > '.join(tunnel['path'])}" for tunnel in body.get("tunnels", ()))
        return reply, f"granted{paths}" + (f", after moving {moved}" if moved else "")

    def _breach(self, name: str, promise: str, reply: Reply) -> None:
        with self._observer.lock:
            self._observer.tally.breach(
                name, time.time(), "request", promise, f"{reply.status}: {reply.body}"[:300]
            )


def _blocked_mbps(reserved_mbps: float) -> float:
    return min(BLOCKED_PER_S * SMALLEST_BYTES * 8 / 1e6, reserved_mbps / 5)


def _burst_s(request: dict[str, Any]) -> float:
    """A meter's burst as time at its rate, at the least. A bounded flow's is half its bound."""
    return min(BURST_MS, request.get("max_delay_ms", 2 * BURST_MS) / 2) / 1000
