"""Keeping a service protected while the links of a shared-risk group, or of a switch, go down one by one.

Switches report ports, not causes. After the first report, a service gives up the backups that it can no
longer count on, but keeps those for each failure that may be under way.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from optimizer.admission.condition import without_backups
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Failure, Network, PartlyProtected, Service, Tunnel


def failures_under_way(ledger: Ledger) -> list[Failure]:
    """The groups and switches that have lost some links and not all. Those with the most come first."""
    network, down = ledger.network, ledger.down
    failures = list(network.fail_together)
    if ledger.switch_protected:
        failures += [
            network.switch_failures[node] for link in sorted(down) for node in network.switches_around(link)
        ]
    begun = [failure for failure in dict.fromkeys(failures) if failure & down and not failure <= down]
    return sorted(begun, key=lambda failure: -len(failure & down))


def promised_for(network: Network, service: Service, failures: Sequence[Failure]) -> list[Failure]:
    """Those of these failures that the service must outlive."""
    return [failure for failure in failures if failure in service.failures_at(network, min(failure))]


def with_backups_for(
    ledger: Ledger, booking: Booking, walks: tuple[Tunnel, ...], failures: Sequence[Failure]
) -> Booking:
    """The booking on these walks, with only the backups that it had for these failures, where they work."""
    bare = without_backups(booking, walks)
    covered = promised_for(ledger.network, booking.service, failures) if walks else []
    while covered:
        kept = _kept(booking.allocation, bare.allocation, covered, ledger.down)
        if len(still := [f for f in covered if kept.during(f) is not None]) == len(covered):
            # A detour is taken whenever its link is down, so it needs its capacity under that failure too.
            links = (frozenset([t.links[detour.hop]]) for t in kept.tunnels for detour in t.detours)
            covered += [alone for alone in links if kept.during(alone) is not None]
            service = PartlyProtected.of(
                booking.service, promised_for(ledger.network, booking.service, covered)
            )
            return replace(bare, service=service, allocation=kept)
        covered = still
    return bare


def _kept(old: Allocation, new: Allocation, failures: Collection[Failure], down: Failure) -> Allocation:
    """The new allocation, with the old one's backups for these failures."""
    if old.recovery:
        backups = ((failure, old.during(failure)) for failure in failures if failure & new.links)
        return replace(new, recovery={f: ways for f, ways in backups if ways and avoid(ways, down)})
    tunnels = []
    for before, now in zip(old.tunnels, new.tunnels, strict=True):
        links = now.links
        hops = {next((hop for hop, link in enumerate(links) if link in f), None) for f in failures}
        detours = tuple(
            detour
            for detour in before.detours
            if detour.hop in hops
            and before.path[: detour.hop + 2] == now.path[: detour.hop + 2]
            and avoid([Tunnel(detour.path, now.mbps)], down)
        )
        tunnels.append(replace(now, detours=detours))
    return Allocation(tuple(tunnels))


def avoid(walks: Sequence[Tunnel], down: Failure) -> bool:
    """Whether none of the walks crosses a link that is down."""
    return all(down.isdisjoint(walk.links) for walk in walks)
