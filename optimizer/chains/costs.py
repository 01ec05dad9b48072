"""What policy `default` minimises: added power, tilted towards choices that leave room for later chains.

The tilts are in watts too. `steadyflow reproduce chains` shows what changing one does.
"""

import math

import numpy as np

from optimizer.chains.room import Room
from optimizer.ledger import EPSILON, Vector

_W_PER_MS = 0.5
_W_PER_HOP = 0.5
"""Among walks that wake the same, the quicker and shorter wins."""
_CENTRAL_DISCOUNT = 0.5
"""Later chains are likely to need a central switch anyway."""
SERVER_WEIGHT = 3.0
"""A chain with servers of its own starts a second island, which later chains must pay to join."""
_SCRAP_W = 40.0
_SCRAP_SHARE = 0.1
"""Spare capacity below this share of an instance is lost unless small chains use it up."""
_SPLINTER_W = 100.0
"""For cores that leave a server with room for one instance fewer of the largest function."""
_BUSY_SERVERS = 6
"""From here on, one more server adds little to the power, and cores start to matter."""


def arc_costs(room: Room) -> Vector:
    """For each arc. The chain's own ends wake whichever way it goes."""
    layout = room.layout
    room.switch_awake[[room.src, room.dst]] = True
    discount = _CENTRAL_DISCOUNT * layout.centrality("betweenness")[layout.head]
    return room.waking_w() * (1.0 - discount) + (_W_PER_MS * layout.delay_ms + _W_PER_HOP)


def loose_fit_w(room: Room, spare_mbps: Vector) -> Vector:
    """By function and node, the cost of using capacity that a larger chain could have had."""
    return _SCRAP_W * np.minimum(spare_mbps / (_SCRAP_SHARE * room.layout.instance_mbps), 1.0)


def run_costs(room: Room, covers: Vector) -> Vector:
    """By run and node, the cost of serving those functions there, or infinity where they do not fit."""
    layout, power, cores_each = room.layout, room.layout.power, room.layout.needs[0]
    times = covers @ np.eye(len(cores_each))[room.chain]  # by run and function
    load_mbps = room.load_mbps + (times * room.service.mbps - EPSILON)[:, :, None]
    needed = np.ceil(load_mbps / layout.instance_mbps)
    added = needed - room.instances
    cores = cores_each @ added
    spare_mbps = room.instances * layout.instance_mbps - room.load_mbps
    # An instance beside others of its kind pools with what they have to spare.
    cost = power.core_w * (
        cores - cores_each @ (np.minimum(added, 1.0) * (spare_mbps / layout.instance_mbps))
    )
    cost += times @ np.where(spare_mbps < room.service.mbps, _SCRAP_W, loose_fit_w(room, spare_mbps))
    cost += SERVER_WEIGHT * power.server_w * ~room.server_awake
    if largest := cores_each.max():
        odd_cores = room.spare[0] % largest
        cost += _SPLINTER_W * (odd_cores < cores % largest)
        if room.server_awake.sum() >= _BUSY_SERVERS:
            cost += 2 * SERVER_WEIGHT * power.server_w * ((odd_cores < cores) & _mixes(room, needed))
    takes = layout.needs @ np.maximum(needed - room.running, 0.0)  # by run, resource and node
    cost[(takes > room.spare).any(axis=1) | (covers @ room.barred > 0)] = math.inf
    return cost


def _mixes(room: Room, needed: Vector) -> np.ndarray:
    """By run and node, whether the server would be shared between one of the largest functions and another.

    Each pool strands part of a chain's rate. A function of which a server holds only two or so has the most
    pools, and half as many if it gets servers to itself.
    """
    cores_each = room.layout.needs[0]
    has_large = (cores_each == cores_each.max()) @ needed > 0
    return has_large & (np.count_nonzero(needed, axis=1) > 1)
