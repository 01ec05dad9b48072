"""`steadyflow sweep`."""

import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from steadyflow.experiments.engine.options import OutOption, SchedulerOption, WorkersOption
from steadyflow.output import JsonFlag, Output


def command(
    file: Annotated[Path, typer.Argument(help="Names networks, policies or methods, parameters and seeds.")],
    out: OutOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Forget the runs that are done already.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run every combination that a file names, and write a CSV and an HTML report. Run it again to resume."""
    from optimizer.files import read_document
    from steadyflow.experiments.engine.conduct import Experiment, conduct
    from steadyflow.experiments.engine.pool import open_pool
    from steadyflow.experiments.sweep.grid import read_sweep
    from steadyflow.experiments.sweep.summary import summarise

    output, document = Output(as_json), read_document(file)
    with redirect_stdout(sys.stderr):  # a user's policy is loaded here, and may print
        sweep = read_sweep(document)
    for warning in sweep.warnings:
        output.warn(warning)
    title = sweep.settings.title or f"Sweep {file.stem}"
    facts = {"Sweep file": document.text.content.strip()} if document.text else {}
    experiment = Experiment(title, sweep.runs(), partial(summarise, sweep), resumable=True, facts=facts)
    conclusion = conduct(experiment, out or Path("results", file.stem), open_pool(workers, scheduler), fresh)
    conclusion.show(output)
    if not conclusion.complete:
        if conclusion.stopped:
            output.say("Run the same command again to resume.")
        raise typer.Exit(1)
