"""`steadyflow example`."""

import sys
from typing import Annotated

import typer

from steadyflow.examples import example_description, example_names, example_path
from steadyflow.output import JsonFlag, Output


def command(
    name: Annotated[
        str | None, typer.Argument(help="The example to print. Leave it out to list them.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the ready scenarios, or print one to start from."""
    output = Output(as_json)
    if name is None:
        listed = [{"name": name, "description": example_description(name)} for name in example_names()]
        output.table(["Example", "Shows"], [list(example.values()) for example in listed])
        output.say("Save one with: steadyflow example NAME > scenario.yaml")
        output.document({"examples": listed})
    elif as_json:
        from optimizer.files import read_document

        output.document(read_document(example_path(name)).data)
    else:
        sys.stdout.write(example_path(name).read_text(encoding="utf-8"))
