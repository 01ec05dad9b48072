"""How a lab is built and what traffic it sends: the `lab` section of a scenario."""

from typing import Annotated, Literal

from pydantic import Field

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
    scale: Annotated[Amount, Field(gt=0, le=1)] | None = None
    """The factor on every rate. Without it the lab chooses one that the machine can forward."""
    floods: tuple[Flood, ...] = Field((), max_length=1000)
    send_mbps: dict[Name, Mbps] = Field(default_factory=dict)
    """What a service's probe sends, where that is not the rate that it reserved."""
    tail_s: Annotated[Amount, Field(le=86_400)] = 2.0
    """How long traffic goes on after the last event."""
