"""Why the controller could not carry a request out. Each has a `reason` for programs."""

from optimizer.errors import SteadyflowError
from optimizer.model import Refusal


class Unavailable(SteadyflowError):
    """The request may be fine, but cannot be served now."""

    reason = "NOT_READY"


class SwitchError(Unavailable):
    """Switches refused a change or did not confirm it. `problems` has a sentence for each datapath id."""

    reason = "SWITCH_ERROR"

    def __init__(self, problems: dict[int, str]) -> None:
        super().__init__("; ".join(f"switch {dpid}: {problem}" for dpid, problem in problems.items()))
        self.problems = problems


class StoreError(Unavailable):
    reason = "STORE_ERROR"


class SolverError(Unavailable):
    reason = "SOLVER_ERROR"


class InstanceError(Unavailable):
    reason = "INSTANCE_FAILED"


class TooManyListeners(Unavailable):
    reason = "TOO_MANY_LISTENERS"


class Interrupted(SteadyflowError):
    """A failure has outdated a decision before it was carried out. Whoever asked for it asks again."""


class Refused(SteadyflowError):
    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.detail)
        self.refusal, self.reason = refusal, refusal.reason


class Overran(Refused):
    """A policy has ignored its deadline, and its process has been killed."""


class NotFound(SteadyflowError):
    pass
