"""`steadyflow lab`."""

from pathlib import Path
from typing import Annotated

import typer

from optimizer.errors import InputError
from steadyflow.flags import CustomFlag, TopoFlag
from steadyflow.output import JsonFlag, Output, check_destination


def command(
    scenario: Annotated[
        str | None,
        typer.Argument(help="A scenario, a saved mobility plan, or a network. --topo and --chaos need none."),
    ] = None,
    topo: TopoFlag = None,
    custom: CustomFlag = None,
    capacity_mbps: Annotated[
        str | None, typer.Option(metavar="RATE", help="Give every link of the Topo this capacity.")
    ] = None,
    policy: Annotated[str | None, typer.Option("--policy", help="The admission policy.")] = None,
    hold: Annotated[
        bool, typer.Option("--hold", help="Send no traffic; stay up until Ctrl-C or SIGTERM.")
    ] = False,
    info: Annotated[
        Path | None, typer.Option("--info", help="Write the lab's addresses here once it is ready.")
    ] = None,
    cli: Annotated[bool, typer.Option("--cli", help="Like --hold, but with Mininet's prompt.")] = False,
    dashboard: Annotated[
        bool, typer.Option("--dashboard", help="Like --hold, but with traffic to watch in a browser.")
    ] = False,
    chaos: Annotated[
        int | None,
        typer.Option(
            "--chaos", metavar="SEED", help="Draw random requests and faults, and exit 1 on a broken promise."
        ),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option("--seconds", help="About how long --chaos runs; 60 unless given.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Play a scenario on Mininet with real packets. Needs root."""
    from optimizer.policy import check_policy_name
    from steadyflow.labchaos import play_chaos
    from steadyflow.labhold import keep_up
    from steadyflow.labmobility import play_if_mobility
    from steadyflow.labrun import played, show_traffic
    from steadyflow.labsource import OWN_HOSTS, load_for_lab

    out, stays = Output(as_json), hold or cli or dashboard
    if info and not stays:
        raise InputError("--info needs --hold, --cli or --dashboard")
    has_topo = topo is not None or bool(custom)
    if capacity_mbps is not None and not has_topo:
        raise InputError("--capacity-mbps needs --topo or --custom; a scenario sets it under `network`")
    source = (scenario, topo, custom or (), capacity_mbps)
    if chaos is not None:
        if stays:
            raise InputError("--chaos does not go with --hold, --cli or --dashboard")
        given, cabling = load_for_lab(*source) if scenario or has_topo else (None, None)
        if cabling:
            out.warn(f"a chaos run {OWN_HOSTS}")
        raise typer.Exit(0 if play_chaos(given, chaos, seconds, policy, out) else 1)
    if seconds is not None:
        raise InputError("--seconds needs --chaos")
    check_destination(info, scenario or "")
    if cli and dashboard:
        raise InputError("choose one of --cli and --dashboard")
    if cli and as_json:
        raise InputError("--cli and --json both want standard output; use --info for the addresses")
    if scenario and not (stays or has_topo) and play_if_mobility(scenario, out):
        return
    loaded, cabling = load_for_lab(*source)
    policy = check_policy_name(policy) if policy else loaded.policy or "default"
    for warning in (*loaded.warnings, *(cabling.notes if cabling else ())):
        out.warn(warning)
    if not stays and not loaded.events:
        out.warn("there are no events to play; --hold or --cli keeps the lab up")

    if stays:
        keep_up(loaded, policy, out, info, "dashboard" if dashboard else "cli" if cli else "hold", cabling)
        return
    with played(loaded, policy, out, cabling=cabling) as (_, report):
        show_traffic(report, out)
    out.document(report)
