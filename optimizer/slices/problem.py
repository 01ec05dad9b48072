"""What is to be planned, and what a solution costs. Defaults are the paper's values (section 5.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field, model_validator

from optimizer.model import Match, Network
from optimizer.model.fields import Amount, Mbps, Name, Record
from optimizer.model.service import MIN_MBPS

Model = Literal["m1", "m2"]
Cores = Annotated[Amount, Field(ge=0.001, le=1e4)]
Milliseconds = Annotated[Amount, Field(le=1e6)]
Watts = Annotated[Amount, Field(le=1e6)]

DELAY_SEGMENTS = ((1.0, 0.0), (3.0, -2 / 3), (10.0, -16 / 3), (70.0, -178 / 3))
"""(slope, intercept) of the lines whose maximum is a link's queueing delay in ms (eq. 13)."""
MAX_DELAY_MS = 20.0
WATTS_PER_MS = 20.0
SLACK = 1e-9


def queueing_ms(utilisation: float) -> float:
    """
    >>> round(queueing_ms(0.2), 3), round(queueing_ms(1.0), 3)
    (0.2, 10.667)
    """
    return max(slope * utilisation + intercept for slope, intercept in DELAY_SEGMENTS)


class Computing(Record):
    """A computing service. Its delay falls in a line from `max_ms` at `min_cores` to `min_ms` (eq. 14)."""

    min_cores: Cores
    max_cores: Cores
    min_ms: Milliseconds
    max_ms: Milliseconds

    @model_validator(mode="after")
    def _ordered(self) -> "Computing":
        if self.min_cores > self.max_cores or self.min_ms > self.max_ms:
            raise ValueError("a minimum cannot be above its maximum")
        if self.min_cores == self.max_cores and self.min_ms != self.max_ms:
            raise ValueError("with a fixed number of cores, min_ms and max_ms must be equal")
        return self

    @property
    def spare_cores(self) -> float:
        return self.max_cores - self.min_cores

    @property
    def ms_per_core(self) -> float:
        return (self.max_ms - self.min_ms) / self.spare_cores if self.spare_cores else 0.0

    def delay_ms(self, cores: float) -> float:
        return self.max_ms - self.ms_per_core * (cores - self.min_cores)


SERVICES = tuple(
    Computing(min_cores=1, max_cores=cores, min_ms=0.5, max_ms=ms) for cores, ms in ((2, 3), (4, 6), (16, 60))
)


def merged(services: Sequence[Computing]) -> Computing:
    """The one service that stands for all under m1."""
    sums = {key: sum(getattr(service, key) for service in services) for key in Computing.model_fields}
    return Computing.model_construct(None, **sums)


def function_names(count: int) -> tuple[str, ...]:
    """What the controller calls a slice's services."""
    return tuple(f"slice-{number}" for number in range(1, count + 1))


class Power(Record):
    """Eq. 18. Each direction of a link counts on its own, and a data centre pays for its cores only."""

    link_w: Watts = 180.0
    link_w_per_mbps: Watts = 0.02
    server_w: Watts = 150.0
    core_w: Watts = 5.0


class Demand(Record):
    id: Name
    src: Name
    dst: Name
    mbps: Annotated[Mbps, Field(ge=MIN_MBPS)]
    max_delay_ms: Milliseconds | None = None
    match: Match | None = None

    @model_validator(mode="after")
    def _two_ends(self) -> "Demand":
        if self.src == self.dst:
            raise ValueError(f"src and dst are both {self.src!r}")
        return self


@dataclass(frozen=True)
class Slice:
    """One demand's simple path, and the node and the cores of each of its services."""

    path: tuple[str, ...]
    hosts: tuple[str, ...]
    cores: tuple[float, ...]


Solution = Sequence[Slice]
"""In the order of the demands."""


@dataclass(frozen=True)
class Score:
    objective: float
    power_w: float
    violation_ms: float
    delays_ms: list[float]


@dataclass(frozen=True)
class Problem:
    """`services` has one entry under m1. A data centre's cores in `network` are no limit."""

    network: Network
    demands: tuple[Demand, ...]
    datacenters: tuple[str, ...] = ()
    model: Model = "m2"
    services: tuple[Computing, ...] = SERVICES
    power: Power = field(default_factory=Power)
    max_delay_ms: float = MAX_DELAY_MS
    watts_per_ms: float = WATTS_PER_MS
    propagation: bool = False
    max_reroutes: int | None = None

    @cached_property
    def node_cores(self) -> dict[str, float]:
        return {n.name: math.inf if n.name in self.datacenters else n.cores for n in self.network.nodes}

    @cached_property
    def capacity_mbps(self) -> list[float]:
        return [link.capacity_mbps for link in self.network.links for _ in range(2)]

    @cached_property
    def propagation_ms(self) -> list[float]:
        return [link.delay_ms * self.propagation for link in self.network.links for _ in range(2)]

    @cached_property
    def thresholds_ms(self) -> list[float]:
        return [self.max_delay_ms if d.max_delay_ms is None else d.max_delay_ms for d in self.demands]

    @property
    def core_cost(self) -> float:
        """What a core adds to the objective, and so the fewest ms that it must save to be worth having."""
        return self.power.core_w / self.watts_per_ms

    def arcs_of(self, path: Sequence[str]) -> list[int]:
        return [self.network.arc_index[arc] for arc in pairwise(path)]

    def arc_ms(self, arc: int, load_mbps: float) -> float:
        return self.propagation_ms[arc] + queueing_ms(load_mbps / self.capacity_mbps[arc])

    def loads_mbps(self, solution: Solution) -> dict[int, float]:
        """The load on each arc that is on."""
        loads: dict[int, float] = {}
        for demand, chosen in zip(self.demands, solution, strict=True):
            for arc in self.arcs_of(chosen.path):
                loads[arc] = loads.get(arc, 0.0) + demand.mbps
        return loads

    def transit_ms(self, solution: Solution) -> list[float]:
        """The delay of each slice on its links."""
        delay = {arc: self.arc_ms(arc, load) for arc, load in self.loads_mbps(solution).items()}
        return [sum(delay[arc] for arc in self.arcs_of(chosen.path)) for chosen in solution]

    def score(self, solution: Solution) -> Score:
        """Eqs. 15, 16, 18 and 19."""
        loads, used, power = self.loads_mbps(solution), cores_by_node(solution), self.power
        power_w = power.link_w * len(loads) + power.link_w_per_mbps * sum(loads.values())
        power_w += power.server_w * len(used.keys() - self.datacenters) + power.core_w * sum(used.values())
        delays = [
            transit + processing_ms(self.services, chosen.cores)
            for transit, chosen in zip(self.transit_ms(solution), solution, strict=True)
        ]
        excess = (delay - threshold for delay, threshold in zip(delays, self.thresholds_ms, strict=True))
        violation_ms = math.fsum(ms for ms in excess if ms > SLACK)
        return Score(power_w / self.watts_per_ms + violation_ms, power_w, violation_ms, delays)


def processing_ms(services: Sequence[Computing], cores: Sequence[float]) -> float:
    return sum(service.delay_ms(given) for service, given in zip(services, cores, strict=True))


def cores_by_node(solution: Solution) -> dict[str, float]:
    used: dict[str, float] = {}
    for chosen in solution:
        for host, cores in zip(chosen.hosts, chosen.cores, strict=True):
            used[host] = used.get(host, 0.0) + cores
    return used
