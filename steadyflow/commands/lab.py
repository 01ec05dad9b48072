"""`steadyflow lab`."""

import json
import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from optimizer.errors import InputError
from steadyflow.output import JsonFlag, Output

if TYPE_CHECKING:
    from emulation.lab import Lab


def command(
    scenario: Annotated[str, typer.Argument(help="A scenario, or a network's name or file.")],
    policy: Annotated[str | None, typer.Option("--policy", help="The admission policy.")] = None,
    hold: Annotated[
        bool, typer.Option("--hold", help="Send no traffic; stay up until Ctrl-C or SIGTERM.")
    ] = False,
    info: Annotated[
        Path | None, typer.Option("--info", help="Write the lab's addresses here once it is ready.")
    ] = None,
    cli: Annotated[bool, typer.Option("--cli", help="Like --hold, but with Mininet's prompt.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Play a scenario on Mininet with real packets. Needs root."""
    from emulation.prompt import interact
    from emulation.system import handling
    from optimizer.files import load_scenario, write_text
    from optimizer.policy import check_policy_name
    from steadyflow.labrun import Stopped, played, show_traffic

    out, stays = Output(as_json), hold or cli
    if info and not stays:
        raise InputError("--info needs --hold or --cli")
    if info and (info.is_dir() or not os.access(info.parent, os.W_OK)):
        raise InputError(f"{info}: --info needs a file in a folder that can be written")
    if cli and as_json:
        raise InputError("--cli and --json both want standard output; use --info for the addresses")
    loaded = load_scenario(scenario)
    if info and info.exists() and os.path.exists(scenario) and info.samefile(scenario):
        raise InputError(f"{info}: --info would overwrite the scenario")
    policy = check_policy_name(policy) if policy else loaded.policy or "default"
    for warning in loaded.warnings:
        out.warn(warning)
    if not stays and not loaded.events:
        out.warn("there are no events to play; --hold or --cli keeps the lab up")

    with played(loaded, policy, out, with_traffic=not stays) as (lab, report):
        if not stays:
            show_traffic(report, out)
            out.document(report)
            return
        addresses = {**lab.info(), "scale": report["scale"]}
        hosts = [(node, lab.switches[node], host.name, host.ip, host.pid) for node, host in lab.hosts.items()]
        out.table(["node", "switch", "host", "address", "pid"], hosts)
        for record in report["events"]:
            if record["event"] == "add" and record["accepted"]:
                out.say(f"{record['id']} carries {json.dumps(record['match'])}")
        out.say(f"The controller is at {lab.api.url}. `nsenter -t PID -n` enters a host.")
        try:
            with suppress(Stopped):
                out.document(addresses)
                if info:
                    write_text(info, json.dumps(addresses, indent=2) + "\n")
                if cli:
                    with handling([signal.SIGINT], signal.default_int_handler):
                        interact(lab)
                else:
                    out.say("Ctrl-C ends the lab.")
                    _hold(lab, out)
        finally:
            if info and info.is_file():  # its addresses are about to be wrong
                info.unlink()


def _hold(lab: "Lab", out: Output) -> None:
    """The switches go on without the controller, as real ones would, so its end is only reported."""
    while lab.controller.running:
        time.sleep(0.2)
    out.warn(f"the controller has stopped; to start it again: {lab.controller.command_line()}")
    while True:
        time.sleep(3600)
