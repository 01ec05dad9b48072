"""What happens in a scenario."""

from typing import Literal

from pydantic import model_validator

from optimizer.model.fields import Amount, Mbps, Name, Record
from optimizer.model.service import Service

Action = Literal["add", "remove", "resize", "fail", "restore", "consolidate"]
ACTIONS: tuple[Action, ...] = ("add", "remove", "resize", "fail", "restore", "consolidate")


class Resize(Record):
    id: Name
    mbps: Mbps


class Event(Record):
    """One action at a time in seconds."""

    at: Amount = 0.0
    add: Service | None = None
    remove: Name | None = None
    resize: Resize | None = None
    fail: tuple[Name, Name] | None = None
    restore: tuple[Name, Name] | None = None
    consolidate: bool = False

    @model_validator(mode="after")
    def _one_action(self) -> "Event":
        if sum(bool(getattr(self, action)) for action in ACTIONS) != 1:
            raise ValueError(f"an event needs exactly one of {', '.join(ACTIONS)}")
        return self

    @property
    def service_id(self) -> str | None:
        subject = self.add or self.resize
        return subject.id if subject else self.remove

    @property
    def action(self) -> Action:
        return next(action for action in ACTIONS if getattr(self, action))
