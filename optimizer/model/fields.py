"""Field types for everything that users write, in files or to the API."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

MAX_MBPS = 1e9
MAX_NAME_LENGTH = 200
_RATE = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([kmgt]?)(?:bps|bit/s|b/s|bits?)\s*", re.IGNORECASE)
_MBPS_PER = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}


class Record(BaseModel):
    """Frozen once read. Unknown keys, NaN and infinity are errors, and a node called 10 is the text "10"."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _in_mbps(value: Any) -> Any:
    if isinstance(value, str) and (found := _RATE.fullmatch(value)):
        if re.search(r"B(ps|/s)", value) and not value.isupper():
            raise ValueError(f"{value!r} reads as bytes per second; give bits, as in '10 Mbps'")
        return float(found[1]) * _MBPS_PER[found[2].lower()]
    return _not_boolean(value)


def _printable(name: str) -> str:
    if not name.strip():
        raise ValueError("a name cannot be blank")
    if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
        raise ValueError("a name cannot hold control characters")
    return name


Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), AfterValidator(_printable)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Amount = Annotated[float, Field(ge=0, le=1e12), BeforeValidator(_not_boolean)]
Count = Annotated[int, Field(ge=0), BeforeValidator(_not_boolean)]
Mbps = Annotated[float, Field(ge=0, le=MAX_MBPS), BeforeValidator(_in_mbps)]
"""A rate: a number of Mbit/s, or text with a unit such as `1 Gbps`."""
