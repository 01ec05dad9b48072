"""What an outage has left of a booking, and so what it needs from a repair."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from optimizer.admission.promised import reserves
from optimizer.chains.stateful import stateful_places
from optimizer.ledger import Ledger, Site, sites_in
from optimizer.model import Allocation, Booking, Network, Tunnel
from optimizer.paths import plain_path

NO_ROUTE = "it has no route with enough capacity"
NO_BACKUP = "it has no backup for a further failure"
LOST_SWITCH = "a switch on its path is out of reach"
_STRONGEST_FIRST = ("survivable", "migratable", "basic", "best-effort")


def is_unsettled(booking: Booking) -> bool:
    """Whether a failure has left the service degraded, or away from the allocation that it had."""
    return bool(booking.degraded or booking.home)


def is_displaced(booking: Booking) -> bool:
    """Whether the service has an earlier allocation to go back to."""
    return bool(booking.home or booking.degraded == LOST_SWITCH)


def needs_route(booking: Booking) -> bool:
    """Whether the service has no path, or one through a switch that is out of reach."""
    return not booking.allocation.tunnels or booking.degraded == LOST_SWITCH


def needs_backup(booking: Booking) -> bool:
    """Whether the service has a path, but less than the guarantee that it asked for."""
    return bool(booking.degraded and booking.allocation.tunnels)


def has_useless_loop(booking: Booking) -> bool:
    """Whether a failure has left the service on a walk that goes somewhere and back for nothing."""
    tunnels = booking.allocation.tunnels if booking.home else ()
    return any(tunnel.straightened().path != tunnel.path for tunnel in tunnels)


def is_kept_from_home(ledger: Ledger, booking: Booking) -> bool:
    """Whether the service is away although all links and functions of its home work."""
    return bool(booking.home and ledger.is_usable(booking.request, booking.home))


def wants_room(ledger: Ledger, booking: Booking) -> bool:
    """Whether more free capacity might give the service a route, its backups or its home."""
    service = booking.service
    if not booking.allocation.tunnels and booking.degraded != LOST_SWITCH:
        return plain_path(ledger.network, service.src, service.dst, ledger.down) is not None
    return booking.degraded == NO_BACKUP or is_kept_from_home(ledger, booking)


def by_guarantee(bookings: Mapping[str, Booking], names: Iterable[str]) -> list[list[str]]:
    """The booked ones of these services in classes, the strongest guarantee first. Each keeps their order."""
    classes: dict[str, list[str]] = {guarantee: [] for guarantee in _STRONGEST_FIRST}
    for name in names:
        if name in bookings:
            classes[bookings[name].request.guarantee].append(name)
    return [members for members in classes.values() if members]


def stateful_servers(network: Network, allocation: Allocation) -> list[str]:
    """The nodes on which an allocation runs functions that keep state, in the order of its walk."""
    return [node for tunnel in allocation.tunnels[:1] for node in stateful_places(network, tunnel).values()]


def name_dead(sites: Iterable[Site]) -> str:
    """A clause that says which functions are dead on which nodes.

    >>> name_dead([("b", "FW"), ("b", "NAT"), ("c", "FW")])
    'FW is dead on b, c and NAT is dead on b'
    """
    nodes: dict[str, list[str]] = {}
    for node, function in sites:
        nodes.setdefault(function, []).append(node)
    return " and ".join(f"{function} is dead on {', '.join(where)}" for function, where in nodes.items())


def why_cut_off(ledger: Ledger, booking: Booking) -> str:
    """The reason to give for a service without a route. It names the dead functions that are in its way."""
    dead = ledger.dead_among(booking.service.functions)
    if not (booking.home and ledger.passes_dead(booking.home)):
        return f"{NO_ROUTE}, and {name_dead(dead)}" if dead and not booking.plan else NO_ROUTE
    if booking.plan:
        own = sorted(ledger.dead & sites_in(booking.home))
        return f"{name_dead(own)}, and a plan's functions stay on their servers"
    return f"{name_dead(dead)}, and it has no route through another server"


def without_backups(booking: Booking, tunnels: tuple[Tunnel, ...]) -> Booking:
    """The booking on these tunnels, or with no route if there are none. It remembers its home."""
    return replace(
        booking,
        service=booking.service.without_backups(),
        allocation=Allocation(tuple(replace(t, detours=()) if t.detours else t for t in tunnels)),
        degraded=NO_BACKUP if tunnels else NO_ROUTE,
        home=booking.home or (booking.allocation if reserves(booking.service) else None),
    )
