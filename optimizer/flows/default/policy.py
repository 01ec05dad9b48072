"""The order in which `default` tries its methods."""

import numpy as np

from optimizer.ledger import EPSILON, Ledger, Vector
from optimizer.model import Allocation, Booking, Detour, Refusal, Service, Tunnel
from optimizer.paths import cheapest_path
from optimizer.policy import Moves, Policy


class DefaultPolicy(Policy):
    def admit(self, ledger: Ledger, service: Service, deadline: float) -> Moves | Refusal:
        rest = ledger.without(service.id)
        if allocation := _place(rest, service):
            return [{service.id: allocation}]
        for booking in rest.movable():
            trial = rest.without(booking.service.id).copy()
            if allocation := _place(trial, service):
                trial.apply({service.id: Booking(service, service, allocation)})
                if service.id not in ledger.bookings and (moved := _place(trial, booking.service)):
                    return [{booking.service.id: moved}, {service.id: allocation}]
        return Refusal("NO_CAPACITY", f"no path has {service.mbps:g} Mbit/s free")


def _path(ledger: Ledger, src: str, service: Service, room: Vector) -> tuple[str, ...] | None:
    cost = np.where(room >= service.mbps - EPSILON, ledger.migration_cost, np.inf)
    return cheapest_path(ledger.network, src, service.dst, cost.tolist())


def _place(ledger: Ledger, service: Service) -> Allocation | None:
    path = _path(ledger, service.src, service, ledger.free_mbps())
    if path is None:
        return None
    detours = []
    links = Tunnel(path, service.mbps).links
    for hop, link in enumerate(links):
        failures = [
            failure
            for failure in ledger.network.failures_with[link]
            if service.must_outlive(failure) and failure.isdisjoint(links[:hop])
        ]
        if failures:
            room = np.minimum.reduce([ledger.free_mbps_during(failure) for failure in failures])
            room[list(ledger.load_of([Tunnel(path[: hop + 1], 1)]))] = 0.0
            if (detour := _path(ledger, path[hop], service, room)) is None:
                return None
            detours.append(Detour(hop, detour))
    return Allocation((Tunnel(path, service.mbps, detours=tuple(detours)),))
