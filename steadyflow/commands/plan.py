"""`steadyflow plan`."""

import json
import signal
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.text import Text

from steadyflow.output import JsonFlag, Output, check_destination, check_picture_name
from steadyflow.planners import KINDS, draw_plan, make_plan, planner

PROGRESS_EVERY_S = 5.0


def command(
    kind: Annotated[str, typer.Argument(help=f"One of: {', '.join(KINDS)}.")],
    scenario: Annotated[str, typer.Argument(help="A scenario file, or a network.")],
    method: Annotated[
        str, typer.Option(help="The algorithm. A wrong name lists the right ones.")
    ] = "default",
    time_limit: Annotated[float | None, typer.Option(min=0, max=1e7, help="Seconds to search for.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the search.")] = 0,
    save: Annotated[Path | None, typer.Option(help="Write the plan to this JSON file.")] = None,
    draw: Annotated[Path | None, typer.Option(help="Draw the plan in this PNG, SVG or PDF file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Plan offline, and verify the plan. Ctrl-C gives the best plan so far."""
    from optimizer.files import load_scenario, write_text
    from optimizer.planfile import plan_to_data
    from optimizer.planning import Budget

    out, chosen = Output(as_json), planner(kind)
    for path in (save, draw):
        check_destination(path, scenario)
    if draw:
        check_picture_name(draw)
    loaded = load_scenario(scenario)
    errors, said_at = Console(stderr=True, markup=False, highlight=False), 0.0

    def progress(text: str) -> None:
        nonlocal said_at
        line = Text(f"{budget.elapsed_s:.0f} s: {text}")
        status.update(line)
        if not errors.is_terminal and budget.elapsed_s >= said_at + PROGRESS_EVERY_S:
            said_at = budget.elapsed_s
            errors.print(line)

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a second Ctrl-C ends the program
        budget.interrupt()

    budget = Budget(chosen.TIME_LIMIT_S if time_limit is None else time_limit, progress)
    before = signal.signal(signal.SIGINT, interrupt)
    try:
        with errors.status("planning") as status:
            plan = make_plan(kind, loaded, method, budget, seed)
    finally:
        signal.signal(signal.SIGINT, before)
        for warning in loaded.warnings:
            out.warn(warning)
    seconds, data = budget.elapsed_s, plan_to_data(plan)
    if save:
        write_text(save, json.dumps(data, allow_nan=False))
    chosen.show(plan, out)
    bound = "" if plan.bound is None else f", bound {plan.bound:,.6g}"
    cut_short = " It was interrupted: this is the best plan so far." if budget.interrupted else ""
    out.say(f"Objective {plan.objective:,.6g}{bound}, by {method} in {seconds:.1f} s; verified.{cut_short}")
    out.document({**data, "seconds": seconds, "interrupted": budget.interrupted})
    if draw:
        draw_plan(plan, draw)
