"""Moving chains so that servers, instances, switches and links can sleep.

Moving one chain seldom frees anything that is shared. So each trial picks a piece of equipment, moves every
chain off it, one chain to a step, and is kept only if the total power has fallen at its end.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from optimizer.chains.layout import Layout
from optimizer.chains.power import power_w
from optimizer.chains.room import Room
from optimizer.chains.stateful import live_state
from optimizer.ledger import Ledger, Site
from optimizer.model import Allocation, Booking, LinkKey, Refusal, Tunnel, link_key

Move = dict[str, Allocation]
Finder = Callable[[Room, float], Tunnel | Refusal]


@dataclass(frozen=True)
class _Trial:
    """Chains to place anew, away from these sites and links."""

    chains: tuple[str, ...]
    sites: frozenset[Site] = frozenset()
    links: frozenset[LinkKey] = frozenset()


def consolidate(
    layout: Layout, ledger: Ledger, find: Finder, deadline: float, keep_state: bool = True
) -> list[Move]:
    """Steps that lower the power, until no trial does or the deadline passes.

    Stateful functions stay on their servers, unless the chains are only planned and have no state to keep.
    """
    moves: list[Move] = []
    least_w, improved = power_w(ledger), True
    while improved:
        improved = False
        for trial in _trials(ledger):
            if time.monotonic() > deadline:
                return moves
            after = ledger.copy()
            steps = _carry_out(layout, after, trial, find, deadline, keep_state)
            if steps and (drawn_w := power_w(after)) < least_w - 1e-6:
                moves += steps
                ledger, least_w, improved = after, drawn_w, True
    return moves


def _carry_out(
    layout: Layout, ledger: Ledger, trial: _Trial, find: Finder, deadline: float, keep_state: bool
) -> list[Move]:
    """Move the trial's chains in this ledger. No steps are given if one of them has nowhere to go."""
    moves = []
    for name in trial.chains:
        booking = ledger.bookings[name]
        if not _is_movable(ledger, booking) or time.monotonic() > deadline:
            return []
        room = Room(layout, ledger, booking.service)
        if keep_state:
            room.pin(live_state(ledger, booking.allocation.tunnels[0]))
        room.close(ledger.arcs_of(trial.links))
        for node, function in trial.sites:
            positions = [at for at, passed in enumerate(booking.service.functions) if passed == function]
            room.barred[positions, layout.network.node_index[node]] = True
        tunnel = find(room, deadline)
        if isinstance(tunnel, Refusal):
            return []
        if (allocation := Allocation((tunnel,))) != booking.allocation:
            ledger.apply({name: Booking(booking.request, booking.service, allocation)})
            moves.append({name: allocation})
    return moves


def _is_movable(ledger: Ledger, booking: Booking) -> bool:
    """Chains that a failure has touched are the repair's to move, and a planner's are the planner's."""
    if ledger.held and ledger.held.is_fixed(booking):
        return False
    return len(booking.allocation.tunnels) == 1 and not (booking.degraded or booking.home or booking.plan)


def _trials(ledger: Ledger) -> Iterator[_Trial]:
    """Servers, then switches, links and instances, the least shared first; last, each chain on its own."""
    on_site: dict[Site, set[str]] = {}
    on_link: dict[LinkKey, set[str]] = {}
    chains = {name: booking for name, booking in ledger.bookings.items() if booking.service.kind == "chain"}
    for name, booking in chains.items():
        for site in ledger.usage[name].functions:
            on_site.setdefault(site, set()).add(name)
        for tunnel in booking.allocation.tunnels:
            for path in (tunnel.path, *(detour.path for detour in tunnel.detours)):
                for ends in pairwise(path):
                    on_link.setdefault(link_key(*ends), set()).add(name)

    def clearing(sites: list[Site], links: list[LinkKey]) -> _Trial:
        users = set().union(*map(on_site.__getitem__, sites), *map(on_link.__getitem__, links))
        largest_first = sorted(users, key=lambda name: (-chains[name].service.mbps, name))
        return _Trial(tuple(largest_first), frozenset(sites), frozenset(links))

    ends_of_chains = {
        end for booking in chains.values() for end in (booking.service.src, booking.service.dst)
    }
    servers = sorted({node for node, _ in on_site})
    switches = sorted({end for link in on_link for end in link} - ends_of_chains)
    for group in (
        [clearing([site for site in on_site if site[0] == node], []) for node in servers],
        [clearing([], [link for link in on_link if node in link]) for node in switches],
        [clearing([], [link]) for link in sorted(on_link)],
        [clearing([site], []) for site in sorted(on_site)],
        [_Trial((name,)) for name in chains],
    ):
        yield from sorted(group, key=lambda trial: len(trial.chains))
