"""The network functions that chains can ask for."""

from pydantic import Field

from optimizer.model.fields import Amount, Mbps, Name, Record


class FunctionType(Record):
    """What one instance of a function needs, and how much traffic it handles."""

    cores: Amount
    mbps: Mbps


class Catalogue(Record):
    """The `chains` section of a scenario or of the controller's settings."""

    functions: dict[Name, FunctionType] = Field(default_factory=dict)
