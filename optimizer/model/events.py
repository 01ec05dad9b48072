"""What happens in a scenario."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic import model_validator

from optimizer.model.fields import Amount, Mbps, Name, Record
from optimizer.model.network import Failure, Network
from optimizer.model.service import Service

Action = Literal["add", "remove", "resize", "fail", "restore", "consolidate"]
ACTIONS: tuple[Action, ...] = ("add", "remove", "resize", "fail", "restore", "consolidate")
Equipment = tuple[Name, Name] | Name
"""What can fail: the link between two nodes, or a node's switch."""


class Resize(Record):
    id: Name
    mbps: Mbps


class Event(Record):
    """One action at a time in seconds."""

    at: Amount = 0.0
    add: Service | None = None
    remove: Name | None = None
    resize: Resize | None = None
    fail: Equipment | None = None
    restore: Equipment | None = None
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
    def equipment(self) -> dict[str, Any]:
        """What fails or is restored, as reports show it: `node` or `link`. Empty for other events."""
        subject = self.fail or self.restore
        if subject is None:
            return {}
        return {"node": subject} if isinstance(subject, str) else {"link": list(subject)}

    @property
    def subject(self) -> str:
        """The service, node or link that the event is about, for people."""
        subject = self.service_id or self.fail or self.restore or ""
        return subject if isinstance(subject, str) else " - ".join(subject)

    @property
    def action(self) -> Action:
        return next(action for action in ACTIONS if getattr(self, action))


@dataclass(frozen=True)
class Outage:
    """The links, switches and functions that have failed. A link works once it and both its ends do.

    `sites` are the dead functions, each as (node, function). Their switches go on forwarding.
    """

    links: Failure = frozenset()
    switches: frozenset[str] = frozenset()
    sites: frozenset[tuple[str, str]] = frozenset()

    def after(self, event: Event, network: Network) -> "Outage":
        """The outage after a `fail` or a `restore`. Raises InputError for an unknown node or link."""
        subject = event.fail or event.restore
        if subject is None:
            return self
        if isinstance(subject, str):
            node = {network.node(subject).name}
            return replace(self, switches=self.switches | node if event.fail else self.switches - node)
        link = {network.link(*subject).key}
        return replace(self, links=self.links | link if event.fail else self.links - link)

    def down(self, network: Network) -> Failure:
        """All links that carry nothing."""
        return self.links.union(*(network.switch_failures[node] for node in self.switches))
