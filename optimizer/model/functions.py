"""The network functions that chains can ask for, what equipment draws, and the mix of synthetic requests.

The defaults are those of Varasteh, "Design, Implementation, and Evaluation of Network Resource Allocation and
Reconfiguration Algorithms", Section 2.6.1 and Tables 2.3 and 2.4.
"""

from ipaddress import IPv4Network
from typing import Annotated, Any, Literal

from pydantic import Field, field_serializer, field_validator, model_validator

from optimizer.errors import unknown
from optimizer.model.fields import Amount, Count, Mbps, Name, Record

Rate = Annotated[Mbps, Field(ge=0.001)]


class FirewallRule(Record):
    """Packets to drop. A field left out matches anything."""

    protocol: Literal["tcp", "udp", "icmp"] | None = None
    src_ip: IPv4Network | None = None
    dst_ip: IPv4Network | None = None
    dst_port: Annotated[Count, Field(ge=1, le=65535)] | None = None


class FunctionType(Record):
    """What one instance of a function needs, how much traffic it handles, and what it does in the lab."""

    cores: Amount
    mbps: Rate
    resources: dict[Name, Amount] = Field(default_factory=dict, description="Needs other than cores.")
    delay_ms: Amount = Field(0.0, description="Added to the processing delay, which is rate / mbps in ms.")
    stateful: bool = Field(False, description="Moving it breaks connections, so consolidation does not.")
    block: tuple[FirewallRule, ...] = ()
    command: tuple[Annotated[str, Field(pattern=r"^[^\x00]*$")], ...] = Field(
        (), description="A program and its arguments, run in place of the built-in function."
    )

    @model_validator(mode="after")
    def _one_behaviour(self) -> "FunctionType":
        if self.command and not self.command[0].strip():
            raise ValueError("command must start with a program")
        if self.command and self.block:
            raise ValueError("block has no effect on a function with a command of its own")
        return self


class Power(Record):
    """Watts drawn by equipment that is awake (eqs. 2.2 and 2.3). A link has two ports."""

    server_w: Amount = 299.0
    core_w: Amount = 13.875
    switch_w: Amount = 315.0
    port_w: Amount = 55.0


class ServiceType(Record):
    """A kind of synthetic request. Its rate is uniform between the two `mbps`; shares are relative."""

    functions: tuple[Name, ...] = Field(min_length=1, max_length=32)
    mbps: tuple[Rate, Rate]
    max_delay_ms: Amount | None = None
    share: Annotated[Amount, Field(gt=0)] = 1.0


class Workload(Record):
    """Synthetic requests for `plan chains`, drawn from the mix."""

    requests: Annotated[Count, Field(ge=1, le=100_000)]
    seed: Count = 0


class HoluOptions(Record):
    """The defaults are the paper's choice (Section 2.6.1). It leaves the number of attempts open."""

    centrality: Literal["closeness", "betweenness", "katz"] = "closeness"
    selection: Literal["lsd", "hnr"] = "lsd"
    attempts: Annotated[Count, Field(ge=1, le=10_000)] = 30


_FUNCTIONS: dict[str, dict[str, Any]] = {
    "NAT": {"cores": 2, "mbps": 500, "stateful": True},
    "FW": {"cores": 8, "mbps": 400, "block": [{"dst_port": 23}]},
    "TM": {"cores": 1, "mbps": 200},
    "VOC": {"cores": 2, "mbps": 580},
    "WOC": {"cores": 2, "mbps": 300},
    "IDPS": {"cores": 8, "mbps": 600},
}
_MIX = {
    name: ServiceType(functions=tuple(chain.split()), mbps=mbps, max_delay_ms=max_delay_ms, share=share)
    for name, chain, mbps, max_delay_ms, share in (
        ("web", "NAT FW TM WOC IDPS", (0.6, 1.0), 500, 18.2),
        ("voip", "NAT FW TM FW NAT", (0.384, 0.64), 100, 11.8),
        ("streaming", "NAT FW TM VOC IDPS", (24.0, 40.0), 100, 69.9),
        ("gaming", "NAT FW VOC WOC IDPS", (0.24, 0.5), 60, 0.1),
    )
}


class Catalogue(Record):
    """The `chains` section of a scenario or of the controller's settings.

    `functions` is laid over the defaults: a new name adds a function, a known one changes the fields that it
    gives, and null removes it. `mix` replaces the default mix as a whole.

    >>> Catalogue(functions={"FW": {"cores": 4}, "VOC": None}).functions["FW"].mbps
    400.0
    """

    functions: dict[Name, FunctionType] = Field(default_factory=dict, validate_default=True)
    power: Power = Power()
    mix: dict[Name, ServiceType] = Field(default_factory=_MIX.copy, min_length=1)
    workload: Workload | None = None
    holu: HoluOptions = HoluOptions()

    @field_validator("functions", mode="before")
    @classmethod
    def _over_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        merged: dict[str, Any] = dict(_FUNCTIONS)
        for name, entry in given.items():
            if entry is None and name in merged:
                del merged[name]
            elif isinstance(entry, dict):
                no_rules = {"block": ()} if entry.get("command") else {}
                merged[name] = {**_FUNCTIONS.get(name, {}), **no_rules, **entry}
            else:
                merged[name] = entry
        return merged

    @field_serializer("functions")
    def _in_full(self, functions: dict[str, FunctionType]) -> dict[str, Any]:
        """Whatever a dump left out would be back at its default once the dump is read."""
        dumps = {name: function.model_dump(mode="json") for name, function in functions.items()}
        return {**dict.fromkeys(_FUNCTIONS), **dumps}

    @model_validator(mode="after")
    def _mix_is_known(self) -> "Catalogue":
        if self.workload or self.mix != _MIX:
            for kind, service in self.mix.items():
                for name in service.functions:
                    if name not in self.functions:
                        raise ValueError(f"mix {kind!r}: {unknown('function', name, self.functions)}")
        return self
