"""Plans as JSON data: what `steadyflow plan --json` prints, and what `--save` keeps."""

from dataclasses import replace
from typing import Any

from optimizer.files import Document, network_to_data
from optimizer.model import link_key
from optimizer.model.codec import BookingData
from optimizer.model.fields import Name, Number, Record
from optimizer.model.functions import Catalogue
from optimizer.planning import Marker, Plan, Stage

VERSION = 1


class StageData(Record):
    label: str = ""
    bookings: tuple[BookingData, ...] = ()
    asleep: tuple[tuple[Name, Name], ...] = ()
    figures: dict[str, Number] | None = None
    markers: tuple[Marker, ...] = ()
    link_use: tuple[tuple[Name, Name, Number], ...] = ()

    @classmethod
    def of(cls, stage: Stage) -> "StageData":
        return cls(
            label=stage.label,
            bookings=tuple(map(BookingData.of, stage.bookings)),
            asleep=tuple(sorted(stage.asleep)),
            figures=dict(stage.figures),
            markers=tuple(stage.markers),
            link_use=tuple((*link, share) for link, share in stage.link_use.items()),
        )

    def stage(self) -> Stage:
        bookings = [booking.booking() for booking in self.bookings]
        asleep = frozenset(link_key(*link) for link in self.asleep)
        link_use = {link_key(a, b): share for a, b, share in self.link_use}
        return Stage(self.label, bookings, asleep, self.figures or {}, self.markers, link_use)


class _Frame(Record):
    """The keys that all plans have. Every other key is the kind's own."""

    version: int
    plan: Name
    method: Name
    objective: Number
    bound: Number | None = None
    network: Any
    catalogue: Any = None
    timeline: Any = ()


def stage_to_data(stage: Stage) -> dict[str, Any]:
    return StageData.of(stage).model_dump(mode="json", exclude_defaults=True)


def plan_to_data(plan: Plan) -> dict[str, Any]:
    assert _Frame.model_fields.keys().isdisjoint(plan.details)
    return {
        "version": VERSION,
        "plan": plan.kind,
        "method": plan.method,
        "objective": plan.objective,
        "bound": plan.bound,
        **plan.details,
        "network": network_to_data(plan.network),
        "catalogue": plan.network.catalogue.model_dump(mode="json", exclude_defaults=True),
        "timeline": [stage_to_data(stage) for stage in plan.timeline],
    }


def holds_plan(document: Document) -> bool:
    return isinstance(document.data, dict) and "plan" in document.data


def read_plan(document: Document) -> Plan:
    """Raises InputError. The kind's own part is not looked at: that is for its verifier."""
    if not holds_plan(document):
        raise document.error("this is no plan; `steadyflow plan KIND SCENARIO --save FILE` writes one")
    document.check_version()
    shared = {key: value for key, value in document.data.items() if key in _Frame.model_fields}
    frame = replace(document, data=shared).parse(_Frame)
    network = replace(document.network("network").network, catalogue=document.parse(Catalogue, "catalogue"))
    stages = document.parse(list[StageData] | None, "timeline") or []
    details = {key: value for key, value in document.data.items() if key not in shared}
    timeline = [stage.stage() for stage in stages]
    return Plan(frame.plan, frame.method, network, frame.objective, frame.bound, details, timeline)
