"""The check that the stages of an energy plan, which a controller carries out, say what its periods say."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from optimizer.model import Booking, LinkKey, Network, link_key
from optimizer.verify.steps import Verifier
from optimizer.verify.violation import Violation


def check_stage(
    network: Network,
    details: Mapping[str, Any],
    number: int,
    bookings: Sequence[Booking],
    asleep: Collection[LinkKey],
) -> None:
    """Raises Violation. Periods count from 0. Under Γ-robustness the nominal amounts are booked."""
    inputs, period = details["inputs"], details["periods"][number]

    def booked(amounts: Sequence[float], deviation: float) -> float:
        return amounts[number] * (1 + deviation if inputs["gamma"] is None else 1)

    def refuse(text: str) -> Violation:
        return Violation(f"the stage of period {number + 1} {text}")

    awake = {link_key(*entry["link"]) for entry in period["cards"]}
    if set(asleep) != {link.key for link in network.links} - awake:
        raise refuse("does not put the links to sleep that have no card awake")
    routes = {name: paths for name, paths in period["routes"].items() if len(paths["primary"]) > 1}
    if sorted(booking.service.id for booking in bookings) != sorted(routes):
        raise refuse("does not book the demands that cross a link")
    Verifier(network).check([{booking.service.id: booking for booking in bookings}])
    rates = {demand["id"]: booked(demand["mbps"], demand["deviation"]) for demand in inputs["demands"]}
    guarantee = "migratable" if inputs["protection"] == "none" else "survivable"
    cores: Counter[str] = Counter()
    for booking in bookings:
        service, allocation = booking.service, booking.allocation
        paths = {role: tuple(path) for role, path in routes[service.id].items()}
        backups = {tunnel.path for tunnels in allocation.recovery.values() for tunnel in tunnels}
        if (
            [(tunnel.path, tunnel.detours) for tunnel in allocation.tunnels] != [(paths["primary"], ())]
            or not backups <= {paths.get("backup")}
            or (service.guarantee, service.unprotected) != (guarantee, ())
            or not math.isclose(service.mbps, rates[service.id])
        ):
            raise refuse(f"does not book {service.id} as planned")
        for place in allocation.tunnels[0].functions:
            cores.update({paths["primary"][place.hop]: place.cores})
    reached = {paths["primary"][end] for paths in routes.values() for end in (0, -1)}
    for function in inputs["functions"]:
        if (server := details["placement"][function["id"]]) in reached:
            cores.subtract({server: booked(function["needs"]["cores"], function["deviation"])})
    for server, difference in cores.items():
        if abs(difference) > 1e-6:
            raise refuse(f"does not book the cores that the functions on {server} need")
