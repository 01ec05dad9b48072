"""The keys of a sweep file."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator, model_validator

from optimizer.model.fields import Amount, Count, Name, Record

MAX_SEEDS = 1_000_000
TimeLimit = Annotated[Amount, Field(le=1e7)]
_SEVERAL = Field(min_length=1), BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Values = Annotated[list[Any], _SEVERAL[0], _SEVERAL[1]]
Names = Annotated[list[Annotated[str, Field(min_length=1, max_length=4096)]], _SEVERAL[0], _SEVERAL[1]]
"""One may stand for a list of one."""


class Settings(Record):
    """Every combination of scenario, network, parameters, seed and policy or method is one run."""

    version: Any = None
    title: Name | None = None
    scenarios: Values | None = None
    networks: Values | None = None
    workload: dict[str, Any] | None = None
    policies: Names | None = None
    plan: Name | None = None
    methods: Names | None = None
    time_limit_s: TimeLimit | None = None
    parameters: dict[Name, Values] = Field(default_factory=dict)
    seeds: Any = 1
    seeded: Names | None = None
    metrics: Names | None = None
    timed: bool = False

    @field_validator("workload", mode="before")
    @classmethod
    def _by_name(cls, workload: Any) -> Any:
        return {"kind": workload} if isinstance(workload, str) else workload

    @model_validator(mode="after")
    def _one_problem(self) -> "Settings":
        if not (self.scenarios or self.networks):
            raise ValueError("a sweep needs networks, scenarios or both")
        if self.plan and self.policies:
            raise ValueError("a plan takes methods, not policies")
        if self.plan and self.workload:
            raise ValueError("a plan takes no workload; its demands come from the scenario")
        if self.methods and not self.plan:
            raise ValueError("methods need plan: KIND; for admission, list policies")
        return self


SeedCount = Annotated[Count, Field(ge=1, le=MAX_SEEDS)]
SeedList = Annotated[list[Annotated[Count, Field(lt=2**31)]], Field(min_length=1)]
