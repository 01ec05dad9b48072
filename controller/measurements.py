"""Measured rates of services and links, from the switches' byte counters."""

from collections.abc import Callable
from typing import Any

from controller.core import Core
from controller.errors import SwitchError
from controller.rules import Key
from optimizer.model import Arc

REPAIR_INTERVAL_S = 10.0
"""A repair needs the processor more than the dashboard needs fresh rates."""
Counters = Callable[[int], tuple[dict[Key, int], dict[int, int]]]


class Measurements:
    """A service's rate is what reaches its first switch, before the meter. Rates count whole frames."""

    def __init__(self, core: Core, counters: Counters) -> None:
        self._core, self._counters = core, counters
        self._last: dict[int, tuple[float, dict[Any, int]]] = {}
        self.probes: dict[str, dict[str, float]] = {}  # what a lab reports of its own traffic, by service
        self._mbps: dict[int, dict[Any, float]] = {}

    @property
    def interval_s(self) -> float:
        """Decoding counters takes the event loop's time, so more services are sampled less often."""
        return max(1.0, len(self._core.executor.confirmed) / 2000)

    def sample(self) -> None:
        for dpid in list(self._core.topology.switches):
            if self._core.executor.pace.under_way and self._is_recent(dpid):
                continue
            try:
                by_rule, by_port = self._counters(dpid)
            except SwitchError:
                self._mbps.pop(dpid, None)
                continue
            now = self._core.loop.now()
            counts: dict[Any, int] = {**by_rule}
            counts.update(by_port)
            then, before = self._last.get(dpid, (now, {}))
            self._last[dpid] = (now, counts)
            self._mbps[dpid] = {
                key: max(0, count - before[key]) * 8e-6 / (now - then)
                for key, count in counts.items()
                if key in before and now > then
            }

    def _is_recent(self, dpid: int) -> bool:
        return dpid in self._last and self._core.loop.now() < self._last[dpid][0] + REPAIR_INTERVAL_S

    def of_service(self, service_id: str) -> float | None:
        installer = self._core.installer
        if not (rules := installer.installed.get(service_id)):
            return None
        keys = filter(None, (rules.ingress[1].key, installer.fragments.key_of(rules)))
        counting = (installer.precedence.counting(rules.ingress[0], key) for key in keys)
        mbps, *of_fragments = (self._rate(rules.booking.service.src, key) for key in counting)
        later_fragments = sum(filter(None, of_fragments))
        return round(mbps + later_fragments, 4) if mbps is not None and later_fragments else mbps

    def of_arc(self, arc: Arc) -> float | None:
        return self._rate(arc[0], self._core.wiring.ports.get(arc))

    def _rate(self, node: str, key: Any) -> float | None:
        mbps = self._mbps.get(self._core.wiring.network.dpids.get(node, 0), {}).get(key)
        return None if mbps is None else round(mbps, 4)
