"""Playing a script's events in a lab, through the REST API, and reporting what the packets did."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from emulation.api import Reply
from emulation.lab import Lab
from emulation.probes import NOTHING, Probe
from emulation.script import Script
from optimizer.errors import InputError
from optimizer.model import Event, Outage, Service

SPLIT_CONNECTIONS = 509


@dataclass
class _Tenant:
    """One `add` and what came of it. `state` is refused or removed, or else the controller's word."""

    service: Service
    state: str
    reason: str | None = None
    degraded: str | None = None
    probe: Probe | None = None


class Playback:
    """`tell` hears of each event once it is done. Without traffic, events follow each other with no wait."""

    def __init__(
        self, lab: Lab, script: Script, tell: Callable[[dict[str, Any]], None], with_traffic: bool = True
    ) -> None:
        self._lab = lab
        self._script = script
        self._tell = tell
        self._with_traffic = with_traffic
        self._crossings = script.peak()[1]
        self._tenants: list[_Tenant] = []
        self._admitted: dict[str, _Tenant] = {}
        self._floods: list[Probe] = []
        self._records: list[dict[str, Any]] = []
        self._links_changed = False
        self._outage = Outage()

    def run(self) -> None:
        """An event that takes the controller long delays all later ones, so that their spacing is kept."""
        options, events = self._script.options, self._script.events
        if self._with_traffic:
            self._floods = [self._lab.flood(flood.src, flood.dst, flood.mbps) for flood in options.floods]
        previous_at, previous_start = events[0].at if events else 0.0, time.monotonic()
        for event in events:
            if self._with_traffic:
                time.sleep(max(0.0, previous_start + event.at - previous_at - time.monotonic()))
            previous_at, previous_start = event.at, time.monotonic()
            self._records.append({"at": event.at, "event": event.action, **self._perform(event)})
            self._tell(self._records[-1])
        if self._with_traffic:
            time.sleep(options.tail_s)
            self._lab.traffic.stop_all()
        self._settle()
        for name, tenant in self._admitted.items():
            service = self._lab.api.service(name)
            tenant.state, tenant.degraded = service["state"], service["degraded"]

    def report(self) -> dict[str, Any]:
        """Counts are packets, and rates are the lab's, which are the scenario's times `scale`."""
        floods = zip(self._script.options.floods, self._floods, strict=False)
        return {
            "version": 1,
            "policy": self._lab.controller.settings.get("policy", "default"),
            "datapath": self._lab.ovs.datapath,
            "scale": self._script.scale,
            "notes": [*self._script.notes, *self._lab.notes],
            "events": self._records,
            "instances": self._lab.functions.counters(),
            "services": [_describe(tenant) for tenant in self._tenants],
            "floods": [
                {"src": flood.src, "dst": flood.dst, **probe.result.describe()} for flood, probe in floods
            ],
        }

    def _perform(self, event: Event) -> dict[str, Any]:
        if event.fail or event.restore:
            self._change_links(event)
            return event.equipment
        if event.remove:
            return self._remove(event.remove)
        self._settle()
        if event.add:
            return self._add(event.add)
        if event.resize:
            return self._resize(event.resize.id, event.resize.mbps)
        return _outcome(None, self._lab.api.request("POST", "/v1/consolidate"))

    def _change_links(self, event: Event) -> None:
        """A node fails as its neighbours see it: its links go down, one after another."""
        network = self._script.network
        before, self._outage = self._outage.down(network), self._outage.after(event, network)
        for link in sorted(self._outage.down(network) - before):
            self._lab.cut(*link, silently=self._script.options.cut == "silent")
        for link in sorted(before - self._outage.down(network)):
            self._lab.restore(*link)
        self._links_changed = True

    def _settle(self) -> None:
        """A request that follows a cut or a repair should meet the network as it then is."""
        if self._links_changed:
            self._lab.settle()
            self._links_changed = False

    def _add(self, service: Service) -> dict[str, Any]:
        body = service.model_dump(mode="json", exclude_defaults=True)
        outcome = _outcome(service.id, self._lab.api.add(**body))
        self._tenants.append(tenant := _Tenant(service, "refused", outcome["reason"]))
        if outcome["accepted"]:
            tenant.state, self._admitted[service.id] = "active", tenant
            if self._with_traffic and (mbps := self._script.send_mbps(service)):
                tenant.probe = self._lab.probe(
                    service.src,
                    service.dst,
                    mbps,
                    body["match"],
                    frame_bytes=self._script.frame_bytes(mbps, self._crossings),
                    connections=SPLIT_CONNECTIONS if service.split else 1,
                )
        return {**outcome, "match": body["match"]}

    def _resize(self, name: str, mbps: float) -> dict[str, Any]:
        """The sender slows down before its reservation shrinks, and speeds up after it has grown."""
        if not (tenant := self._admitted.get(name)):
            return {"id": name}
        resized = tenant.service.model_copy(update={"mbps": mbps})
        if tenant.probe:
            tenant.probe.set_rate(min(map(self._script.send_mbps, (tenant.service, resized))))
        outcome = _outcome(name, self._lab.api.resize(name, mbps))
        if outcome["accepted"]:
            tenant.service = resized
        if tenant.probe:
            tenant.probe.set_rate(self._script.send_mbps(tenant.service))
        return outcome

    def _remove(self, name: str) -> dict[str, Any]:
        if tenant := self._admitted.pop(name, None):
            if tenant.probe:
                tenant.probe.stop()
            self._lab.api.remove(name).expect(200, 204)
            tenant.state = "removed"
        return {"id": name}


def _outcome(name: str | None, reply: Reply) -> dict[str, Any]:
    if reply.status == 422:
        raise InputError(f"service {name!r}: {reply.body.get('detail', reply.body)}")
    body = reply.expect(200, 201, 409)
    shown = {key: body[key] for key in ("detail", "tunnels", "moved", "steps") if key in body}
    return {"id": name, "accepted": reply.status != 409, "reason": body.get("reason"), **shown}


def _describe(tenant: _Tenant) -> dict[str, Any]:
    service = tenant.service
    return {
        "id": service.id,
        "guarantee": service.guarantee,
        "mbps": service.mbps,
        "max_delay_ms": service.max_delay_ms,
        "accepted": tenant.state != "refused",
        "reason": tenant.reason,
        "state": tenant.state,
        "degraded": tenant.degraded,
        **(tenant.probe.result if tenant.probe else NOTHING).describe(),
    }
