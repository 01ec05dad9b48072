"""Protecting a slice: from each hop, a detour through the hosts that are still to come."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from optimizer.ledger import EPSILON, Ledger
from optimizer.model import Allocation, Detour, Failure, Refusal, Service, Tunnel, link_name
from optimizer.paths import cheapest_path


def with_detours(
    ledger: Ledger, service: Service, tunnel: Tunnel, arc_ms: Sequence[float]
) -> Tunnel | Refusal:
    """The tunnel with the quickest detours that fit, if the service is survivable. The ledger lacks it."""
    failures: dict[int, list[Failure]] = {}
    for failure in ledger.failures_hitting(service, Allocation((tunnel,))):
        hop = next(hop for hop, link in enumerate(tunnel.links) if link in failure)
        failures.setdefault(hop, []).append(failure)
    detours = []
    for hop, met in sorted(failures.items()):
        room_mbps = np.min([ledger.free_mbps_during(failure) for failure in met], axis=0).tolist()
        if (detour := _detour(ledger, tunnel, hop, room_mbps, arc_ms)) is None:
            link = tunnel.links[hop]
            detail = f"no detour around {link_name(link)} reaches the slice's servers with room"
            return Refusal("NO_BACKUP", detail, (link,))
        detours.append(detour)
    return replace(tunnel, detours=tuple(detours))


def _detour(
    ledger: Ledger, tunnel: Tunnel, hop: int, room_mbps: list[float], arc_ms: Sequence[float]
) -> Detour | None:
    ahead = [place for place in tunnel.functions if place.hop > hop]
    path, hops, leg = [tunnel.path[hop]], [], tunnel.path[: hop + 1]
    for stop in (*(tunnel.path[place.hop] for place in ahead), tunnel.path[-1]):
        for arc in pairwise(leg):
            room_mbps[ledger.network.arc_index[arc]] -= tunnel.mbps
        costs = [
            ms if room + EPSILON >= tunnel.mbps else math.inf
            for ms, room in zip(arc_ms, room_mbps, strict=True)
        ]
        if not (leg := cheapest_path(ledger.network, path[-1], stop, costs) or ()):
            return None
        path += leg[1:]
        hops.append(len(path) - 1)
    return Detour(hop, tuple(path), tuple(replace(p, hop=new) for p, new in zip(ahead, hops, strict=False)))
