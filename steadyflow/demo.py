"""The demo: two example scenarios, in the lab or else in simulation. Every figure comes from the run."""

import math
from collections import defaultdict
from itertools import pairwise
from typing import Any

from emulation.system import CannotStart, obstacle
from optimizer.files import Scenario, load_scenario
from optimizer.model import Arc, Outage
from optimizer.paths import plain_path
from steadyflow.examples import example_path
from steadyflow.output import Output

_ROOM = "1. A newcomer fits only after another flow moves, while unreserved traffic floods both paths."
_PLAIN = "2. The same under plain shortest-path forwarding."
_CUT = "3. A link fails under two flows. One is protected; the other waits for the controller."


def run_demo(out: Output, simulate: bool = False) -> dict[str, Any]:
    room, cut = _example("make-room"), _example("failover")
    why = "--simulate was given" if simulate else obstacle()
    if why is None:
        try:
            return {"version": 1, "mode": "lab", **_in_the_lab(room, cut, out)}
        except CannotStart as error:
            why = str(error)
    out.say(f"No real packets, because {why}. Simulating instead.")
    return {"version": 1, "mode": "simulation", "why": why, **_simulated(room, cut, out)}


def run_dashboard(out: Output) -> None:
    from steadyflow.labhold import keep_up

    out.say("To try: add 7 Mbit/s from Washington to Atlanta, for which a flow must move; then cut a link.")
    keep_up(_example("dashboard"), "default", out, None, "dashboard")


def _example(name: str) -> Scenario:
    return load_scenario(example_path(name))


def _in_the_lab(room: Scenario, cut: Scenario, out: Output) -> dict[str, Any]:
    from steadyflow.labrun import played, show_traffic

    reports = []
    for title, scenario, policy in (
        (_ROOM, room, "default"),
        (_PLAIN, room, "shortest-path"),
        (_CUT, cut, "default"),
    ):
        out.say(f"\n{title}")
        with played(scenario, policy, out) as (_, report):
            show_traffic(report, out)
        reports.append(report)
    careful, plain, failover = reports

    out.say("\nIn short")
    for name, report in (("Steadyflow", careful), ("Shortest path", plain)):
        sent, lost = (sum(service[key] for service in report["services"]) for key in ("sent", "lost"))
        verdict = f"{lost:,} guaranteed packets were" if lost else "no guaranteed packet was"
        out.say(f"  {name}: {verdict} lost, of {sent:,}" + (f" ({lost / sent:.0%})." if lost else "."))
    protected, unprotected = (service["longest_gap_ms"] for service in failover["services"])
    out.say(f"  Link cut: a gap of {protected:.0f} ms with protection, and of {unprotected:.0f} ms without.")
    if failover["services"][0]["state"] == "degraded":
        out.say("  The protected flow has its full rate. It is `degraded` because the cut has left a link")
        out.say("  that has no way round, so it would not outlive a second failure there.")
    out.say("\nTo do all this by hand in a browser: ./run demo --dashboard")
    return {"make_room": {"default": careful, "shortest-path": plain}, "failover": failover}


def _simulated(room: Scenario, cut: Scenario, out: Output) -> dict[str, Any]:
    from optimizer.admission import Admission
    from optimizer.simulation import play

    out.say(f"\n{_ROOM}")
    admission, steps = Admission(room.network), []
    for outcome in play(admission, room.events):
        for step in outcome.decision.steps:
            for name, booking in step.items():
                for tunnel in booking.allocation.tunnels if booking else ():
                    verb = "move" if outcome.before[name] else "add"
                    route = f"{tunnel.mbps:g} Mbit/s on {' > '.join(tunnel.path)}"
                    out.say(f"{outcome.event.at:6g} s  {verb} {name}: {route}")
                    steps.append({"action": verb, "id": name, **tunnel.describe()})
    out.say(f"No step overloads a link, so all {len(admission.ledger.bookings)} flows keep their rates.")

    out.say(f"\n{_PLAIN}")
    losses = _plain_losses(room)
    out.table(["flow", "estimated loss"], [(name, f"{share:.0%}") for name, share in losses.items()])

    out.say(f"\n{_CUT}")
    admission, walks = Admission(cut.network), {}
    list(play(admission, [event for event in cut.events if event.add]))
    down = frozenset().union(*(Outage().after(e, cut.network).down(cut.network) for e in cut.events))
    for name, booking in admission.ledger.bookings.items():
        walks[name] = [list(tunnel.path) for tunnel in booking.allocation.during(down) or ()]
        taken = "; ".join(" > ".join(path) for path in walks[name])
        fate = f"the switches alone send it on {taken}" if taken else "lost until the controller reroutes it"
        out.say(f"  {name}: {fate}")
    return {"make_room": {"default": {"steps": steps}, "shortest-path": {"loss": losses}}, "failover": walks}


def _plain_losses(scenario: Scenario) -> dict[str, float]:
    """The share of each flow that is lost, if an overloaded link drops all its traffic alike."""
    from emulation.options import read_options

    network = scenario.network
    services = [event.add for event in scenario.events if event.add]
    senders = [(each.src, each.dst, each.mbps) for each in services]
    senders += [(each.src, each.dst, each.mbps) for each in read_options(scenario).floods]
    routes = [list(pairwise(plain_path(network, src, dst) or ())) for src, dst, _ in senders]
    load: dict[Arc, float] = defaultdict(float)
    for route, (_, _, mbps) in zip(routes, senders, strict=True):
        for arc in route:
            load[arc] += mbps
    passed = {arc: min(1.0, network.link(*arc).capacity_mbps / mbps) for arc, mbps in load.items()}
    shares = (1 - math.prod(passed[arc] for arc in route) for route in routes)
    return {service.id: share for service, share in zip(services, shares, strict=False)}
