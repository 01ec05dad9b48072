"""The protocol behind which every admission algorithm sits, and the lookup of one by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, ClassVar

from optimizer.errors import InputError, unknown
from optimizer.model import Allocation, Refusal, Service

if TYPE_CHECKING:
    from optimizer.ledger import Ledger

Moves = Sequence[Mapping[str, Allocation]]
"""Steps as a policy gives them: for each, the new allocation of every service that it changes."""


class Policy:
    """An admission algorithm. Whatever it returns goes through the verifier before it is used."""

    kind: ClassVar[str] = "flow"
    """The kind of service that it places. Other kinds go to their own `default`."""
    lends_backup: ClassVar[bool] = True
    """Whether best-effort rates may count on idle backup capacity."""

    def terms(self, request: Service) -> Service:
        """The service as this policy will promise it. The papers' policies impose their own guarantee."""
        return request

    def admit(self, ledger: Ledger, service: Service, deadline: float) -> Moves | Refusal:
        """Find steps whose last gives `service` its allocation, without changing the ledger.

        Earlier steps may move any flow of `ledger.movable()`, on the terms of its `booking.service`. If the
        service is in the ledger already (a resize or a repair), its present allocation stays in use until
        the last step replaces it. `deadline` is a `time.monotonic()` value that bounds searching: the quick
        direct attempt is made even when it has passed. Best-effort flows never come here.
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
_DEFAULT_FOR = {"flow": _BUILT_IN["default"], "chain": "optimizer.chains.policies:DefaultPolicy"}


def check_policy_name(name: str) -> str:
    """Return the name, or raise InputError. No solver is imported."""
    if name not in _BUILT_IN:
        raise InputError(unknown("policy", name, _BUILT_IN))
    return name


def load_policy(name: str) -> Policy:
    return _instantiate(_BUILT_IN[check_policy_name(name)])


def default_policy(kind: str) -> Policy:
    return _instantiate(_DEFAULT_FOR[kind])


def _instantiate(target: str) -> Policy:
    module, _, name = target.partition(":")
    return getattr(import_module(module), name)()
