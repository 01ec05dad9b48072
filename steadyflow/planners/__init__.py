"""One module for each KIND of `steadyflow plan`. Each is a `Planner`."""

import pkgutil
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from optimizer.errors import InputError, unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from optimizer.files import Document, Scenario
    from optimizer.planning import Budget, Plan
    from steadyflow.output import Output

KINDS = tuple(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))


class Planner(Protocol):
    """Importing one imports no solver, so that `steadyflow check` stays quick."""

    METHODS: tuple[str, ...]
    """The first is `default`."""
    TIME_LIMIT_S: float

    def plan(self, scenario: "Scenario", method: str, budget: "Budget", seed: int) -> "Plan":
        """Raises InputError, Infeasible or NoneFound."""

    def verify(self, plan: "Plan") -> None:
        """Recompute every constraint and the objective from the plan alone. Raises Violation."""

    def show(self, plan: "Plan", out: "Output") -> None: ...

    def draw(self, plan: "Plan", figure: "Figure") -> None: ...


def planner(kind: str) -> Planner:
    if kind not in KINDS:
        raise InputError(unknown("kind of plan", kind, KINDS))
    return import_module(f"{__name__}.{kind}")


def make_plan(kind: str, scenario: "Scenario", method: str, budget: "Budget", seed: int = 0) -> "Plan":
    """Plan, and verify the result."""
    chosen = planner(kind)
    if method not in chosen.METHODS:
        raise InputError(unknown("method", method, chosen.METHODS))
    plan = chosen.plan(scenario, method, budget, seed)
    chosen.verify(plan)
    return plan


def verified_plan(document: "Document") -> "Plan":
    """A saved plan. One that has been damaged or edited into breaking a constraint is bad input."""
    from optimizer.planfile import read_plan
    from optimizer.verify import Violation

    plan = read_plan(document)
    with document.at("plan"):
        chosen = planner(plan.kind)
    try:
        chosen.verify(plan)
    except (Violation, InputError) as error:
        raise document.error(f"the plan does not hold: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise document.error(f"the plan is damaged: {type(error).__name__}: {error}") from error
    return plan


def draw_plan(plan: "Plan", path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7), layout="constrained")
    planner(plan.kind).draw(plan, figure)
    figure.savefig(path, dpi=130)
