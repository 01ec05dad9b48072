"""What is amiss, with a service or with the controller as a whole, in sentences for people."""

from collections.abc import Iterator, Sequence
from typing import Any

from controller.cabling import Cable
from controller.clock import in_slices
from controller.core import Core
from controller.events import MAX_LISTENERS, REROUTING
from controller.instances import sites_of
from controller.notices import some
from controller.settings import Settings
from optimizer.admission.condition import LOST_SWITCH, NO_ROUTE
from optimizer.model import Booking


def trouble_of(core: Core, booking: Booking) -> str | None:
    """Why a service's promise does not hold now, or None if it does. `booking` is what the switches carry."""
    name, wiring = booking.service.id, core.wiring
    if name in core.books.astray:
        return core.books.astray[name]
    if name in core.repairer.obstacles:
        return f"it could not be repaired: {core.repairer.obstacles[name]}"
    if booking.degraded == NO_ROUTE and core.repairer.busy and name not in core.repairer.unroutable:
        return REROUTING
    if booking.degraded == LOST_SWITCH:
        return _lost_switch(core, booking)
    if booking.degraded:
        return booking.degraded
    if wiring.down and not wiring.down.isdisjoint(booking.allocation.links):
        paths = (tunnel.path for tunnel in booking.allocation.tunnels)
        lost = any(not wiring.lost.isdisjoint(path) for path in paths)
        return _lost_switch(core, booking) if lost else "a link on its path is down"
    if wiring.down and booking.service.guarantee == "survivable":
        decided = core.books.ledger.bookings.get(name)
        in_doubt = core.repairer.busy or decided is not booking
        if in_doubt and wiring.down & core.books.ledger.links_used(booking.service, booking.allocation):
            return "a link of its backup is down"
    if core.sites.dead and (dead := core.sites.dead.keys() & sites_of([booking])):
        return core.sites.dead[min(dead)]
    rules = core.installer.installed.get(name)
    for dpid, entry in (rules.ingress, *rules.tunnels) if rules and core.updater.faulty else ():
        if dpid in core.updater.faulty and entry.key in core.updater.faulty[dpid].amiss:
            return f"switch {wiring.nodes.get(dpid, dpid)} lacks one of its rules"
    return None


def _lost_switch(core: Core, booking: Booking) -> str:
    """A switch that refuses rules counts as lost too, although it answers."""
    for node in (node for tunnel in booking.allocation.tunnels for node in tunnel.path):
        tables = core.updater.faulty.get(core.wiring.network.dpids[node])
        if node in core.wiring.lost and tables and tables.refused and not tables.trouble:
            return f"switch {node} on its path refuses rules"
    return LOST_SWITCH


def count_degraded(core: Core) -> int:
    """How many services the switches carry with less than was asked for."""
    confirmed = core.executor.confirmed
    any_may_be = core.updater.faulty or core.sites.dead
    suspects = list(confirmed if any_may_be else core.books.unsettled.union(core.repairer.obstacles))
    decided, degraded = core.books.ledger.bookings, confirmed.keys() & core.books.astray.keys()
    for name in in_slices(suspects):
        if booking := confirmed.get(name):
            in_doubt = any_may_be or name in core.repairer.obstacles or booking is not decided.get(name)
            if booking.degraded or (in_doubt and trouble_of(core, booking)):
                degraded.add(booking.request.public_id)
    return len(degraded)


def count_services(core: Core) -> int:
    """How many services the switches carry. A bidirectional one counts once."""
    confirmed = core.executor.confirmed
    return len(confirmed) - sum(name in confirmed for name in core.books.ways_back)


def idle_health(settings: Settings, engine: str, role: str, problems: Sequence[str]) -> dict[str, Any]:
    """The health of a controller that rules no switch."""
    nothing = dict.fromkeys(("switches", "links", "hosts", "services"), 0)
    about = {"engine": engine, "policy": settings.policy, "lab": settings.lab}
    return {"ready": False, "settled": False, "role": role, "problems": list(problems), **about, **nothing}


