"""From the text of options to systems and rates. Every error names its option."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from pathlib import Path

from optimizer.errors import InputError
from optimizer.flexibility.costs import Degradation, PhaseRates, Rates
from optimizer.flexibility.distributions import Distribution, parse_distribution
from optimizer.flexibility.measured import systems_from
from optimizer.flexibility.records import read_changes
from optimizer.flexibility.system import System, independent_system

_LARGEST = 1e15


def refuse_given(options: Mapping[str, object], why: str) -> None:
    """Raise InputError for the first of these options that has a value."""
    for option, value in options.items():
        if value is not None:
            raise InputError(f"{option} {why}")


def described_system(
    durations: str | None,
    action_times: str | None,
    proaction_times: str | None,
    reaction_times: str | None,
    max_flexibility: float | None,
) -> System:
    if action_times is not None:
        refuse_given(
            {"--proaction-times": proaction_times, "--reaction-times": reaction_times},
            "is one part of --action-times: give either the whole, or --proaction-times and --reaction-times",
        )
    lasting = _distribution("--durations", durations)
    whole = _distribution("--action-times", action_times)
    deciding = whole or _distribution("--proaction-times", proaction_times)
    if lasting is None or deciding is None:
        raise InputError(
            "give files of records, or both --durations and --action-times, "
            "as in --durations lomax:10,2.25 --action-times uniform:0,28"
        )
    if max_flexibility is not None and not 0 <= max_flexibility <= 1:
        raise InputError(f"--max-flexibility is a probability, from 0 to 1, not {max_flexibility:g}")
    installing = _distribution("--reaction-times", reaction_times)
    return independent_system(
        lasting, deciding, 1 if max_flexibility is None else max_flexibility, installing
    )


def recorded_systems(
    files: Sequence[Path], durations: str | None, step_ms: float | None, warn: Callable[[str], None]
) -> dict[str, System]:
    changes = chain.from_iterable(read_changes(path, warn) for path in dict.fromkeys(files))
    step_s = _amount("--step-ms", step_ms) / 1000
    systems = systems_from(changes, step_s, _distribution("--durations", durations))
    short = {name.rpartition("/")[2]: system for name, system in systems.items()}  # a policy's file, by name
    return short if len(short) == len(systems) else systems


def read_rates(
    readiness: str | None, proaction: str | None, reaction: str | None, prices: Mapping[str, float | None]
) -> Rates | None:
    """None if no rate is given. `prices` holds the options for the last four fields of Rates, in order."""
    if all(value is None for value in (readiness, proaction, reaction, *prices.values())):
        return None
    return Rates(
        Degradation() if readiness is None else _degradation(readiness),
        _phase("--proaction-cost", proaction),
        _phase("--reaction-cost", reaction),
        *(_amount(option, price) for option, price in prices.items()),
    )


def read_limit(text: str) -> tuple[float, float]:
    numbers = _numbers("--within", text, "SECONDS or SECONDS,COST", (1, 2), allow_infinite=True)
    if min(numbers) < 0:
        raise InputError("--within: a limit cannot be negative")
    return numbers[0], numbers[1] if len(numbers) > 1 else math.inf


def _distribution(option: str, text: str | None) -> Distribution | None:
    try:
        return None if text is None else parse_distribution(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _degradation(text: str) -> Degradation:
    listed = text.strip().removesuffix("...")
    continues = listed != text.strip()
    form = "the costs at delays 0, 1, 2 and so on, as in -30,-10,5 or -30,-25,..."
    costs = _numbers("--readiness-cost", listed.rstrip(", "), form, range(1 + continues, 10_000))
    return Degradation(costs, costs[-1] - costs[-2] if continues else 0.0)


def _phase(option: str, text: str | None) -> PhaseRates:
    if text is None:
        return PhaseRates()
    return PhaseRates(*(_amount(option, rate) for rate in _numbers(option, text, "FIXED,PER_SECOND", (2,))))


def _amount(option: str, value: float | None) -> float:
    if value is not None and not 0 <= value <= _LARGEST:
        raise InputError(f"{option} must lie between 0 and {_LARGEST:g}, not {value:g}")
    return value or 0.0


def _numbers(
    option: str, text: str, form: str, counts: Sequence[int], allow_infinite: bool = False
) -> list[float]:
    try:
        numbers = [float(item) for item in text.split(",")]
    except ValueError:
        numbers = []
    largest = math.inf if allow_infinite else _LARGEST
    if len(numbers) not in counts or not all(abs(number) <= largest for number in numbers):
        raise InputError(f"{option}: expected {form}, not {text[:80]!r}")
    return numbers
