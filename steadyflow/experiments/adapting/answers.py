"""The two uses of `steadyflow flexibility`: one described network, or recorded policies side by side."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from optimizer.flexibility.assessment import Questions, assess
from optimizer.flexibility.costs import Degradation, Rates
from optimizer.flexibility.system import System
from steadyflow.experiments import Report
from steadyflow.experiments.adapting.presenting import describe_one, describe_ranking, publish
from steadyflow.experiments.engine.page import print_report
from steadyflow.experiments.engine.publishing import prepare_directory
from steadyflow.output import Output

_UNIT_RATES = Rates(readiness=Degradation((0.0, 1.0)))
_SHARED_LIMITS = [(seconds, math.inf) for seconds in (0.001, 0.01, 0.1, 1.0, 10.0)]


def answer_for_one(system: System, questions: Questions, directory: Path | None, output: Output) -> None:
    found = assess(system, questions)
    report = Report("What adapting costs")
    describe_one(report, found)
    print_report(report, output)
    if directory:
        prepare_directory(directory)
        found["report"] = str(
            publish(directory, report, {"": system}, {"": found}, questions.rates or Rates())
        )
        output.say(f"Report: {found['report']}")
    output.document(found)


def rank_policies(
    systems: Mapping[str, System], questions: Questions, directory: Path, output: Output
) -> None:
    prepare_directory(directory)
    report = Report("Policies ranked by what adapting costs")
    if questions.rates is None:
        report.text("No rates were given, so a second with an unmet demand costs 1 and all else is free.")
    rates = questions.rates or _UNIT_RATES
    questions = replace(questions, rates=rates, limits=questions.limits or _SHARED_LIMITS)
    assessed = {name: assess(system, questions) for name, system in systems.items()}
    ranked = {
        name: {
            "policy": name,
            "rank": rank,
            "changes": len(systems[name].actions.weight),
            **asdict(systems[name].holdings),
            **assessed[name],
        }
        for rank, name in enumerate(sorted(assessed, key=lambda name: _total(assessed[name])), start=1)
    }
    describe_ranking(report, ranked)
    print_report(report, output)
    path = publish(directory, report, {name: systems[name] for name in ranked}, ranked, rates)
    output.say(f"Report, with the flexibility curves: {path}")
    output.document({"policies": list(ranked.values()), "report": str(path)})


def _total(found: Mapping[str, Any]) -> float:
    total = found["costs"]["total"]
    return math.inf if total is None else total
