"""`steadyflow demo`."""

from typing import Annotated

import typer

from steadyflow.output import JsonFlag, Output


def command(
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Start no lab, even where one could run.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Make room for a flow and cut a link on NSFNet, with real packets where Mininet can run."""
    from steadyflow.demo import run_demo

    out = Output(as_json)
    out.document(run_demo(out, simulate))
