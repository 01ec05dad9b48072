"""`steadyflow lab` for moving users: a saved mobility plan, or a scenario that is planned first."""

import os
import signal
from typing import Any

from emulation.lab import Lab
from emulation.mobility import MOST_USERS, SLOT_S, Journey
from emulation.options import LabOptions, read_options
from emulation.system import STOP_SIGNALS, LabError, handling, obstacle
from optimizer.files import Document, formats, read_scenario, read_text
from optimizer.planfile import holds_plan
from optimizer.planning import Budget, Plan
from steadyflow.labsource import OWN_HOSTS, cabling_of
from steadyflow.output import Output
from steadyflow.planners import make_plan, planner, verified_plan


def play_if_mobility(source: str, out: Output) -> bool:
    """False, with nothing done, unless the file is a plan, or has a `mobility` section and no events."""
    document = formats.read_any(read_text(source)) if os.path.exists(source) else None
    if not isinstance(document, Document) or not isinstance(document.data, dict):
        return False
    if holds_plan(document):
        if document.get("plan") != "mobility":
            raise document.error("the lab plays only mobility plans; use `lab --hold` and `steadyflow apply`")
        plan, options = verified_plan(document), LabOptions()
    elif "mobility" in document.data and not (scenario := read_scenario(document)).events:
        options = read_options(scenario)
        if cabling_of(scenario):
            out.warn(f"a mobility plan {OWN_HOSTS}")
        _check_machine()
        plan = make_plan("mobility", scenario, "default", Budget(planner("mobility").TIME_LIMIT_S))
        for warning in scenario.warnings:
            out.warn(warning)
    else:
        return False
    _report(_play(plan, options, out), out)
    return True


def _check_machine() -> None:
    if why := obstacle():
        raise LabError(f"the lab cannot run: {why}. `steadyflow plan mobility` needs no switches")


def _play(plan: Plan, options: LabOptions, out: Output) -> list[dict[str, Any]]:
    _check_machine()
    inputs = plan.details["inputs"]
    if len(inputs["users"]) > MOST_USERS:
        out.warn(f"the lab plays the first {MOST_USERS} of the plan's {len(inputs['users'])} users")
    try:
        with handling(STOP_SIGNALS, signal.default_int_handler), Lab(plan.network, options) as lab:
            pace = f"A slot of {inputs['slot_minutes']:g} minutes takes {SLOT_S:g} s and its handover."
            out.say(f"Mininet is up: {len(lab.switches)} switches, {len(plan.network.links)} links. {pace}")
            for note in lab.notes:
                out.say(note)
            return Journey(lab, plan).play(lambda slot: out.say(plan.timeline[slot].label))
    except KeyboardInterrupt:
        raise LabError("interrupted; the lab has been removed") from None


def _report(rows: list[dict[str, Any]], out: Output) -> None:
    table = []
    for row in rows:
        who, answered = f"{row['user']}/{row['service']}", ", ".join(row["answered_by"]) or None
        table.append(
            [row["slot"], who, row["attached"], row["planned"], answered, f"{row['lost']} of {row['sent']}"]
        )
    out.table(["slot", "service", "attached", "planned", "answered", "lost"], table)
    sent, lost = (sum(row[key] for row in rows) for key in ("sent", "lost"))
    as_planned = all(list(row["answered_by"]) == [row["planned"]] for row in rows)
    who = (
        "The planned data centre answered in every slot."
        if as_planned
        else "NOT all answers came as planned."
    )
    out.say(f"{sent:,} requests, {lost:,} lost. {who}")
    out.document({"version": 1, "sent": sent, "lost": lost, "as_planned": as_planned, "slots": rows})
