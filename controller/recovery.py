"""A start from the store: reading it, and taking the switches from whatever they hold to what it says."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from controller.clock import in_slices
from controller.drains import Drains
from controller.errors import StoreError
from controller.installer import Installer, Swap
from controller.rules import is_ingress
from controller.store import Row
from controller.tasks import Loop
from controller.updater import Updater
from optimizer.model import Allocation, Booking, Network
from optimizer.verify import Verifier, Violation

HOST_FACT = "host "
MOST_HOPS = 12
"""The store does not say which paths were draining. They are taken to have no more full queues than this."""


def stored_topology(facts: Mapping[str, Any]) -> dict[str, Any] | None:
    """The topology as `Topology.recall` takes it, with the hosts that are stored one by one."""
    if (topology := facts.get("topology")) is None:
        return None
    hosts = [host for name, host in facts.items() if name.startswith(HOST_FACT)]
    return {**topology, "hosts": [*topology["hosts"], *hosts]}


def check_fit(network: Network, bookings: Iterable[Booking]) -> None:
    """Raise Violation or InputError unless stored bookings fit the network.

    A crash in the middle of a repair leaves backups that count on room which others have since taken. The
    repair takes those away when it starts again, so then only the working tunnels must fit. It does the same
    for backups that were found before parallel cables were.
    """
    bookings = list(bookings)
    try:
        _check_in_turn(network, bookings)
    except Violation:
        if not (network.midpoints or any(booking.degraded or booking.home for booking in bookings)):
            raise
        _check_in_turn(network, map(_without_backups, bookings))


def _check_in_turn(network: Network, bookings: Iterable[Booking]) -> None:
    verifier = Verifier(network)
    for booking in in_slices(bookings):
        booking.request.check_against(network)
        verifier.take({booking.service.id: booking})


def _without_backups(booking: Booking) -> Booking:
    if booking.service.guarantee != "survivable":
        return booking
    service = booking.service.without_backups()
    tunnels = tuple(replace(tunnel, detours=()) for tunnel in booking.allocation.tunnels)
    return replace(booking, service=service, allocation=Allocation(tunnels))


async def reinstall(
    loop: Loop, installer: Installer, updater: Updater, drains: Drains, rows: Mapping[str, Row]
) -> None:
    """Go to the stored state in one safe step. Where nothing was under way, no message is sent.

    An update may have been cut off anywhere, so rules that look stale may still carry packets. They stay
    until every ingress is as stored, and the paths have drained.
    """
    swap = Swap()
    await installer.compile(
        {name: booking for name, (booking, _) in rows.items()}, swap, needs_instances=False
    )
    renumbered = {}
    for name, rules in swap.new.items():
        if rules and installer.parts.numbers_of(rules) != rows[name][1]:
            renumbered[name] = rules
        await loop.pause()
    with suppress(StoreError):  # the saver tries again
        await installer.save(renumbered)
    services = [rules for rules in swap.new.values() if rules]
    if await installer.problems(await installer.lay(swap)):
        await installer.until_in_place(rule for rules in services for rule in rules.tunnels)
    if await installer.problems(await installer.switch_over(swap.new, swap.old)):
        await installer.until_in_place(rules.ingress for rules in services)
    had_strays = any(tables.actual for tables in updater.tables.values() if updater.knows(tables.dpid))
    updater.sweep(is_ingress)
    if had_strays:
        while updater.busy:
            await loop.sleep(0.01)
        lengths = (len(tunnel.path) for booking, _ in rows.values() for tunnel in booking.allocation.tunnels)
        await drains.until_all_empty(min(2 * max(lengths, default=0), MOST_HOPS))
    updater.sweep(lambda entry: True)
    installer.parts.numbers.free_unheld()
