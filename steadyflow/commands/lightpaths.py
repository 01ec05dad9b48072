"""`steadyflow lightpaths`."""

from pathlib import Path
from typing import Annotated

import typer

from steadyflow.output import JsonFlag, Output, check_destination


def command(
    plan: Annotated[Path, typer.Argument(help="A plan saved by `steadyflow plan optical --save`.")],
    year: Annotated[int | None, typer.Option(help="From 1. The last, unless given.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the network to a .yaml, .json or .graphml file.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Turn one year of an optical plan into a network whose links are the lightpaths."""
    from optimizer.files import NetworkFile, network_to_data, read_document, write_network
    from optimizer.files.messages import counted
    from optimizer.optical.layer import lightpath_network
    from steadyflow.planners import verified_plan

    output, document = Output(as_json), read_document(plan)
    check_destination(out, plan)
    saved = verified_plan(document)
    with document.at():
        network = lightpath_network(saved, len(saved.timeline) if year is None else year)
    for line in write_network(NetworkFile(network), out) if out else ():
        output.warn(line)
    output.say(
        f"{network.name}: {counted(len(network.nodes), 'node')}, {counted(len(network.links), 'link')}, and "
        f"{counted(len(network.fail_together), 'group')} of links that share a fibre"
    )
    output.say(f"Wrote {out}" if out else "Give --out FILE to write it.")
    output.document({"version": 1, **network_to_data(network)})
