"""`steadyflow simulate`."""

import json
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from steadyflow.output import JsonFlag, Output, check_destination

MAX_ROWS = 40


def command(
    scenario: Annotated[str, typer.Argument(help="A scenario file.")],
    policy: Annotated[str | None, typer.Option(help="The admission policy, if not the scenario's.")] = None,
    trace: Annotated[Path | None, typer.Option(help="Write a JSON line for each event to this file.")] = None,
    records: Annotated[Path | None, typer.Option(help="Append records for `steadyflow flexibility`.")] = None,
    deadline: Annotated[float, typer.Option(min=0, max=86400, help="Seconds for one decision.")] = 5.0,
    as_json: JsonFlag = False,
) -> None:
    """Play a scenario's events, with no switches and no root."""
    from optimizer.files import load_scenario
    from optimizer.policy import check_policy_name

    out = Output(as_json)
    loaded = load_scenario(scenario)
    name = check_policy_name(policy or loaded.policy or "default")
    check_destination(trace, scenario)
    for warning in loaded.warnings:
        out.warn(warning)

    from optimizer.admission import Admission
    from optimizer.chains.power import power_w
    from optimizer.flexibility.records import Recorder
    from optimizer.simulation import play
    from optimizer.summary import Summary
    from optimizer.trace import trace_record

    admission = Admission(loaded.network, name, deadline)
    ledger, summary = admission.ledger, Summary()
    rows: list[tuple[float, str, str, str]] = []
    with ExitStack() as files:
        recorder = files.enter_context(closing(Recorder(records, name))) if records else None
        lines = files.enter_context(trace.open("w", encoding="utf-8")) if trace else None
        for outcome in play(admission, loaded.events):
            event = outcome.event
            summary.add(outcome)
            if lines:
                print(json.dumps(trace_record(outcome, ledger, power_w(ledger))), file=lines)
            if recorder:
                recorder.note(
                    event.at, event.action, event.service_id, outcome.decision, ledger, None, power_w(ledger)
                )
            if len(rows) < MAX_ROWS:
                rows.append((event.at, event.action, event.subject, outcome.describe(ledger)))
    figures = summary.figures(admission)
    if rows:
        out.table(("at (s)", "event", "of", "outcome"), rows)
    if summary.events > len(rows):
        out.say(f"{summary.events - len(rows)} more events are not shown; --trace writes them all.")
    out.say(summary.describe(figures))
    out.document({"policy": name, **figures, "warnings": loaded.warnings})
