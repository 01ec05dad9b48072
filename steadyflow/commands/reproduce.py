"""`steadyflow reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from steadyflow.experiments.engine.options import OutOption, SchedulerOption, WorkersOption
from steadyflow.output import JsonFlag, Output


def command(
    name: Annotated[
        str, typer.Argument(help="flows, chains, slices, periods, mobility, optical or flexibility.")
    ],
    quick: Annotated[
        bool, typer.Option("--quick", help="Smaller and fewer runs: under two minutes.")
    ] = False,
    out: OutOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a paper's experiment afresh, and write its data and an HTML report."""
    from steadyflow.experiments.engine.catalogue import load_experiment
    from steadyflow.experiments.engine.conduct import conduct
    from steadyflow.experiments.engine.pool import open_pool

    experiment = load_experiment(name, quick)
    directory = out or Path("results", f"{name}-quick" if quick else name)
    conclusion = conduct(experiment, directory, open_pool(workers, scheduler))
    conclusion.show(Output(as_json))
    if not conclusion.complete:
        raise typer.Exit(1)
