"""What every command prints, and the options that they share."""

import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from optimizer.errors import InputError

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document, and all else on stderr.")]


class Output:
    """Text for people goes to standard output, or to standard error when that carries the JSON document.

    Markup is off, so that a name such as `[red]` stays text.
    """

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.console = Console(stderr=as_json, markup=False, highlight=False, emoji=False)

    def say(self, text: str) -> None:
        self.console.print(text, soft_wrap=True)

    def warn(self, text: str) -> None:
        print(f"warning: {text}", file=sys.stderr)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]], title: str | None = None) -> None:
        table = Table(title=title, title_justify="left")
        for name in header:
            table.add_column(name, overflow="fold")
        for row in rows:
            table.add_row(*(_cell(value) for value in row))
        self.console.print(table)

    def document(self, document: Any) -> None:
        """Print the command's result, if JSON was asked for."""
        if self.as_json:
            print(json.dumps(document, indent=2, allow_nan=False), flush=True)


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: the name of a picture must end in .png, .svg or .pdf")


def report_error(message: str, as_json: bool) -> None:
    line = " ".join(message.splitlines())
    print(f"error: {line}", file=sys.stderr)
    Output(as_json).document({"error": line})


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "-" if value is None else str(value)
