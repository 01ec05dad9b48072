"""`steadyflow train`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from steadyflow.output import JsonFlag, Output, check_destination


def command(
    scenario: Annotated[str, typer.Argument(help="A scenario file, or a network.")],
    save: Annotated[Path, typer.Option(help="Write the weights to this JSON file.")],
    steps: Annotated[int | None, typer.Option(min=1, help="Slots to practise on (40,000).")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="Seeds the flights and the learning.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Train Figo for `plan mobility --method figo`. Needs the rl extra."""
    from rich.console import Console
    from rich.progress import Progress

    from optimizer.files import load_scenario
    from optimizer.mobility.figo import agent

    out, steps = Output(as_json), steps or agent.STEPS
    check_destination(save, scenario)
    loaded = load_scenario(scenario)
    section = loaded.section("mobility")
    if section.keys.objective == "cost":
        raise section.error("Figo plans for least delay", "objective")
    agent.check_extra()
    for warning in loaded.warnings:
        out.warn(warning)
    started = time.monotonic()
    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("training", total=steps)

        def carry_on(step: int) -> bool:
            bar.update(task, completed=step)
            return True

        trained = agent.train_agent(section, steps, seed, carry_on)
        carry_on(steps)
    trained.save(save)
    seconds = time.monotonic() - started
    out.say(
        f"Trained for {steps:,} steps in {seconds:.0f} s. To use it, set `weights: {save}` under `mobility`."
    )
    out.document({"weights": str(save), "steps": steps, "seed": seed, "seconds": seconds})
