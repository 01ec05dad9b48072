"""The controller's state as JSON data, in the shapes of `schemas`."""

from collections.abc import Iterator
from typing import Any

from controller.api import cables
from controller.api.two_way import joined
from controller.cautions import Cautions
from controller.core import Core
from controller.health import trouble_of
from controller.measurements import Measurements
from controller.requests import Result
from controller.routers import Routers
from optimizer.admission.two_way import way_back_of
from optimizer.chains.power import power_w
from optimizer.model import Arc, Booking, Service, Tunnel


class Views:
    def __init__(self, core: Core, measurements: Measurements, routers: Routers) -> None:
        self._core, self._measurements, self._routers = core, measurements, routers
        self._cautions = Cautions(core)

    def whole(self, booking: Booking, brief: bool = False, back: Booking | None = None) -> dict[str, Any]:
        """A service as users see it. Unless given, its way back is the one that the switches carry."""
        view, request = self.brief if brief else self.service, booking.request
        if not request.bidirectional:
            return view(booking)
        back = back or way_back_of(self._core.executor.confirmed, request.id)
        return joined(view(booking), view(back) if back and back.request == request.ways[1] else None)

    def brief(self, booking: Booking) -> dict[str, Any]:
        service = booking.service
        trouble = trouble_of(self._core, booking)
        return {
            **_as_given(booking.request),
            "split": service.split,
            "granted": service.guarantee if booking.allocation.tunnels else "best-effort",
            "state": "degraded" if trouble else "active",
            "degraded": trouble,
            "warnings": [*self._cautions.about(booking), *self._routers.warnings(booking.request)],
            "plan": booking.plan,
            "measured_mbps": self._measurements.of_service(service.id),
            "probe": self._measurements.probes.get(service.id),
        }

    def service(self, booking: Booking) -> dict[str, Any]:
        allocation = booking.allocation
        backups = [
            {
                **cables.describe_cut(failure, self._core.books.ledger.network),
                "tunnels": [self._tunnel(walk) for walk in allocation.during(failure) or ()],
            }
            for failure in self._core.books.ledger.failures_hitting(booking.service, allocation)
        ]
        tunnels = [self._tunnel(tunnel) for tunnel in allocation.tunnels]
        return {**self.brief(booking), "tunnels": tunnels, "backups": backups}

    def what_if(self, outcomes: list[tuple[bool, Booking]]) -> Iterator[dict[str, Any]]:
        return (
            {
                "id": booking.service.id,
                "interrupted": not goes_on,
                "tunnels": [self._tunnel(tunnel) for tunnel in booking.allocation.tunnels],
                "degraded": booking.degraded,
            }
            for goes_on, booking in outcomes
        )

    def result(self, result: Result) -> dict[str, Any]:
        return {
            **(self.whole(result.booking, back=result.back) if result.booking else {}),
            "moved": list(result.moved),
            "steps": result.steps,
            "decision_ms": result.decision_ms,
            "install_ms": result.install_ms,
        }

    def network(self) -> dict[str, Any]:
        wiring, running = self._core.wiring, self._core.installer.instances.ports
        network = wiring.network
        nodes = [
            {
                **node.model_dump(include={"name", "lon", "lat", "cores"}),
                "dpid": network.dpids[node.name],
                "up": node.name not in wiring.lost,
                "hosts": [
                    {"mac": h.mac, "port": h.port, "ips": [*h.ips, *h.ipv6]}
                    for h in wiring.hosts_at(node.name)
                ],
                "functions": sorted(function for name, function in running if name == node.name),
            }
            for node in network.nodes
            if node.name not in network.midpoints
        ]
        links = cables.describe_links(wiring, self._direction)
        return {
            "name": network.name,
            "nodes": nodes,
            "links": links,
            "power_w": power_w(self._core.books.ledger),
        }

    def _tunnel(self, tunnel: Tunnel) -> dict[str, Any]:
        return cables.describe_tunnel(tunnel, self._core.books.ledger.network)

    def _direction(self, arc: Arc) -> dict[str, float | None]:
        ledger = self._core.books.ledger
        index = ledger.network.arc_index.get(arc)  # a cable that was found just now is not in it yet
        return {
            "reserved_mbps": 0.0 if index is None else round(float(ledger.working_mbps[index]), 6),
            "backup_mbps": 0.0 if index is None else round(float(ledger.backup_mbps[index]), 6),
            "measured_mbps": self._measurements.of_arc(arc),
        }


def _as_given(request: Service) -> dict[str, Any]:
    """A request as its user wrote it. Hosts' addresses have their nodes beside them."""
    unasked = {"protect"} if request.protect == "links" else set()
    unasked |= (
        {"src_host", "dst_host"} if request.bidirectional else {"src_host", "dst_host", "bidirectional"}
    )
    shown = request.model_dump(mode="json", exclude_none=True, exclude=unasked)
    if request.src_host or request.dst_host:
        shown["src"], shown["dst"] = request.given_ends
        shown["src_node"], shown["dst_node"] = request.src, request.dst
    return shown
