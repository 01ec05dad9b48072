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


class Refused(SteadyflowError):
    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.detail)
        self.refusal, self.reason = refusal, refusal.reason


class NotFound(SteadyflowError):
    pass
