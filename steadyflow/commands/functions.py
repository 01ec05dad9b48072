"""`steadyflow functions`."""

import threading
from pathlib import Path
from typing import Annotated

import typer

from steadyflow.output import JsonFlag, Output


def command(
    settings: Annotated[Path, typer.Argument(help="The controller's settings file.")],
    as_json: JsonFlag = False,
) -> None:
    """Run chains' functions on this machine's Open vSwitch, for a controller outside `steadyflow lab`."""
    from controller.settings import read_settings
    from emulation.functions.standalone import runner_on_this_machine
    from emulation.system import STOP_SIGNALS, handling
    from optimizer.files import read_document

    out, document, stopped = Output(as_json), read_document(settings), threading.Event()
    found = read_settings(document)
    if found.network is None or found.instance_runner is None:
        raise document.error(
            "functions need a `network` with cores, and a socket's path as `instance_runner`"
        )
    with (
        handling(STOP_SIGNALS, lambda *_: stopped.set()),
        runner_on_this_machine(found.network, found.instance_runner) as runner,
    ):
        out.say(f"Waiting for the controller on {found.instance_runner}. Ctrl-C stops every instance.")
        stopped.wait()
        rows = runner.counters()
    keys = ("function", "node", "state", "packets", "dropped")
    out.table(keys, [[row.get(key) for key in keys] for row in rows])
    out.document({"version": 1, "instances": rows})
