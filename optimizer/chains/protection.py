"""Detours that take a survivable chain around each failure, through the same servers and within its bound."""

from dataclasses import replace

import numpy as np

from optimizer.chains.room import Room, Walk
from optimizer.chains.routing import larac, through
from optimizer.model import Detour, Failure, Tunnel

_PER_HOP_W = 1.0
"""Among detours that wake the same, the shorter reserves less."""


def protect(room: Room, walk: Walk) -> Tunnel | int:
    """The walk as a tunnel with the detours that the service needs, or an arc that has no detour."""
    tunnel = room.as_tunnel(walk)
    if room.service.guarantee != "survivable":
        return tunnel
    layout, network, mbps = room.layout, room.layout.network, room.service.mbps
    arcs = [arc for segment in walk.segments for arc in segment]
    waking_w = room.waking_w()
    _wake(room, waking_w, arcs)
    behind_mbps, behind_ms = np.zeros(len(network.arcs)), 0.0
    seen: set[Failure] = set()
    detours = []
    for hop, (arc, link) in enumerate(zip(arcs, tunnel.links, strict=True)):
        # Packets turn off where they first meet a failure, so a link's second crossing needs no detour.
        failures = [f for f in network.failures_with[link] if f not in seen and room.service.must_outlive(f)]
        seen.update(failures)
        if failures:
            free_mbps = np.min([room.others.free_mbps_during(failure) for failure in failures], axis=0)
            ahead = [s for s, place in zip(walk.servers, tunnel.functions, strict=True) if place.hop > hop]
            stops = [int(layout.tail[arc]), *ahead, room.dst]
            search = through(room, stops, free_mbps * room.usable - behind_mbps, waking_w + _PER_HOP_W)
            way = larac(search, room.budget_ms - behind_ms)
            if way is None or behind_ms + way.delay_ms > room.budget_ms:
                return arc
            rest = room.as_tunnel(way, tunnel.path[hop])
            detours.append(Detour(hop, rest.path, rest.functions))
            _wake(room, waking_w, [arc for segment in way.segments for arc in segment])
        behind_mbps[arc] += mbps
        behind_ms += layout.delay_ms[arc]
    return replace(tunnel, detours=tuple(detours))


def _wake(room: Room, waking_w: np.ndarray, arcs: list[int]) -> None:
    layout = room.layout
    reached = np.isin(layout.head, [*layout.head[arcs], *layout.tail[arcs]])
    waking_w[reached] = np.minimum(waking_w[reached], 2 * layout.power.port_w * ~room.arc_awake[reached])
    waking_w[[arc ^ side for arc in arcs for side in (0, 1)]] = 0.0
