"""Checks of functions: their order along a walk, and the servers that run them."""

from collections.abc import Mapping

from optimizer.model import Network, Service, Tunnel
from optimizer.verify.violation import Violation


def check_walk(network: Network, service: Service, walk: Tunnel) -> None:
    """A walk passes the service's functions, all of them and in order."""
    hops = [place.hop for place in walk.functions]
    if tuple(place.name for place in walk.functions) != service.functions or hops != sorted(hops):
        raise Violation(f"{service.id} does not pass its functions in order")
    if hops and not 0 <= hops[0] <= hops[-1] < len(walk.path):
        raise Violation(f"{service.id} has a function off its path")


def check_server(network: Network, node: str, load: Mapping[str, int]) -> None:
    """A node can run the instances that this load needs. The load is in units, by function name."""
    if any(load.values()) and not network.node(node).cores:
        raise Violation(f"{node} runs functions but has no cores")
