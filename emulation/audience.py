"""Traffic for the dashboard: a probe in every service, whoever adds it, with its counts sent back."""

import time
from collections import deque
from contextlib import suppress
from typing import Any

from emulation.lab import Lab
from emulation.probes import Probe
from emulation.system import LabError
from optimizer.errors import InputError

TICK_S = 0.25
SHARE = 0.9
"""Of a service's rate that its probe sends."""
MAX_PROBES = 20
MAX_MBPS = 20.0
CONNECTIONS = 256


class _Watched:
    def __init__(self, probe: Probe, request: tuple[Any, ...]) -> None:
        self.probe, self.request = probe, request
        self._samples: deque[tuple[float, int]] = deque(maxlen=5)

    def sample(self) -> dict[str, Any]:
        counts, now = self.probe.result, time.monotonic()
        self._samples.append((now, counts.received))
        then, received = self._samples[0]
        mbps = (counts.received - received) * counts.frame_bytes * 8e-6 / (now - then) if now > then else 0.0
        return {"sent": counts.sent, "lost": counts.overdue, "delivered_mbps": round(mbps, 3)}


class Audience:
    """Only the first few services with a UDP port of their own get a probe: the machine must keep up."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._watched: dict[str, _Watched] = {}

    def tick(self) -> None:
        """Call it again and again. It waits, and carries on through a restart of the controller."""
        time.sleep(TICK_S)
        with suppress(LabError):
            listed = self._lab.api.get("/v1/services?brief=true")["services"]
            wanted = {service["id"]: service for service in [*filter(self._can_probe, listed)][:MAX_PROBES]}
            for name, watched in list(self._watched.items()):
                if name not in wanted or watched.request != _request(wanted[name]):
                    self._watched.pop(name).probe.stop()
            for name, service in wanted.items():
                mbps = min(SHARE * service["mbps"], MAX_MBPS)
                if name not in self._watched:
                    src, dst, match = request = _request(service)
                    connections = CONNECTIONS if service["split"] else 1
                    self._watched[name] = _Watched(
                        self._lab.probe(src, dst, mbps, match, connections=connections), request
                    )
                self._watched[name].probe.set_rate(mbps)
            probes = {name: watched.sample() for name, watched in self._watched.items()}
            self._lab.api.request("PUT", "/v1/lab/probes", {"probes": probes})

    def _can_probe(self, service: dict[str, Any]) -> bool:
        try:
            self._lab.host(service["src"])
            self._lab.host(service["dst"])
        except InputError:
            return False
        match = service.get("match", {})
        return service["mbps"] > 0 and match.get("protocol") == "udp" and "dst_port" in match


def _request(service: dict[str, Any]) -> tuple[Any, ...]:
    return service["src"], service["dst"], service["match"]
