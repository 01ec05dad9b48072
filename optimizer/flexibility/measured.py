"""From records of the controller or of `simulate` to one system for each policy."""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

import numpy as np

from optimizer.errors import InputError
from optimizer.flexibility.distributions import MIN_SAMPLES, Array, Distribution, Samples
from optimizer.flexibility.records import Change
from optimizer.flexibility.system import Actions, Holdings, System

_AT, _ACTION, _HELD = 0, slice(1, 6), slice(6, 9)
_WIDTH = 9


def systems_from(
    changes: Iterable[Change], step_s: float = 0.0, durations: Distribution | None = None
) -> dict[str, System]:
    """Each policy's system. An action's times and success stay together, as they were measured.

    A change recorded without switches takes `step_s` to install each of its steps. A demand lasts until the
    next change of its run, unless `durations` says otherwise. Raises InputError where records are too few.
    """
    runs: dict[str, dict[str, array[float]]] = defaultdict(lambda: defaultdict(lambda: array("d")))
    for change in changes:
        install_s = change.steps * step_s if change.install_ms is None else change.install_ms / 1000
        action = change.decision_ms / 1000, install_s, change.met, change.steps > 0, change.migration_cost
        held = change.carried_mbps, change.reserved_mbps, change.power_w
        runs[change.policy][change.run].extend((change.at, *action, *held))
    if not runs:
        raise InputError("too few samples: there are no records")
    return {
        policy: _system(policy, [np.array(run).reshape(-1, _WIDTH) for run in found.values()], durations)
        for policy, found in runs.items()
    }


def _system(policy: str, runs: list[Array], durations: Distribution | None) -> System:
    runs = [run[np.argsort(run[:, _AT], kind="stable")] for run in runs]
    table = np.concatenate(runs)
    # Nothing says how long a run's last demand lasted.
    lasted_s = np.concatenate([np.diff(run[:, _AT]) for run in runs])
    held = np.concatenate([run[:-1, _HELD] for run in runs])
    if len(lasted_s) < MIN_SAMPLES:
        raise InputError(
            f"too few samples for policy {policy!r}: its {len(table)} records give {len(lasted_s)} "
            f"durations, and at least {MIN_SAMPLES} are needed"
        )
    if durations is None and not lasted_s.any():
        raise InputError(f"all of policy {policy!r}'s changes came at one time; give --durations")
    means = np.average(held, axis=0, weights=lasted_s if durations is None else None)
    return System(
        durations or Samples(lasted_s), _actions(table), partial(_resample, table), Holdings(*means.tolist())
    )


def _actions(table: Array) -> Actions:
    return Actions(np.full(len(table), 1 / len(table)), *table[:, _ACTION].T)


def _resample(table: Array, chances: Array) -> Actions:
    return _actions(table[(chances[0] * len(table)).astype(int)])
