"""The `steadyflow` command. Each module of `steadyflow.commands` is one subcommand."""

import io
import pkgutil
import sys
from importlib import import_module

import typer

from optimizer.errors import InputError, SteadyflowError
from steadyflow import commands
from steadyflow.output import report_error


def build_app() -> typer.Typer:
    """A module's `command` is a function, or a Typer app where it has subcommands of its own."""
    app = typer.Typer(
        help="Bandwidth guarantees that hold while the network changes.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{module.name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=module.name)
        else:
            app.command(module.name.replace("_", "-"))(command)
    app.callback()(lambda: None)
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may not be able to show every name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="steadyflow")
    except (SteadyflowError, OSError) as error:
        report_error(str(error), as_json="--json" in sys.argv)
        sys.exit(2 if isinstance(error, InputError) else 1)
