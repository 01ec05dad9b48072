"""How a lab is built and what traffic it sends: the `lab` section of a scenario."""

from typing import Annotated, Literal

from pydantic import Field

from optimizer.errors import unknown
from optimizer.files import Scenario
from optimizer.model.fields import Amount, Mbps, Name, Record


class Flood(Record):
    """Unreserved traffic for the whole run."""

    src: Name
    dst: Name
    mbps: Annotated[Mbps, Field(gt=0)]


class LabOptions(Record):
    datapath: Literal["auto", "kernel", "user"] = "auto"
    bfd_ms: Annotated[int, Field(ge=1, le=60_000, strict=True)] | None = None
    """The interval of BFD on every link, which is off without it."""
    cut: Literal["carrier", "silent"] = "carrier"
    """What a `fail` event does."""
    priority: bool = True
    static_arp: bool = True
    userspace_delay: bool = False
    """Whether a process delays the links where the kernel has no netem."""
    scale: Annotated[Amount, Field(gt=0, le=1)] | None = None
    """The factor on every rate. Without it the lab chooses one that the machine can forward."""
    floods: tuple[Flood, ...] = Field(default=(), max_length=1000)
    send_mbps: dict[Name, Mbps] = Field(default_factory=dict)
    """What a service's probe sends, where that is not the rate that it reserved."""
    tail_s: Annotated[Amount, Field(le=86_400)] = 2.0
    """How long traffic goes on after the last event."""


def read_options(scenario: Scenario) -> LabOptions:
    """The scenario's `lab` section. Raises InputError."""
    document = scenario.document
    options = document.parse(LabOptions, "lab")
    for index, flood in enumerate(options.floods):
        for end in ("src", "dst"):
            with document.at("lab", "floods", index, end):
                scenario.network.node(getattr(flood, end))
        if flood.src == flood.dst:
            raise document.error(f"src and dst are both {flood.src!r}", "lab", "floods", index)
    added = {event.add.id for event in scenario.events if event.add}
    for name in options.send_mbps:
        if name not in added:
            raise document.error(unknown("service", name, added), "lab", "send_mbps", name)
    return options
