"""One point of a sweep's grid: what a worker is sent, and how it becomes a scenario."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from optimizer.errors import InputError
from optimizer.files import Document, Scenario, read_document, read_scenario
from optimizer.model import Event, Guarantee, Network
from optimizer.model.fields import Amount, Count, Mbps, Name, Number, Record
from optimizer.model.service import MIN_MBPS

Positive = Annotated[Amount, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Requests = Annotated[Count, Field(ge=1, le=100_000)]


class FlowWorkload(Record):
    """The online workload of the critical-flow paper, with its values as defaults."""

    kind: Literal["flows"]
    requests: Requests = 500
    critical_ratio: Share = 0.5
    demand_mbps: tuple[Annotated[Mbps, Field(ge=MIN_MBPS)], Mbps] = (30, 300)
    guarantee: Guarantee = "migratable"
    split: bool = True
    mean_gap_s: Annotated[Positive, Field(le=1e6)] = 25
    mean_lifetime_s: Annotated[Positive, Field(le=1e9)] = 1000

    @field_validator("demand_mbps")
    @classmethod
    def _low_to_high(cls, mbps: tuple[float, float]) -> tuple[float, float]:
        if mbps[0] > mbps[1]:
            raise ValueError("a range runs from low to high")
        return mbps

    def events(self, network: Network, seed: int) -> list[Event]:
        from optimizer.flows.workload import online_events

        return online_events(network, seed, **self.model_dump(exclude={"kind"}))


class ChainWorkload(Record):
    """Chains drawn from the scenario's mix, one each second. None leaves."""

    kind: Literal["chains"]
    requests: Requests = 100
    guarantee: Guarantee = "migratable"

    def events(self, network: Network, seed: int) -> list[Event]:
        from optimizer.chains.workload import draw_requests

        return [
            Event(at=second, add=request.model_copy(update={"guarantee": self.guarantee}))
            for second, request in enumerate(draw_requests(network, self.requests, seed))
        ]


WORKLOADS: dict[str, type[FlowWorkload | ChainWorkload]] = {"flows": FlowWorkload, "chains": ChainWorkload}


@dataclass(frozen=True)
class _Watched(Document):
    """A document that notes each file that it leads to."""

    opened: set[Path] = field(default_factory=set)

    def path(self, name: str) -> Path:
        path = super().path(name)
        self.opened.add(path)
        return path


class Case(Record):
    """A scenario with changes laid over it, and its workload.

    `source` is the scenario's file, or the scenario itself. `changes` and `seeded` name values by dotted
    path. `digests` lets a worker tell that it sees the same files as the sweep did.
    """

    source: str | dict[str, Any]
    folder: str
    changes: dict[str, Any]
    seeded: tuple[Name, ...] = ()
    workload: FlowWorkload | ChainWorkload | None = None
    digests: dict[str, str] = Field(default_factory=dict)

    def scenario(self, seed: int, opened: set[Path] | None = None) -> Scenario:
        """Raises InputError. The files that it reads are added to `opened`."""
        for name, digest in self.digests.items():
            if digest_of(Path(name)) != digest:
                raise InputError(f"{name} has changed since the sweep began, or this worker cannot see it")
        base = read_document(self.source) if isinstance(self.source, str) else Document(self.source)
        data = base.data
        for path, value in {**self.changes, **dict.fromkeys(self.seeded, seed)}.items():
            data = with_value(data, path.split("."), value)
        folder = base.folder if isinstance(self.source, str) else Path(self.folder)
        seen = set() if opened is None else opened
        scenario = read_scenario(_Watched(_seeded(data, seed), base.name, folder, base.text, seen))
        if self.workload is None:
            return scenario
        if len(scenario.network.nodes) < 2:
            raise InputError("a workload needs a network of at least two nodes")
        events = (*scenario.events, *self.workload.events(scenario.network, seed))
        return replace(scenario, events=tuple(sorted(events, key=lambda event: event.at)))


def digest_of(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    except OSError:
        return None


def with_value(data: Any, keys: list[str], value: Any) -> Any:
    """A copy of the data with one value set. A network's name grows into its mapping form on the way.

    >>> with_value({"network": "ring:5"}, ["network", "cores"], 8)
    {'network': {'source': 'ring:5', 'cores': 8}}
    """
    if not keys:
        return value
    key, *rest = keys
    if isinstance(data, list):
        if not (key.isdecimal() and int(key) < len(data)):
            raise InputError(f"{key!r} is no position in a list of {len(data)}; the first is 0")
        return [with_value(item, rest, value) if at == int(key) else item for at, item in enumerate(data)]
    if not isinstance(data, dict | None):
        raise InputError(f"cannot set {key!r} inside the value {str(data)[:40]!r}")
    inner = (data or {}).get(key)
    if key in ("network", "demands") and rest and isinstance(inner, str):
        inner = {"source": inner}
    return {**(data or {}), key: with_value(inner, rest, value)}


def _seeded(data: Any, seed: int) -> Any:
    """Give the run's seed to a network and to synthetic chains, where they have none of their own."""
    document = Document(data)
    network = document.get("network")
    source = network if isinstance(network, str) else document.get("network", "source")
    if source is not None and "seed=" not in str(source) and document.get("network", "seed") is None:
        data = with_value(data, ["network", "seed"], seed)
    if isinstance(workload := document.get("chains", "workload"), dict) and "seed" not in workload:
        data = with_value(data, ["chains", "workload", "seed"], seed)
    return data
