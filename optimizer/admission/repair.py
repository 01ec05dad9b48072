"""What happens to admitted services when links or functions fail and come back."""

from collections.abc import Iterable
from dataclasses import replace

from optimizer.admission.condition import (
    NO_BACKUP,
    has_useless_loop,
    is_displaced,
    is_kept_from_home,
    needs_backup,
    stateful_servers,
)
from optimizer.admission.failover import Failover
from optimizer.admission.placing import Placer
from optimizer.admission.promised import Promised, reserves
from optimizer.chains.stateful import live_state
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Failure, PartlyProtected, Refusal, Service, Step
from optimizer.model.network import name_failures
from optimizer.paths import tree_towards, unsurvivable_failures
from optimizer.policy import NO_SEARCH

_NO_NEW_HOME = "NO_NEW_HOME"


class Repair:
    """The pieces of a repair. Each looks at the ledger as it is then, and returns steps without taking them.

    Their order is `acknowledge`, `homes`, `reroute`, `protect`, `straighten` and `settle`. A service that
    ends at one of the `lost` switches, or has no way round it, keeps its allocation: the switch may still be
    forwarding. A repair may borrow the homes of other services, as all go back together.
    """

    def __init__(self, ledger: Ledger, promised: Promised, placer: Placer, lost: frozenset[str]) -> None:
        self._ledger, self._promised, self._placer, self._lost = ledger, promised, placer, lost

    def acknowledge(self) -> Step:
        """The step that says what a failure has done: backups carry traffic, and the rest is cut off."""
        return Failover(self._ledger, self._is_pinned, bool(self._lost)).step()

    def homes(self, names: Iterable[str]) -> dict[str, Booking]:
        """The allocations that these services had, where no part of them has failed. They may not all fit."""
        ledger, homes = self._ledger, {}
        for booking in filter(is_displaced, self._reachable(names)):
            home = self._promised.at_home(booking)
            if (
                home.allocation.tunnels
                and ledger.is_usable(home.service, home.allocation)
                and not self._moves_state(booking.allocation, home.allocation)
            ):
                homes[home.service.id] = home
        return homes

    def is_over(self) -> bool:
        """Whether services are away although all that any of them had at home works."""
        away, ledger = self._promised.away, self._ledger
        return bool(away) and all(is_kept_from_home(ledger, ledger.bookings[name]) for name in away)

    def reroute(self, name: str, deadline: float) -> list[Step] | Refusal:
        """Give a route, without backups, to a service that lacks one.

        A path through a lost switch may still work, so its traffic is moved and not first cut off. It
        stays where that would move a stateful function.
        """
        booking = self._ledger.bookings.get(name)
        if booking is None or self._ends_at_lost(booking):
            return []
        state: dict[int, str] = {}
        if self._is_pinned(booking):
            booking = replace(booking, home=booking.home or booking.allocation)
            state = live_state(self._ledger, booking.allocation.tunnels[0])
            if not self._lost.isdisjoint(state.values()):
                return []
        elif booking.allocation.tunnels:
            return []
        steps = self._routed(booking, deadline)
        if isinstance(steps, Refusal) and steps.reason == _NO_NEW_HOME and self._promised.ledger:
            steps = self._routed(booking, deadline, self._promised.ledger)
        if state and not isinstance(steps, Refusal) and (routed := steps[-1][name]):
            return (
                steps
                if state.items() <= live_state(self._ledger, routed.allocation.tunnels[0]).items()
                else []
            )
        return steps

    def protect(self, name: str, deadline: float) -> list[Step] | Refusal:
        """Restore the full guarantee or, where the outage has left failures with no way round, the rest."""
        booking = self._ledger.bookings.get(name)
        if booking is None or not needs_backup(booking) or self._is_pinned(booking):
            return []
        network, full = self._ledger.network, self._placer.terms(booking.request)
        cuts = unsurvivable_failures(
            network, full, self._ledger.down, via=stateful_servers(network, booking.allocation)
        )
        most, degraded = _short_of(full, cuts), None
        if cuts:
            degraded = f"no backup can cover {name_failures(network, cuts)}"
        if (most, degraded) == (booking.service, booking.degraded):
            return []
        return self._place(booking, most, degraded, deadline)

    def straighten(self, names: Iterable[str]) -> dict[str, Booking]:
        """These services without the there-and-backs that their detours left. Each change stands alone."""
        straight = {}
        for booking in filter(has_useless_loop, self._reachable(names)):
            tunnels = tuple(tunnel.straightened() for tunnel in booking.allocation.tunnels)
            straight[booking.service.id] = replace(
                booking, allocation=replace(booking.allocation, tunnels=tunnels)
            )
        return straight

    def settle(self, names: Iterable[str]) -> Step:
        """Once all links are up, let services that are whole again stay where they now are.

        None may stay on what another needs to come back. A plan's services keep trying to go back, and a
        chain with a dead function at home waits for that.
        """
        staying = {
            booking.service.id: replace(booking, home=None)
            for booking in self._reachable(names)
            if booking.home
            and not (self._ledger.down or booking.degraded or booking.plan)
            and not self._ledger.passes_dead(booking.home)
        }
        if self._promised.allows(staying):
            return staying
        trial, step = self._promised.copy(), {}
        for name, booking in staying.items():
            if trial.allows({name: booking}):
                trial.record({name: booking})
                step[name] = booking
        return step

    def _routed(
        self, booking: Booking, deadline: float, at_home: Ledger | None = None
    ) -> list[Step] | Refusal:
        """Steps to a route. With `at_home`, it borrows nothing from other displaced services."""
        name, full = booking.service.id, self._placer.terms(booking.request)
        degraded = NO_BACKUP if full.guarantee == "survivable" else None
        steps = self._place(booking, full.without_backups(), degraded, deadline, at_home)
        if isinstance(steps, Refusal):
            return steps
        routed = steps[-1][name]
        if not (routed and routed.home and self._moves_state(routed.home, routed.allocation)):
            return steps
        rehomed = self._with_new_home(routed, deadline)
        return rehomed if isinstance(rehomed, Refusal) else [*steps[:-1], {**steps[-1], name: rehomed}]

    def _with_new_home(self, booking: Booking, deadline: float) -> Booking | Refusal:
        """A rerouted chain whose stateful functions have to move, with a home on their new servers.

        They will not move again. So the chain moves only if its whole promise can be kept from there.
        """
        assert booking.home is not None
        name, ledger = booking.service.id, self._ledger
        reached = tree_towards(ledger.network, booking.service.src, ledger.down)
        alive = list(live_state(ledger, booking.home.tunnels[0]).values())
        none_is_dead = alive == stateful_servers(ledger.network, booking.home)
        if deadline == NO_SEARCH and none_is_dead and reached.keys() >= set(alive):
            return Refusal("TIMEOUT", f"no search was made for a way to the stateful functions of {name}")
        all_up = (self._promised.ledger or ledger).copy()
        all_up.set_down(())
        all_up.dead = ledger.dead
        all_up.apply({name: booking})
        steps = self._placer.place(all_up, self._promised.at_home(booking), deadline)
        if not isinstance(steps, Refusal) and len(steps) == len(steps[0]) == 1:
            home = steps[0][name]
            if home and self._promised.allows({name: home}):
                return replace(booking, home=home.allocation)
        return Refusal(_NO_NEW_HOME, f"the servers in reach could not keep {name} after the outage")

    def _moves_state(self, old: Allocation, new: Allocation) -> bool:
        servers = stateful_servers(self._ledger.network, old)
        return bool(servers) and servers != stateful_servers(self._ledger.network, new)

    def _reachable(self, names: Iterable[str]) -> list[Booking]:
        booked = (self._ledger.bookings.get(name) for name in names)
        return [booking for booking in booked if booking and not self._is_pinned(booking)]

    def _ends_at_lost(self, booking: Booking) -> bool:
        return booking.service.src in self._lost or booking.service.dst in self._lost

    def _passes_lost(self, booking: Booking) -> bool:
        return any(not self._lost.isdisjoint(tunnel.path) for tunnel in booking.allocation.tunnels)

    def _is_pinned(self, booking: Booking) -> bool:
        if not self._lost or self._ends_at_lost(booking):
            return bool(self._lost)
        if not (reserves(booking.service) and self._passes_lost(booking)):
            return False
        return not any(self._lost.isdisjoint(link) for link in booking.allocation.links & self._ledger.down)

    def _place(
        self,
        booking: Booking,
        service: Service,
        degraded: str | None,
        deadline: float,
        at_home: Ledger | None = None,
    ) -> list[Step] | Refusal:
        """Flows that are moved to make room count as displaced too, and keep their homes."""
        wanted = replace(booking, service=service, degraded=degraded)
        steps = self._placer.place(self._ledger, wanted, deadline, at_home)
        if isinstance(steps, Refusal):
            return steps
        return [
            {name: new if name == service.id else self._displaced(new) for name, new in step.items()}
            for step in steps
        ]

    def _displaced(self, moved: Booking | None) -> Booking | None:
        if moved is None or moved.home:
            return moved
        return replace(moved, home=self._ledger.bookings[moved.service.id].allocation)


def _short_of(service: Service, cuts: list[Failure]) -> Service:
    """The service, with no promise about these failures."""
    if bridges := {link for failure in cuts if len(failure) == 1 for link in failure}:
        service = service.model_copy(update={"unprotected": tuple(sorted({*service.unprotected, *bridges}))})
    if wider := [failure for failure in cuts if service.must_outlive(failure)]:
        return PartlyProtected.of(service, exempt=wider)
    return service
