"""`steadyflow flexibility`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from steadyflow.output import JsonFlag, Output


def _panel(title: str) -> Any:
    return lambda form, text, **more: typer.Option(metavar=form, help=text, rich_help_panel=title, **more)


_times = _panel("Times in seconds: lomax:10,2.25, uniform:0,28, ... or a file of samples")
_rate = _panel("Rates, in any one unit of money")
_recorded = _panel("With records")
_ask = _panel("What to work out")


def command(
    records: Annotated[
        list[Path] | None, typer.Argument(help="Files from `simulate --records` or from the controller.")
    ] = None,
    durations: Annotated[str | None, _times("TIMES", "How long a demand lasts.")] = None,
    action_times: Annotated[
        str | None, _times("TIMES", "How long adapting takes, all of it deciding.")
    ] = None,
    proaction_times: Annotated[str | None, _times("TIMES", "Or its first part: deciding.")] = None,
    reaction_times: Annotated[str | None, _times("TIMES", "And its second part: installing.")] = None,
    max_flexibility: Annotated[
        float | None, _times("SHARE", "The share of demands that can be met, given time; 1 by default.")
    ] = None,
    readiness_cost: Annotated[
        str | None,
        _rate("K0,K1,K2", "Per second at each state delay; revenue is negative. A last ... keeps it rising."),
    ] = None,
    proaction_cost: Annotated[str | None, _rate("FIXED,PER_SECOND", "Of deciding.")] = None,
    reaction_cost: Annotated[str | None, _rate("FIXED,PER_SECOND", "Of installing.")] = None,
    revenue: Annotated[float | None, _recorded("PRICE", "Earned per second for each Mbit/s carried.")] = None,
    bandwidth_cost: Annotated[
        float | None, _recorded("PRICE", "Per second for each Mbit/s reserved on a link.")
    ] = None,
    power_cost: Annotated[float | None, _recorded("PRICE", "Per second for each watt.")] = None,
    migration_cost: Annotated[float | None, _recorded("PRICE", "For each unit of migration cost.")] = None,
    step_ms: Annotated[
        float | None, _recorded("MS", "Time to install a simulated step; 0 by default.")
    ] = None,
    within: Annotated[
        list[str] | None, _ask("SECONDS[,COST]", "Give the flexibility at these limits. May be repeated.")
    ] = None,
    printed: Annotated[
        bool, typer.Option("--printed", help="Also use the paper's formulas as printed, errors included.")
    ] = False,
    simulate: Annotated[
        bool,
        typer.Option("--simulate", help="Check the model by simulation; cover a persistent network too."),
    ] = False,
    demands: Annotated[int, _ask("COUNT", "Demands to simulate.", min=1000, max=10_000_000)] = 1_000_000,
    seed: Annotated[int, _ask("NUMBER", "The simulation's seed.", min=0)] = 0,
    out: Annotated[
        Path | None, _ask("DIR", "Write a report with plots; results/policies by default, for records.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Work out what adapting to changes of demand costs, or rank recorded policies by it."""
    from optimizer.flexibility.assessment import Questions
    from steadyflow.experiments.adapting import answers, inputs

    output = Output(as_json)
    prices = {
        "--revenue": revenue,
        "--bandwidth-cost": bandwidth_cost,
        "--power-cost": power_cost,
        "--migration-cost": migration_cost,
    }
    rates = inputs.read_rates(readiness_cost, proaction_cost, reaction_cost, prices)
    limits = [inputs.read_limit(text) for text in within or ()]
    questions = Questions(rates, limits, printed, simulate, demands, seed)
    if records:
        described = {
            "--action-times": action_times,
            "--proaction-times": proaction_times,
            "--reaction-times": reaction_times,
            "--max-flexibility": max_flexibility,
        }
        inputs.refuse_given(described, "does not go with files of records, which measure it")
        systems = inputs.recorded_systems(records, durations, step_ms, output.warn)
        answers.rank_policies(systems, questions, out or Path("results", "policies"), output)
    else:
        inputs.refuse_given({**prices, "--step-ms": step_ms}, "needs files of records")
        system = inputs.described_system(
            durations, action_times, proaction_times, reaction_times, max_flexibility
        )
        answers.answer_for_one(system, questions, out, output)
