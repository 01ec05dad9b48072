"""The one admission path that `simulate` and the live controller share."""

from optimizer.admission.decisions import Admission, Decision

__all__ = ["Admission", "Decision"]
