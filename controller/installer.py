"""One step at a time: its function instances, its rows in the store, its tunnels and its switch-over."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial

from controller.buckets import Buckets
from controller.compiler.parts import Parts, ServiceRules
from controller.compiler.tunnels import TunnelCompiler
from controller.errors import InstanceError
from controller.forwarding import Forwarding
from controller.fragments import Fragments
from controller.instances import Instances, sites_kept_by, sites_of
from controller.precedence import Precedence
from controller.rules import Rule
from controller.saver import Saver
from controller.settings import Settings
from controller.tasks import Future, Loop, Turns
from controller.updater import ASK_AGAIN_S, Updater
from controller.wiring import Wiring
from optimizer.ledger import Site
from optimizer.model import Booking, Step

Versions = dict[str, ServiceRules | None]
"""Rules by service id. None stands for a service that is not there."""


@dataclass
class Swap:
    """A step's rules. `new` fills as it is compiled, `laid` as tunnels are wanted, `old` as it switches."""

    new: Versions = field(default_factory=dict)
    laid: set[str] = field(default_factory=set)
    old: Versions = field(default_factory=dict)


class Installer:
    """The parts of an update, which `Executor` puts in order.

    `installed` has the rules into which each service's ingress sends its packets, or is about to.
    """

    def __init__(
        self,
        loop: Loop,
        settings: Settings,
        wiring: Callable[[], Wiring],
        updater: Updater,
        forwarding: Forwarding,
        saver: Saver,
        instances: Instances,
    ) -> None:
        self.installed: dict[str, ServiceRules] = {}
        self.parts, self.instances = Parts(), instances
        self._loop, self._settings, self._wiring = loop, settings, wiring
        self._updater, self._forwarding, self._saver = updater, forwarding, saver
        self.precedence = Precedence(updater)
        self.fragments = Fragments(updater, self.precedence)
        self.buckets = Buckets(loop, updater, self.installed, settings.burst_ms)
        self._sites: Counter[Site] = Counter()
        self._runner_turns = Turns()

    async def compile(self, step: Step, swap: Swap, needs_instances: bool) -> None:
        """Start the step's functions, and give it labels and ids. `discard` undoes this, done or not."""
        sites: list[Site] = []
        for booking in step.values():
            if booking and booking.service.functions:
                sites += sites_of([booking])
                await self._loop.pause()
        self._sites.update(sites)  # so that none is stopped before the rules below hold it
        try:
            if not all(map(self.instances.runs, sites)):
                with nullcontext() if needs_instances else suppress(InstanceError):
                    await self._ask_runner(partial(self.instances.start, set(sites)))
            for name, booking in step.items():
                swap.new[name] = self._compile(booking) if booking else None
                await self._loop.pause()
        finally:
            self._let_go(sites)

    def save(self, versions: Mapping[str, ServiceRules | None]) -> Future[None]:
        rows = {
            name: (rules.booking, self.parts.numbers_of(rules)) if rules else None
            for name, rules in versions.items()
        }
        return self._saver.save(rows)

    async def lay(self, swap: Swap) -> list[Future[dict[int, str]]]:
        """Want the new tunnels, which no packet enters yet. Returns their confirmations."""
        confirmations: list[Future[dict[int, str]]] = []
        for name, rules in swap.new.items():
            if rules:
                for part in rules.own.lay():
                    part.rules = self._updater.hold(part.rules)
                shared = self._forwarding.pairs.hold(rules.booking.service)
                shared += self.precedence.hold(rules.ingress)
                swap.laid.add(name)
                confirmations.append(self._updater.confirmed([*rules.tunnels, *shared]))
                await self._loop.pause()
        return confirmations

    async def switch_over(self, new: Versions, old: Versions) -> list[Future[dict[int, str]]]:
        """Send each service's packets into its `new` rules, and note in `old` those that they leave."""
        confirmations: list[Future[dict[int, str]]] = []
        for name, rules in new.items():  # first, as one service may take over the rule of another
            if rules:
                (rules.ingress,) = self._updater.hold([rules.ingress])
            old[name] = self.installed.get(name)
            await self._loop.pause()
        for name, rules in new.items():
            if rules:
                self.installed[name] = rules
            else:
                self.installed.pop(name, None)
            self._updater.release(_ingresses([old[name]]))
            changed = _ingresses([old[name], rules])
            changed += [*self.precedence.follow(changed), *self.fragments.follow(old[name], rules)]
            confirmations.append(self._updater.confirmed(changed))
            await self._loop.pause()
        return confirmations

    async def problems(self, confirmations: Iterable[Future[dict[int, str]]]) -> dict[int, str]:
        """What has gone wrong on switches. One that is lost or gone does not count: it is mended later."""
        problems: dict[int, str] = {}
        for confirmation in confirmations:
            problems = await confirmation | problems
        nodes, lost = self._wiring().nodes, self._wiring().lost
        return {
            dpid: why for dpid, why in sorted(problems.items()) if dpid in nodes and nodes[dpid] not in lost
        }

    async def until_in_place(self, rules: Iterable[Rule]) -> None:
        """Wait until each of these rules is as wanted, or its switch counts as lost."""
        for rule in rules:
            while await self.problems([self._updater.confirmed([rule])]):
                await self._loop.sleep(ASK_AGAIN_S)
            await self._loop.pause()

    def ingress_confirmed(self, rules: ServiceRules) -> Future[dict[int, str]]:
        """Done once the first switch is known to have, in place of this ingress, whatever is now wanted."""
        return self._updater.confirmed([rules.ingress])

    async def discard(self, swap: Swap) -> None:
        """Give up a step that no packet has entered."""
        for name, rules in swap.new.items():
            if rules and name not in swap.laid:
                self._forget(rules)
        await self.remove([rules for name, rules in swap.new.items() if rules and name in swap.laid])

    async def remove(self, retired: Sequence[ServiceRules]) -> None:
        """Remove tunnels that have drained, unless others share them, and stop functions that fall idle."""
        confirmations = []
        for rules in retired:
            await self.buckets.close(rules)
            unwanted = [rule for part in rules.own.lift() for rule in part.rules]
            self._updater.release(unwanted)
            shared = self._forwarding.pairs.release(rules.booking.service)
            shared += self.precedence.release(rules.ingress)
            confirmations.append(self._updater.confirmed([*unwanted, *shared]))
            self._forget(rules)
            await self._loop.pause()
        for confirmation in confirmations:
            await confirmation
        await self.stop_idle_instances()

    async def stop_idle_instances(self) -> None:
        if any(site not in self._sites for site in self.instances.ports):
            await self._ask_runner(partial(self.instances.stop_all_but, self._sites))

    async def check_instances(self, sites: Iterable[Site] | None = None) -> set[Site]:
        """Restart the instances that have died. Returns those whose ports have changed."""
        before = dict(self.instances.ports)
        await self._ask_runner(lambda: self.instances.check(set(self._sites if sites is None else sites)))
        return {site for site, port in self.instances.ports.items() if before.get(site) != port}

    async def _ask_runner(self, request: Callable[[], None]) -> None:
        async with self._runner_turns.take():
            await self._loop.in_background(request)

    def _compile(self, booking: Booking) -> ServiceRules:
        compiler = TunnelCompiler(self._settings, self._wiring(), self.instances.ports, self.parts)
        rules = compiler.compile(booking, self.buckets.allowance(booking.service.id))
        if booking.service.functions:
            self._sites.update(sites_kept_by(booking))
        return rules

    def _forget(self, rules: ServiceRules) -> None:
        self.parts.release(rules.own)
        if rules.booking.service.functions:
            self._let_go(sites_kept_by(rules.booking))

    def _let_go(self, sites: Iterable[Site]) -> None:
        for site in sites:
            self._sites[site] -= 1
            if not self._sites[site]:
                del self._sites[site]


def _ingresses(versions: Iterable[ServiceRules | None]) -> list[Rule]:
    return [rules.ingress for rules in versions if rules]
