"""`steadyflow demo`."""

from typing import Annotated

import typer

from optimizer.errors import InputError
from steadyflow.output import JsonFlag, Output


def command(
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Start no lab, even where one could run.")
    ] = False,
    dashboard: Annotated[
        bool, typer.Option("--dashboard", help="Keep NSFNet up with traffic, to explore in a browser.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Make room for a flow and cut a link on NSFNet, with real packets where Mininet can run."""
    from steadyflow.demo import run_dashboard, run_demo

    out = Output(as_json)
    if dashboard and simulate:
        raise InputError("--dashboard shows real packets, and cannot go with --simulate")
    if dashboard:
        run_dashboard(out)
    else:
        out.document(run_demo(out, simulate))
