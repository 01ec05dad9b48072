"""`steadyflow check`."""

from typing import Annotated

import typer

from steadyflow.output import JsonFlag, Output


def command(
    file: Annotated[str, typer.Argument(help="A scenario, network, demand, settings, sweep or plan file.")],
    network: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="Read FILE as demands on this network.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Read a file as the other commands would, and say what it holds or what is wrong with it."""
    from optimizer.files.messages import counted
    from steadyflow.checking import check_file

    checked = check_file(file, network)
    output = Output(as_json)
    for line in checked.warnings:
        output.warn(line)
    counts = ", ".join(counted(count, what.removesuffix("s")) for what, count in checked.counts.items())
    output.say(f"{file}: a valid {checked.kind} file" + f": {counts}" * bool(counts))
    output.document(
        {"valid": True, "kind": checked.kind, **checked.counts, "warnings": list(checked.warnings)}
    )
