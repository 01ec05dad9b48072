"""The check of a mobility plan: coverage, routes, capacities and the objective, from the plan's own data."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import networkx as nx

from optimizer.model import Booking, Network
from optimizer.verify.steps import Verifier
from optimizer.verify.violation import Violation

Data = Mapping[str, Any]
_EARTH_KM, _FIBRE_KM_PER_MS, _SLACK = 6371.0088, 200.0, 1e-6


def check_mobility(network: Network, details: Data, objective: float) -> None:
    """Raises Violation."""
    inputs, slots = details["inputs"], details["slots"]
    positions: dict[int, dict[str, Sequence[float]]] = defaultdict(dict)
    for user in inputs["users"]:
        for number, point in enumerate(user["positions"], user["first_slot"]):
            positions[number][user["id"]] = point
    if len(slots) != max(positions) + 1:
        raise Violation(f"the plan has {len(slots)} slots, and the trips need {max(positions) + 1}")
    checker, totals = _Checker(network, inputs), defaultdict[str, float](float)
    for number, slot in enumerate(slots):
        try:
            for name, amount in checker.check(number, slot, positions[number]).items():
                totals[name] += amount
        except Violation as violation:
            raise Violation(f"slot {number + 1}: {violation}", violation.bottleneck) from None
    parts = ("vm_cost", "routing_cost", "migration_cost", "reconfiguration_ms")
    whole = sum(totals.get(name, 0) for name in parts) + totals["routing_ms"] * (
        inputs["objective"] == "delay"
    )
    claims = [(name, details["figures"][name], amount) for name, amount in totals.items()]
    for name, claimed, amount in [("objective", objective, whole), *claims]:
        if not math.isclose(claimed, amount, rel_tol=1e-9, abs_tol=_SLACK):
            raise Violation(f"the plan gives its {name} as {claimed:.10g}, but it is {amount:.10g}")


def check_stage(network: Network, details: Data, number: int, bookings: Sequence[Booking]) -> None:
    """The bookings must be the slot's routes, and a controller must be able to hold them."""
    rates = {service["name"]: service["mbps"] for service in details["inputs"]["services"]}
    wanted = {
        f"{route['user']}/{route['service']}": [(tuple(route["path"]), rates[route["service"]])]
        for route in details["slots"][number]["routes"]
        if len(route["path"]) > 1
    }
    booked = {b.service.id: [(t.path, t.mbps) for t in b.allocation.tunnels] for b in bookings}
    if booked != wanted or len(booked) != len(bookings):
        raise Violation(f"slot {number + 1}: the timeline's bookings are not the plan's routes")
    Verifier(network).check([{booking.service.id: booking for booking in bookings}], frozenset())


