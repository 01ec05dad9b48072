"""The check of flows' delay bounds, with queueing: now, during a step, and under each failure."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, pairwise, zip_longest

from optimizer.model import Allocation, Booking, Failure, Network, Service, Tunnel
from optimizer.verify.bookings import walk_along
from optimizer.verify.queueing import Stream, longest_delays_ms
from optimizer.verify.violation import TooLate

_SLACK_MS = 1e-4
Bookings = Mapping[str, Booking]


def check_delays(network: Network, before: Bookings, after: Bookings) -> None:
    """Raise TooLate if a step lets a flow take longer than its bound, and longer than it could before.

    Both mappings have all bookings that use the express queue. A chain's burst counts against flows, but its
    own bound is checked without queueing, as its policy's paper has it.
    """
    bounds = {name: b.service.max_delay_ms for name, b in after.items() if b.service.kind == "flow"}
    changed = [name for name, new in after.items() if bounds and _asks_more(before.get(name), new)]
    if not changed:
        return
    leaving = {name: old for name, old in before.items() if old is not after.get(name)}

    def late(delays: Mapping[str, float]) -> list[str]:
        return [name for name, bound in bounds.items() if delays.get(name, 0.0) > (bound or 0.0) + _SLACK_MS]

    if not late(rough_delays_ms(network, after, leaving)):
        return
    for failure in _states(network, after.values()):
        delays = _delays_during(network, failure, after, {} if failure else leaving)
        names = late(delays)
        earlier = _delays_during(network, failure, before, {}) if names else {}
        for name in sorted(names, key=lambda name: name not in changed):
            if name in changed or delays[name] > earlier.get(name, 0.0) + _SLACK_MS:
                raise TooLate(_complaint(after[name].service, delays[name], failure))


def rough_delays_ms(
    network: Network, bookings: Bookings, leaving: Bookings | None = None
) -> dict[str, float]:
    """Bounds that hold in every state, found in one go: all backups count as carrying traffic together."""
    streams: list[Stream] = []
    for name in {**(leaving or {}), **bookings}:
        versions = list(filter(None, (bookings.get(name), (leaving or {}).get(name))))
        streams += _streams(versions, with_detours=True)
        for version in versions:
            for tunnel in chain(*version.allocation.recovery.values()):
                streams.append(_stream(version.service, tunnel))
    return longest_delays_ms(network, streams)


def _delays_during(
    network: Network, failure: Failure, bookings: Bookings, leaving: Bookings
) -> dict[str, float]:
    """`leaving` are the bookings that a step replaces. Their packets are still on their way."""
    streams: list[Stream] = []
    for name in {**leaving, **bookings}:
        versions = list(filter(None, (bookings.get(name), leaving.get(name))))
        if not failure:
            streams += _streams(versions, with_detours=False)
        else:
            (booking,) = versions
            streams += [_stream(booking.service, walk) for walk in _walks_during(booking.allocation, failure)]
    return longest_delays_ms(network, streams)


def _walks_during(allocation: Allocation, failure: Failure) -> Iterator[Tunnel]:
    """A tunnel that is cut and has no detour goes on filling the queues before the cut."""
    for tunnel in allocation.recovery.get(failure, allocation.tunnels):
        dead = (hop for hop, arc in enumerate(pairwise(tunnel.path)) if (min(arc), max(arc)) in failure)
        if (hop := next(dead, None)) is None:
            yield tunnel
        elif detour := next((detour for detour in tunnel.detours if detour.hop == hop), None):
            yield walk_along(tunnel, detour)
        else:
            yield replace(tunnel, path=tunnel.path[: hop + 1])


def _states(network: Network, bookings: Iterable[Booking]) -> list[Failure]:
    """No failure, and each failure that puts any of these on its backups."""
    failures: dict[Failure, None] = {frozenset(): None}
    for booking in bookings:
        for link in sorted(booking.allocation.links) if booking.service.guarantee == "survivable" else ():
            failures.update(dict.fromkeys(booking.service.failures_at(network, link)))
    return list(failures)


def _streams(versions: list[Booking], with_detours: bool) -> Iterator[Stream]:
    """A tunnel's new meter takes over what the old one has spent, so the two count as the larger."""
    tunnels = ([(version.service, tunnel) for tunnel in version.allocation.tunnels] for version in versions)
    for successive in zip_longest(*tunnels):
        alike = [_stream(*pair) for pair in successive if pair]
        walks = [stream.walks[0] for stream in alike]
        walks += [way for walk in walks for way in _on_detours(walk)] if with_detours else []
        mbps, burst_kbit = max(s.mbps for s in alike), max(s.burst_kbit for s in alike)
        yield Stream(alike[0].service_id, mbps, burst_kbit, walks)


def _stream(service: Service, walk: Tunnel) -> Stream:
    return Stream(service.id, walk.mbps, service.burst_kbit(walk.mbps), [walk])


def _on_detours(tunnel: Tunnel) -> list[Tunnel]:
    return [walk_along(tunnel, detour) for detour in tunnel.detours]


def _paths(allocation: Allocation | None) -> set[tuple[str, ...]]:
    tunnels = [*allocation.tunnels, *chain(*allocation.recovery.values())] if allocation else []
    return {walk.path for tunnel in tunnels for walk in (tunnel, *_on_detours(tunnel))}


def _asks_more(old: Booking | None, new: Booking) -> bool:
    """False for a lower rate on the same walks, and for what a failure has done: neither can be refused."""
    if old is new or not new.allocation.tunnels:
        return False
    if old is None or new.service.mbps > old.service.mbps:
        return True
    if new.service.max_delay_ms != old.service.max_delay_ms or new.service.match != old.service.match:
        return True
    if new.degraded and old.allocation.tunnels:
        return not _paths(new.allocation) <= _paths(old.allocation) | _paths(old.home)
    before, after = old.allocation.tunnels, new.allocation.tunnels
    return (
        [(t.path, t.detours) for t in before] != [(t.path, t.detours) for t in after]
        or any(now.mbps > then.mbps for then, now in zip(before, after, strict=True))
        or not _paths(new.allocation) <= _paths(old.allocation)
    )


def _complaint(service: Service, delay_ms: float, failure: Failure) -> str:
    how_long = "without end" if math.isinf(delay_ms) else f"{delay_ms:.4g} ms"
    links = " and ".join(" - ".join(link) for link in sorted(failure))
    return (
        f"{service.id} could take {how_long}{f' with {links} down' if links else ''}, queueing included, "
        f"but its bound is {service.max_delay_ms:g} ms"
    )
