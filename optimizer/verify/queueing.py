"""The longest that packets can take through the links' express queues, whatever their senders do.

This is total flow analysis with line shaping (Le Boudec and Thiran, "Network Calculus"). A meter lets in at
most its burst plus its rate times the time. Each queue that holds packets up makes their burst larger for the
next. What comes from another link comes no faster than that link carries. The express queue is first in,
first out, and waits for no other but for the frame being sent.

A size in kbit divided by a rate in Mbit/s is a time in milliseconds.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from optimizer.model import Network, Tunnel

FRAME_KBIT = 1518 * 8 / 1000
MOST_ROUNDS = 200
"""Where queues feed each other in a circle, their bounds may grow for ever. They then count as infinite."""
_SETTLED_MS = 1e-6
_UNSHAPED = -1
"""Stands in for the arc before, where packets come from a host or a function at any speed."""


class Stream(NamedTuple):
    """The packets that pass one meter. Each of them takes one of the `walks`."""

    service_id: str
    mbps: float
    burst_kbit: float
    walks: Sequence[Tunnel]


class _Hop(NamedTuple):
    """`visit` tells apart the times that one walk enters the same arc from the same side."""

    arc: int
    feeder: int
    visit: int


class _Course(NamedTuple):
    """A walk's hops, each with the time spent in functions before it; and all its delay but for queues."""

    hops: list[tuple[_Hop, float]]
    fixed_ms: float


def longest_delays_ms(network: Network, streams: Sequence[Stream]) -> dict[str, float]:
    """Each service's worst one-way delay: links, functions and queues. No link may be overbooked."""
    capacity = [link.capacity_mbps for link in network.links for _ in range(2)]
    courses = [[_course(network, walk) for walk in stream.walks] for stream in streams]
    queue_ms: dict[int, float] = {}
    for number in range(2 * MOST_ROUNDS):
        before, queue_ms = queue_ms, _next_round(capacity, streams, courses, queue_ms)
        growing = [arc for arc, ms in queue_ms.items() if ms > before.get(arc, 0.0) + _SETTLED_MS]
        if not growing:
            break
        if number >= MOST_ROUNDS:
            queue_ms.update(dict.fromkeys(growing, math.inf))
    delays: dict[str, float] = {}
    for stream, ways in zip(streams, courses, strict=True):
        longest = max(way.fixed_ms + sum(queue_ms[hop.arc] for hop, _ in way.hops) for way in ways)
        delays[stream.service_id] = max(longest, delays.get(stream.service_id, 0.0))
    return delays


def _course(network: Network, walk: Tunnel) -> _Course:
    inside_ms: defaultdict[int, float] = defaultdict(float)
    for place in walk.functions:
        function = None if place.cores else network.catalogue.functions.get(place.name)
        inside_ms[place.hop] += function.delay_ms + walk.mbps / function.mbps if function else 0.0
    hops, feeder, fixed_ms = [], _UNSHAPED, sum(inside_ms.values())
    visits: Counter[tuple[int, int]] = Counter()
    for number, ends in enumerate(pairwise(walk.path)):
        arc, feeder = network.arc_index[ends], _UNSHAPED if number in inside_ms else feeder
        visits[arc, feeder] += 1
        hops.append((_Hop(arc, feeder, visits[arc, feeder]), inside_ms.get(number, 0.0)))
        fixed_ms += network.links[arc // 2].delay_ms
        feeder = arc
    return _Course(hops, fixed_ms)


def _next_round(
    capacity: Sequence[float],
    streams: Sequence[Stream],
    courses: Sequence[Sequence[_Course]],
    queue_ms: Mapping[int, float],
) -> dict[int, float]:
    """Each queue's longest wait, if those before it hold packets up for as long as `queue_ms` says."""
    feeds: defaultdict[int, dict[int, tuple[float, float]]] = defaultdict(dict)
    for stream, ways in zip(streams, courses, strict=True):
        held_up_ms: dict[_Hop, float] = {}
        for way in ways:
            so_far_ms = 0.0
            for hop, inside_ms in way.hops:
                so_far_ms += inside_ms
                held_up_ms[hop] = max(so_far_ms, held_up_ms.get(hop, 0.0))
                so_far_ms += queue_ms.get(hop.arc, 0.0)
        for (arc, feeder, _), ms in held_up_ms.items():
            kbit, mbps = feeds[arc].get(feeder, (0.0, 0.0))
            feeds[arc][feeder] = (kbit + stream.burst_kbit + stream.mbps * ms, mbps + stream.mbps)
    return {
        arc: max(_longest_wait_ms(capacity, arc, feed), queue_ms.get(arc, 0.0)) for arc, feed in feeds.items()
    }


def _longest_wait_ms(capacity: Sequence[float], arc: int, feeds: Mapping[int, tuple[float, float]]) -> float:
    """Follow the backlog for as long as it grows. `feeds` has a burst and a rate for each feeder."""
    backlog_kbit, growth_mbps, slowdowns = 0.0, -capacity[arc], []
    for feeder, (kbit, mbps) in feeds.items():
        if feeder == _UNSHAPED:
            backlog_kbit, growth_mbps = backlog_kbit + kbit, growth_mbps + mbps
        else:  # at the feeder's full speed until its burst is through, and then at its rate
            backlog_kbit, growth_mbps = backlog_kbit + FRAME_KBIT, growth_mbps + capacity[feeder]
            if (spare_mbps := capacity[feeder] - mbps) > 0:
                slowdowns.append(((kbit - FRAME_KBIT) / spare_mbps, spare_mbps))
    now_ms = 0.0
    for at_ms, less_mbps in (*sorted(slowdowns), (math.inf, 0.0)):
        if growth_mbps <= 1e-9 or math.isinf(backlog_kbit):
            break
        backlog_kbit += growth_mbps * (at_ms - now_ms)
        now_ms, growth_mbps = at_ms, growth_mbps - less_mbps
    all_bursts_kbit = sum(kbit for kbit, _ in feeds.values())
    return (min(backlog_kbit, all_bursts_kbit) + FRAME_KBIT) / capacity[arc]
