"""The command-line options of everything that conducts an experiment."""

from pathlib import Path
from typing import Annotated

import typer

OutOption = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Where the files go; results/NAME by default.")
]
WorkersOption = Annotated[
    int | None, typer.Option("--workers", min=1, help="Local processes; one for each core by default.")
]
SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
]