def health(core: Core, engine: str, problems: Sequence[str] = ()) -> dict[str, Any]:
    """The health of the master. `problems` are those that only the app knows of."""
    wiring, topology, now = core.wiring, core.topology, core.loop.now()
    in_sync = sum(switch.adrift_since is None for switch in topology.switches.values())
    cabled = {(cable.a, cable.b) for cable in topology.cabling.runs}
    found = all((cable.a, cable.b) in cabled for cable in _unfound(core) - core.forgetting.gone()[1])
    probed = all(end in wiring.trunks or topology.is_probed(end, now) for end in topology.ends())
    whole = 0 < in_sync == len(topology.switches) and not wiring.lost
    return {
        **idle_health(
            core.settings,
            engine,
            "master",
            [*problems, *core.notices.texts(), *_of_network(core), *_of_controller(core)],
        ),
        "ready": core.recovered and whole and found and probed,
        "settled": core.settled,
        "switches": in_sync,
        "links": sum(wiring.failed.isdisjoint(cable.links) for cable in topology.cabling.known),
        "hosts": len(wiring.hosts),
        "services": count_services(core),
    }


def _of_network(core: Core) -> Iterator[str]:
    wiring, switches = core.wiring, core.topology.switches
    if not switches:
        yield "no switch has connected"
    if absent := [switch.name for switch in switches.values() if not switch.connected]:
        yield f"these switches are not connected: {some(absent)}"
    for dpid, switch in list(switches.items()):
        tables = core.updater.tables.get(dpid)
        if not (tables and switch.connected):
            continue
        if tables.trouble:
            yield f"switch {switch.name} cannot be read: {tables.trouble}"
        elif tables.refused:
            yield f"switch {switch.name}: {next(iter(tables.refused.values()))}"
        elif tables.amiss:
            yield f"switch {switch.name} lacks {len(tables.amiss)} entries, which are being put back"
    if unmetered := [switches[dpid].name for dpid in sorted(core.forwarding.unmetered) if dpid in switches]:
        yield f"these switches have refused a meter, so their packet-ins have no limit: {some(unmetered)}"
    if unfound := sorted(_unfound(core)):
        yield f"no cable has been found for these links: {_names(core, unfound)}"
    if down := sorted(cable for cable in core.topology.cabling.runs if cable.links & wiring.broken):
        yield f"these links are down: {_names(core, down)}"


def _names(core: Core, cables: Sequence[Cable]) -> str:
    """A link's first cable has the link's name, so its number is added where there are others."""
    doubled = {cable._replace(number=1) for cable in core.topology.cabling.known if cable.number > 1}
    return some([cable.name + " (cable 1)" * (cable in doubled) for cable in cables])


def _unfound(core: Core) -> set[Cable]:
    """The cables that have no ports, but for those that are blocked at a learning switch."""
    topology, dpids = core.topology, core.wiring.network.dpids
    bridged = [{dpid for dpid, _ in ports} for ports in topology.segments.members]
    missing = topology.cabling.missing_since
    return {c for c in missing if not any({dpids.get(c.a), dpids.get(c.b)} <= shared for shared in bridged)}


def _of_controller(core: Core) -> Iterator[str]:
    if not core.switches_back.done:
        yield "the controller has restarted, and is waiting for its switches"
    if core.saver.error:
        yield f"requests are refused, and repairs would not outlast a restart: {core.saver.error}"
    if failure := next((w.failure for w in core.decider.solvers.workers if w.failure), None):
        yield str(failure)
    if core.sites.dead:
        yield some(list(core.sites.dead.values()))
    if obstacles := core.repairer.obstacles:
        yield f"{some(list(obstacles))} could not be repaired: {next(iter(obstacles.values()))}"
    if degraded := count_degraded(core):
        yield f"{degraded} of {count_services(core)} services are degraded"
    if len(core.events.subscriptions) >= MAX_LISTENERS:
        yield f"{MAX_LISTENERS} listeners follow the events, and further ones are refused"
