"""The protocol behind which every admission algorithm sits, and the lookup of one by name."""

from __future__ import annotations

import re
import runpy
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from optimizer.errors import InputError, unknown
from optimizer.model import Allocation, Refusal, Service

if TYPE_CHECKING:
    from optimizer.ledger import Ledger

Moves = Sequence[Mapping[str, Allocation]]
"""Steps as a policy gives them: for each, the new allocation of every service that it changes."""
NO_SEARCH = 0.0
"""A deadline that has always passed. A repair tries every service with it before it searches for any."""


class Policy:
    """An admission algorithm. Whatever it returns goes through the verifier before it is used."""

    kind: ClassVar[str] = "flow"
    """The kind of service that it places. Other kinds go to their own `default`."""
    lends_backup: ClassVar[bool] = True
    """Whether best-effort rates may count on idle backup capacity."""
    protects_switches: ClassVar[bool] = False
    """Whether its detours cover all of `Service.failures_at`. If not, `protect: switches` is refused."""

    def terms(self, request: Service) -> Service:
        """The service as this policy will promise it. The papers' policies impose their own guarantee."""
        return request

    def admit(self, ledger: Ledger, service: Service, deadline: float) -> Moves | Refusal:
        """Find steps whose last gives `service` its allocation, without changing the ledger.

        Earlier steps may move any flow of `ledger.movable()`, on the terms of its `booking.service`. If the
        service is in the ledger already (a resize or a repair), it too holds capacity until the last step.
        `deadline` is a `time.monotonic()` value that bounds searching: the quick direct attempt is made even
        when it has passed. Best-effort flows never come here. The ledger's sums may be more than those of its
        bookings: they include what is `held` for services that a failure has displaced.
        """
        raise NotImplementedError

    def consolidate(self, ledger: Ledger, deadline: float) -> Moves:
        """Steps that pack this policy's services onto less equipment, if it knows how."""
        return []


_BUILT_IN = {
    "default": "optimizer.flows.default:DefaultPolicy",
    "cfp": "optimizer.flows.paper:Cfp",
    "mcfp": "optimizer.flows.paper:Mcfp",
    "scfp": "optimizer.flows.paper:Scfp",
    "scfp-heuristic": "optimizer.flows.paper:ScfpHeuristic",
    "scfp-ns": "optimizer.flows.paper:ScfpNonSharing",
    "scfp-heuristic-ns": "optimizer.flows.paper:ScfpHeuristicNonSharing",
    "shortest-path": "optimizer.flows.shortest:ShortestPath",
    "holu": "optimizer.chains.policies:Holu",
    "cpvnf": "optimizer.chains.policies:Cpvnf",
    "bcsp": "optimizer.chains.policies:Bcsp",
}
_DEFAULT_FOR = {
    "flow": _BUILT_IN["default"],
    "chain": "optimizer.chains.policies:DefaultPolicy",
    "slice": "optimizer.slices.policy:SlicePolicy",
}


_ENTRY_POINTS = "steadyflow.policies"
_FILE = re.compile(r"(.+\.py)(?::(\w+))?")


def check_policy_name(name: str, folder: Path = Path()) -> str:
    """The name in a form that works from any folder, or an InputError. No solver is imported.

    A name is that of a built-in policy, an entry point of group `steadyflow.policies`, or `FILE.py[:Class]`.
    """
    if found := _FILE.fullmatch(name):
        if not (folder / found[1]).is_file():
            raise InputError(f"there is no policy file {folder / found[1]}")
        return str((folder / found[1]).resolve()) + name[found.end(1) :]
    if name not in _BUILT_IN and name not in (installed := entry_points(group=_ENTRY_POINTS).names):
        raise InputError(unknown("policy", name, [*_BUILT_IN, *installed]))
    return name


def load_policy(name: str) -> Policy:
    name = check_policy_name(name)
    if name in _BUILT_IN:
        return _instantiate(_BUILT_IN[name])
    try:
        if found := _FILE.fullmatch(name):
            policy = _class_in_file(Path(found[1]), found[2])()
        else:
            policy = entry_points(group=_ENTRY_POINTS)[name].load()()
    except Exception as error:  # the user's own code
        raise InputError(f"cannot load policy {name}: {type(error).__name__}: {error}") from error
    if not isinstance(policy, Policy):
        raise InputError(f"policy {name} is not a subclass of optimizer.policy.Policy")
    return policy


def default_policy(kind: str) -> Policy:
    return _instantiate(_DEFAULT_FOR[kind])


def _instantiate(target: str) -> Policy:
    module, _, name = target.partition(":")
    return getattr(import_module(module), name)()


def _class_in_file(path: Path, name: str | None) -> type:
    module = f"steadyflow_policy_{path.stem}"
    found = {
        key: value
        for key, value in runpy.run_path(str(path), run_name=module).items()
        if isinstance(value, type) and issubclass(value, Policy) and value.__module__ == module
    }
    if name is None and len(found) == 1:
        return found.popitem()[1]
    if name is None or name not in found:
        raise LookupError(f"name one subclass of Policy, as in {path.name}:Class; it has {sorted(found)}")
    return found[name]
