"""A lab that stays up: for outside programs, with Mininet's prompt, or with traffic for the dashboard."""

import json
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from emulation.audience import Audience
from emulation.lab import Lab
from emulation.prompt import interact
from emulation.script import LIMITS
from emulation.system import handling
from optimizer.files import Scenario, write_text
from optimizer.files.cabling import Cabling
from steadyflow.labrun import Stopped, played
from steadyflow.output import Output

Mode = Literal["hold", "cli", "dashboard"]


def keep_up(
    scenario: Scenario,
    policy: str,
    out: Output,
    info: Path | None,
    mode: Mode,
    cabling: Cabling | None = None,
) -> None:
    """Until a signal comes, or the user leaves the prompt. `info` exists while its addresses are right."""
    with (
        played(scenario, policy, out, with_traffic=False, cabling=cabling) as (lab, report),
        suppress(Stopped),
    ):
        addresses = {**lab.info(), "scale": report["scale"]}
        if mode != "dashboard":
            _introduce(lab, report, out)
        out.document(addresses)
        try:
            if info:
                write_text(info, json.dumps(addresses, indent=2) + "\n")
            if mode == "cli":
                with handling([signal.SIGINT], signal.default_int_handler):
                    interact(lab)
            elif mode == "hold":
                out.say("Ctrl-C ends the lab.")
                _repeat(lambda: time.sleep(0.2), lab, out)
            else:
                for flood in lab.options.floods:  # this lab is not scaled
                    lab.flood(flood.src, flood.dst, min(flood.mbps, LIMITS["user"].link_mbps))
                out.say(f"Open {lab.api.url}/ in a browser. Ctrl-C ends the lab.")
                _repeat(Audience(lab).tick, lab, out)
        finally:
            if info and info.is_file():
                info.unlink()


def _introduce(lab: Lab, report: dict[str, Any], out: Output) -> None:
    placed = [(station.node, lab.fabric.all_hosts[station.name]) for station in lab.fabric.cabling.hosts]
    hosts = [(node, lab.switches[node], host.name, host.ip, host.pid) for node, host in placed]
    out.table(["node", "switch", "host", "address", "pid"], hosts)
    for record in report["events"]:
        if record["event"] == "add" and record["accepted"]:
            out.say(f"{record['id']} carries {json.dumps(record['match'])}")
    out.say(f"The controller is at {lab.api.url}. `nsenter -t PID -n` enters a host.")


def _repeat(tick: Callable[[], None], lab: Lab, out: Output) -> None:
    """The switches go on without the controller, as real ones would, so its end is only reported."""
    while lab.controller.running:
        tick()
    out.warn(f"the controller has stopped; to start it again: {lab.controller.command_line()}")
    while True:
        tick()
