"""What is planned: fibres, transponders and growing traffic. Plain data, with no solver."""

import random
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, model_validator

from optimizer.model import Network
from optimizer.model.fields import Amount, Count, Name, Number, Record
from optimizer.optical.modes import Mode, synthetic_modes

METHODS = ("default", "approach-1", "approach-2", "approach-3")
Objective = Literal["min-lp", "max-dr", "max-dr-min-lp", "min-lp-max-dr"]
Gbps = Annotated[Number, Field(ge=1e-6, le=1e6)]


class Line(Record):
    """What every link is built of: a ROADM and its booster, then equal spans with an amplifier after each.

    Each amplifier makes up the loss before it, and all signals are launched at one power density.
    """

    slots: Annotated[Count, Field(ge=1, le=1024)] = 384
    start_thz: Annotated[Number, Field(ge=180, le=240)] = 191.3
    span_km: Annotated[Number, Field(ge=10, le=400)] = 80.0
    loss_db_per_km: Annotated[Number, Field(ge=0.05, le=1)] = 0.2
    dispersion_ps_per_nm_km: Annotated[Number, Field(ge=1, le=30)] = 16.7
    gamma_per_w_km: Annotated[Number, Field(ge=0, le=10)] = 1.27
    noise_figure_db: Annotated[Number, Field(ge=0, le=20)] = 5.5
    roadm_loss_db: Annotated[Number, Field(ge=0, le=40)] = 18.0
    launch_uw_per_ghz: Annotated[Number, Field(ge=0.1, le=1000)] = 20.0
    margin_db: Annotated[Number, Field(ge=0, le=20)] = 1.0


class Power(Record):
    lightpath_w: Amount = 120.0
    w_per_gbps: Amount = 0.18

    def of(self, mode: Mode) -> float:
        """One lightpath's term in eq. 3.3."""
        return self.lightpath_w + self.w_per_gbps * mode.rate_gbps


class Demand(Record):
    """Traffic in the first year. Lightpaths are duplex, so it is the rate in each direction."""

    id: Name
    src: Name
    dst: Name
    gbps: Gbps

    @model_validator(mode="after")
    def _leaves_its_node(self) -> "Demand":
        if self.src == self.dst:
            raise ValueError(f"src and dst are both {self.src!r}")
        return self


class Settings(Record):
    years: Annotated[Count, Field(ge=1, le=50)] = 10
    growth_pct: Annotated[Number, Field(ge=0, le=300)] = 30.0
    deviation_pct: Annotated[Number, Field(ge=0, le=100)] = 15.0
    paths: Annotated[Count, Field(ge=1, le=20)] = 3
    objective: Objective = "min-lp-max-dr"
    overprovision_gbps: Annotated[Number, Field(ge=0, le=10_000)] = 150.0
    full_band: bool = False
    line: Line = Line()
    power: Power = Power()


@dataclass(frozen=True)
class Problem:
    """Every link of `network` has its `length_km`."""

    network: Network
    demands: tuple[Demand, ...]
    modes: tuple[Mode, ...] = field(default_factory=synthetic_modes)
    settings: Settings = field(default_factory=Settings)

    def forecast(self, year: int) -> list[float]:
        """Each demand's expected Gbit/s. The first year is 0."""
        return [demand.gbps * (1 + self.settings.growth_pct / 100) ** year for demand in self.demands]

    def traffic(self, seed: int) -> list[list[float]]:
        """Gbit/s by year and demand. From the second year on it strays from the forecast, but never falls."""
        rng, spread = random.Random(seed), self.settings.deviation_pct / 100
        years = [self.forecast(0)]
        for year in range(1, self.settings.years):
            drawn = [round(gbps * rng.uniform(1 - spread, 1 + spread), 6) for gbps in self.forecast(year)]
            years.append(list(map(max, drawn, years[-1])))
        return years
