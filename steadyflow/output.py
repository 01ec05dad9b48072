"""What every command prints, and the options that they share."""

import json
import os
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


def check_destination(path: Path | None, source: str | Path) -> None:
    """Refuse a file that cannot be written, or is the input: now, and not after an hour of work."""
    if path is None:
        return
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: cannot write a file there")
    if path.exists() and os.path.exists(source) and path.samefile(source):
        raise InputError(f"{path}: that would overwrite the file being read")


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: the extension of a picture must be .png, .svg or .pdf")


def report_error(message: str, as_json: bool) -> None:
    line = " ".join(message.splitlines())
    print(f"error: {line}", file=sys.stderr)
    Output(as_json).document({"error": line})


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "-" if value is None else str(value)