class _Checker:
    """Takes the slots in order."""

    def __init__(self, network: Network, inputs: Data) -> None:
        self._network, self._inputs = network, inputs
        self._stations = {station["name"]: station for station in inputs["stations"]}
        self._services = {service["name"]: service for service in inputs["services"]}
        self._datacenters = {datacenter["node"]: datacenter for datacenter in inputs["datacenters"]}
        self._vms: Counter[tuple[str, str]] | None = None
        self._homes: dict[tuple[str, str], str] = {}
        graph: Any = nx.Graph()
        graph.add_nodes_from(network.node_index)
        graph.add_weighted_edges_from((link.a, link.b, link.delay_ms) for link in network.links)
        self._apart_ms = {
            node: nx.single_source_dijkstra_path_length(graph, node) for node in self._datacenters
        }

    def check(self, number: int, slot: Data, positions: Mapping[str, Sequence[float]]) -> dict[str, float]:
        served = Counter((route["user"], route["service"]) for route in slot["routes"])
        asked = Counter((user, service) for user in positions for service in self._services)
        for user, service in (served - asked) + (asked - served):  # 4.5 and 5.3
            raise Violation(f"{service!r} of {user!r} has {served[user, service]} routes")
        loads: dict[Any, float] = defaultdict(float)
        leases: dict[Any, tuple[float, float]] = {}
        pools: dict[tuple[str, str], float] = defaultdict(float)
        routing_ms = 0.0
        for route in slot["routes"]:
            user, path, service = route["user"], route["path"], self._services[route["service"]]
            radio, node, delay_ms = self._access(number, route, positions[user])
            if path[0] != node or path[-1] not in self._datacenters or len(set(path)) < len(path):
                raise Violation(f"{user!r} has no simple path from {node} to a data centre")
            used = {f"the link from {user!r} to {route['access']!r}": (radio["mbps"], radio["cost"])}
            for arc in pairwise(path):
                if arc not in self._network.arc_index:
                    raise Violation(f"{user!r} uses {arc}, which is no link")
                link = self._network.link(*arc)
                delay_ms += link.delay_ms
                used[f"the link from {arc[0]!r} to {arc[1]!r} in the core"] = (
                    link.capacity_mbps,
                    self._inputs["link_cost"],
                )
            if service["max_delay_ms"] is not None and delay_ms > service["max_delay_ms"] + _SLACK:  # 4.10
                raise Violation(f"{service['name']!r} of {user!r} takes {delay_ms:.6g} ms, above its bound")
            for name in used:
                loads[name] += service["mbps"]
            leases |= used
            pools[path[-1], service["name"]] += service["mbps"]
            routing_ms += delay_ms
        for name, (mbps, _) in leases.items():
            _within(loads[name], mbps, f"Mbit/s on {name}")  # 4.9 and 5.8
        if self._inputs["objective"] == "delay":
            return {"routing_ms": routing_ms, **self._reconfigurations(slot["routes"], pools)}
        whole = self._inputs["pricing"] == "per-link"  # 4.3, or else 4.2
        routing_cost = sum(
            cost * (1 if whole else loads[name] / mbps) for name, (mbps, cost) in leases.items()
        )
        return {"routing_ms": routing_ms, "routing_cost": routing_cost, **self._machines(slot["vms"], pools)}

    def _access(self, number: int, route: Data, point: Sequence[float]) -> tuple[Data, str, float]:
        """The radio, the node that it leads to, and the delay so far."""
        name, user = route["access"], route["user"]
        if name == "satellite" and (radio := self._inputs["satellite"]):
            node, fibre_km = radio["gateway"], 0.0
            km = 0.0 if radio["range_km"] is None else _km(point, self._place(node))
        elif station := self._stations.get(name):
            if number in station["congested"]:
                raise Violation(f"{user!r} uses {name!r}, which is congested")
            if station["fails_at"] is not None and number >= station["fails_at"]:
                raise Violation(f"{user!r} uses {name!r}, which has failed")
            radio, node, site = (
                self._inputs["station_radio"],
                station["node"],
                (station["lon"], station["lat"]),
            )
            km, fibre_km = _km(point, site), _km(site, self._place(node))
        else:
            raise Violation(f"{user!r} uses {name!r}, which does not exist")
        if radio["range_km"] is not None and km > radio["range_km"] + _SLACK:
            raise Violation(f"{user!r} is {km:.0f} km from {name!r}, out of its range")
        return radio, node, radio["delay_ms"] + fibre_km / _FIBRE_KM_PER_MS

    def _place(self, name: str) -> Sequence[Any]:
        return self._network.node(name).lon, self._network.node(name).lat

    def _machines(self, listed: Iterable[Data], pools: Mapping[tuple[str, str], float]) -> dict[str, float]:
        vms: Counter[tuple[str, str]] = Counter()
        for entry in listed:
            if entry["node"] not in self._datacenters or entry["count"] != abs(int(entry["count"])):
                raise Violation(f"{entry['node']} cannot have {entry['count']} VMs")
            vms[entry["node"], entry["service"]] += entry["count"]
        for (node, name), mbps in pools.items():  # 4.6 and 4.8
            _within(
                mbps, vms[node, name] * self._services[name]["vm_mbps"], f"Mbit/s on the {name} VMs at {node}"
            )
        for node, datacenter in self._datacenters.items():  # 4.7
            cores = sum(vms[node, name] * service["vm_cores"] for name, service in self._services.items())
            _within(cores, datacenter["cores"], f"cores at {node}")
        before, self._vms = vms if self._vms is None else self._vms, vms
        figures = {
            "vm_cost": sum(count * self._services[name]["vm_cost"] for (_, name), count in vms.items())
        }
        figures |= {"migrations": 0, "migration_cost": 0}
        for (
            name,
            service,
        ) in self._services.items():  # 4.19: a migration pairs a VM that goes with one that comes
            moved = min(
                sum(n for key, n in side.items() if key[1] == name) for side in (vms - before, before - vms)
            )
            price = self._inputs["migration_weight"] * (self._inputs["link_cost"] + service["vm_cost"])
            figures["migrations"] += moved
            figures["migration_cost"] += moved * price
        return figures

    def _reconfigurations(
        self, routes: Iterable[Data], pools: Mapping[tuple[str, str], float]
    ) -> dict[str, float]:
        for node, datacenter in self._datacenters.items():  # 5.7
            _within(
                sum(pools.get((node, name), 0) for name in self._services),
                datacenter["mbps"],
                f"Mbit/s at {node}",
            )
        before, self._homes = self._homes, {(r["user"], r["service"]): r["path"][-1] for r in routes}
        moves = [(before[key], node) for key, node in self._homes.items() if before.get(key, node) != node]
        for old, new in moves:
            if new not in self._apart_ms[old]:
                raise Violation(f"a user moves from {old} to {new}, which no path joins")
        fixed_ms, factor = self._inputs["reconfiguration_ms"], self._inputs["reconfiguration_factor"]
        total_ms = sum(fixed_ms + factor * self._apart_ms[old][new] for old, new in moves)  # 5.2
        return {"reconfigurations": len(moves), "reconfiguration_ms": total_ms}


def _within(amount: float, limit: float | None, what: str) -> None:
    if limit is not None and amount > limit + _SLACK * max(1, limit / 100):
        raise Violation(f"{amount:.8g} {what}, where {limit:.8g} fit")


def _km(one: Sequence[float], other: Sequence[float]) -> float:
    """From the straight line between two points of the unit sphere."""
    angles = [(math.radians(lon), math.radians(lat)) for lon, lat in (one, other)]
    ends = [
        (math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)) for lon, lat in angles
    ]
    return 2 * _EARTH_KM * math.asin(min(1.0, math.dist(*ends) / 2))
