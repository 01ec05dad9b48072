"""The flags by which `lab` and `topology` take a Mininet Topo."""

from typing import Annotated

import typer

TopoFlag = Annotated[
    str | None, typer.Option("--topo", metavar="NAME,ARGS", help="A Mininet Topo, such as tree,2,3.")
]
CustomFlag = Annotated[
    list[str] | None,
    typer.Option("--custom", metavar="FILE.py", help="Run this file for its `topos`, as mn does."),
]
