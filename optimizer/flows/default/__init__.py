"""Policy `default`: places flows, makes room in safe steps, and plans backups that switches run alone."""

from optimizer.flows.default.policy import DefaultPolicy

__all__ = ["DefaultPolicy"]
