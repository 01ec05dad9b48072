"""Which of a booked chain's stateful functions must stay on their servers, under every policy."""

from optimizer.ledger import Ledger
from optimizer.model import Network, Service, Tunnel
from optimizer.paths import tree_towards


def former_tunnel(ledger: Ledger, service: Service) -> Tunnel | None:
    """The tunnel that the chain has, or had until a failure. None if its ends or its functions are new."""
    booking = ledger.bookings.get(service.id)
    if booking is None:
        return None
    old = booking.service
    if (old.src, old.dst, old.functions) != (service.src, service.dst, service.functions):
        return None
    tunnels = booking.allocation.tunnels or (booking.home or booking.allocation).tunnels
    return tunnels[0].straightened() if tunnels else None


def stateful_places(network: Network, tunnel: Tunnel) -> dict[int, str]:
    """The server of each function that keeps state, by its position in the chain."""
    known = network.catalogue.functions
    return {
        position: tunnel.path[place.hop]
        for position, place in enumerate(tunnel.functions)
        if not place.cores and place.name in known and known[place.name].stateful
    }


def live_state(ledger: Ledger, tunnel: Tunnel) -> dict[int, str]:
    """The server of each stateful function that is not dead, by its position in the chain."""
    places = stateful_places(ledger.network, tunnel).items()
    return {at: node for at, node in places if (node, tunnel.functions[at].name) not in ledger.dead}


def fixed_state(ledger: Ledger, service: Service) -> dict[int, str]:
    """The stateful functions that may not move even if the chain then finds no walk, by position.

    Only failed links can drive a working one from its server. While one of the chain's functions is dead
    anywhere, that may be why no walk is found, so the links must then have cut the server off altogether.
    """
    tunnel = former_tunnel(ledger, service)
    if tunnel is None or not (alive := live_state(ledger, tunnel)):
        return {}
    allocation = ledger.bookings[service.id].allocation
    if not ledger.down or (allocation.tunnels and ledger.down.isdisjoint(allocation.links)):
        return alive
    if not ledger.dead_among(service.functions):
        return {}
    reached = tree_towards(ledger.network, service.src, ledger.down)
    return {position: node for position, node in alive.items() if node in reached}
