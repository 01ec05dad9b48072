"""The check of a plan of slices: every constraint and the objective, from the plan's own data.

Equation numbers are those of Borylo et al., "Latency and energy-aware provisioning of network slices in cloud
networks".
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any

from optimizer.model import Arc, Booking, LinkKey, Network
from optimizer.verify.steps import Verifier
from optimizer.verify.violation import Violation

Data = Mapping[str, Any]
_SLACK = 1e-6
"""In Mbit/s, cores or milliseconds. Comparisons are written so that NaN fails them."""


def check_slices(network: Network, details: Data, objective: float, bound: float | None = None) -> None:
    """Raises Violation."""
    inputs, slices = details["inputs"], details["slices"]
    if details["model"] not in ("m1", "m2") or (details["model"] == "m1" and len(inputs["services"]) != 1):
        raise Violation("the model is neither m1, with one service, nor m2")
    if len({item["id"] for item in slices}) != len(slices):
        raise Violation("two slices have the same id")
    load_mbps: defaultdict[Arc, float] = defaultdict(float)
    cores: defaultdict[str, float] = defaultdict(float)
    for item in slices:
        _check_slice(network, item, inputs["services"])
        for arc in pairwise(item["path"]):
            load_mbps[arc] += item["mbps"]
        for service in item["services"]:
            cores[service["node"]] += service["cores"]
    link_ms = {}
    for (tail, head), mbps in load_mbps.items():
        link = network.link(tail, head)
        if not mbps <= link.capacity_mbps + _SLACK:  # eq. 3
            raise Violation(f"{tail} -> {head} carries {mbps:g} of {link.capacity_mbps:g} Mbit/s")
        link_ms[tail, head] = _queue_ms(mbps / link.capacity_mbps) + (
            link.delay_ms if inputs["propagation"] else 0
        )
    servers = [node for node in cores if node not in inputs["datacenters"]]
    for node in servers:
        if not cores[node] <= network.node(node).cores + _SLACK:  # eq. 6
            raise Violation(f"{node} needs {cores[node]:g} cores and has {network.node(node).cores}")
    violation_ms = 0.0
    for item in slices:  # eqs. 15 and 16
        delay_ms = sum(link_ms[arc] for arc in pairwise(item["path"]))
        delay_ms += sum(map(_service_ms, inputs["services"], item["services"]))
        _check_figure(f"the delay of {item['id']}", delay_ms, item["delay_ms"])
        violation_ms += max(0.0, delay_ms - item["max_delay_ms"])
    watts = inputs["power"]  # eq. 18
    power_w = sum(watts["link_w"] + watts["link_w_per_mbps"] * mbps for mbps in load_mbps.values())
    power_w += watts["server_w"] * len(servers) + watts["core_w"] * sum(cores.values())
    _check_figure("the objective", power_w / inputs["watts_per_ms"] + violation_ms, objective)  # eq. 19
    figures = {
        "power_w": power_w,
        "violation_ms": violation_ms,
        "cores": sum(cores.values()),
        "edge_servers": len(servers),
        "link_directions": len(load_mbps),
        "mean_hops": sum(len(item["path"]) - 1 for item in slices) / len(slices),
        "link_mbps": sum(load_mbps.values()),
    }
    for name, value in figures.items():
        _check_figure(name, value, details["figures"][name])
    if bound is not None and not bound <= objective + _SLACK:
        raise Violation(f"the lower bound {bound:g} is above the objective {objective:g}")


def check_bookings(
    network: Network, slices: Sequence[Data], bookings: Sequence[Booking], asleep: Collection[LinkKey]
) -> None:
    """What a controller would be given says what the slices say, and passes the check of any other step."""
    if [booking.service.id for booking in bookings] != [item["id"] for item in slices]:
        raise Violation("the bookings are not those of the slices")
    Verifier(network).check([{booking.service.id: booking for booking in bookings}])
    for item, booking in zip(slices, bookings, strict=True):
        service = booking.service
        booked = [
            (list(tunnel.path), sorted((tunnel.path[place.hop], place.cores) for place in tunnel.functions))
            for tunnel in booking.allocation.tunnels
        ]
        planned = [(item["path"], sorted((entry["node"], entry["cores"]) for entry in item["services"]))]
        if booked != planned or (service.kind, service.mbps, service.guaranteed) != (
            "slice",
            item["mbps"],
            True,
        ):
            raise Violation(f"{item['id']} is not booked as planned")
    crossed = {frozenset(arc) for item in slices for arc in pairwise(item["path"])}
    if set(asleep) != {link.key for link in network.links if frozenset(link.key) not in crossed}:
        raise Violation("the links that sleep are not those that no slice crosses")


def _check_slice(network: Network, item: Data, kinds: Sequence[Data]) -> None:
    name, path = item["id"], item["path"]
    if not item["mbps"] > 0:
        raise Violation(f"{name} has a rate of {item['mbps']}")
    if len(path) < 2 or (path[0], path[-1]) != (item["src"], item["dst"]):  # eq. 1
        raise Violation(f"{name} does not run from {item['src']} to {item['dst']}")
    if len(set(path)) != len(path):  # eq. 5
        raise Violation(f"{name} passes a node twice")
    for arc in pairwise(path):
        if arc not in network.arc_index:
            raise Violation(f"{name} uses {arc}, which is no link")
    if len(item["services"]) != len(kinds):  # eq. 9
        raise Violation(f"{name} has {len(item['services'])} services, not {len(kinds)}")
    for kind, service in zip(kinds, item["services"], strict=True):
        if service["node"] not in path:  # eq. 7
            raise Violation(f"{name} has a service on {service['node']}, which is off its path")
        if not kind["min_cores"] - _SLACK <= service["cores"] <= kind["max_cores"] + _SLACK:  # eq. 8
            raise Violation(f"{name} gives a service {service['cores']:g} cores, which is out of its range")


def _queue_ms(utilisation: float) -> float:
    """Eq. 13, by the corners of its curve."""
    corners = ((0.0, 0.0), (1 / 3, 1 / 3), (2 / 3, 4 / 3), (0.9, 11 / 3), (1.0, 32 / 3))
    for (left, low), (right, high) in pairwise(corners):
        if utilisation <= right:
            return low + (high - low) * (utilisation - left) / (right - left)
    return corners[-1][1]


def _service_ms(kind: Data, service: Data) -> float:
    """Eq. 14."""
    span = kind["max_cores"] - kind["min_cores"]
    share = (service["cores"] - kind["min_cores"]) / span if span else 0.0
    return share * kind["min_ms"] + (1 - share) * kind["max_ms"]


def _check_figure(name: str, computed: float, claimed: float) -> None:
    if not math.isclose(computed, claimed, rel_tol=1e-7, abs_tol=1e-4):
        raise Violation(f"{name} is {computed:.8g}, not {claimed:.8g}")
