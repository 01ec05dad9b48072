"""Policy `shortest-path`: no admission and no care, for comparison."""

from optimizer.model import Service
from optimizer.policy import Policy


class ShortestPath(Policy):
    """Treats every flow as best-effort, so it takes the plain path with no reservation, meter or priority."""

    def terms(self, request: Service) -> Service:
        return request.model_copy(update={"guarantee": "best-effort", "unprotected": ()})
