"""The chain policies, by the names under which they are looked up."""

from optimizer.chains.baselines import Bcsp, Cpvnf
from optimizer.chains.default import DefaultPolicy
from optimizer.chains.holu import Holu

__all__ = ["Bcsp", "Cpvnf", "DefaultPolicy", "Holu"]
