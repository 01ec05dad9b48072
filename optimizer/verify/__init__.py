"""The independent check of every allocation and every step.

It reads the model's plain data and does all its own arithmetic: it shares no code with a solver or with the
ledger, so that a slip in one of those cannot hide itself.
"""

from optimizer.verify.steps import Verifier
from optimizer.verify.violation import SwitchOverload, TooLate, Violation

__all__ = ["SwitchOverload", "TooLate", "Verifier", "Violation"]
