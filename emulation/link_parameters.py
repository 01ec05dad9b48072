"""Reads and checks the parameters of a SteadyflowLink, which are spelt as those of Mininet's TCLink."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from emulation.shaping import BURST_MS
from optimizer.errors import InputError, unknown

_MS_PER_UNIT = {"": 0.001, "us": 0.001, "ms": 1.0, "s": 1000.0}
_TIME = re.compile(r"([0-9.]+(?:e[-+]?[0-9]+)?) ?(?:([um]?s)(?:ecs?)?)?")
_LONGEST_MS = 60_000
_OTHER_QUEUES = ("use_hfsc", "use_tbf", "latency_ms", "enable_ecn", "enable_red", "speedup")
_OFFLOADS = ("gro", "txo")
_OURS = ("bw", "delay", "jitter", "loss", "max_queue_size", "burst_ms")
_HARMLESS = ("use_htb", "disable_gro", "rxo", "ip", "mac", "up", "ifconfig", "port", "moveIntfFn")


@dataclass(frozen=True)
class Direction:
    """What is asked of one direction of a link. None stands for what is not given."""

    capacity_mbps: float | None
    delay_ms: float
    jitter_ms: float
    loss_percent: float
    bulk_packets: int | None
    burst_ms: float

    @property
    def needs_netem(self) -> bool:
        return bool(self.delay_ms or self.jitter_ms or self.loss_percent)


def read_direction(params: Mapping[str, Any], place: str) -> Direction:
    """Raises InputError, which starts with `place`, for a parameter that is wrong or cannot be honoured."""
    for name, value in params.items():
        if name in _OTHER_QUEUES and value:
            raise InputError(f"{place}: {name} cannot be kept, as the link needs its own queues for priority")
        if name in _OFFLOADS and value:
            raise InputError(f"{place}: {name} cannot be kept, as the link's queues must see single packets")
    queue = number(params.get("max_queue_size"), "max_queue_size", "packets", 1, 1e6, place)
    burst_ms = number(params.get("burst_ms"), "burst_ms", "ms", 0, 10_000, place)
    return Direction(
        capacity_mbps=number(params.get("bw"), "bw", "Mbit/s", 0.001, 100_000, place),
        delay_ms=_milliseconds(params.get("delay"), "delay", place),
        jitter_ms=_milliseconds(params.get("jitter"), "jitter", place),
        loss_percent=number(params.get("loss"), "loss", "percent", 0, 100, place) or 0.0,
        bulk_packets=None if queue is None else round(queue),
        burst_ms=BURST_MS if burst_ms is None else burst_ms,
    )


def strangers(params: Mapping[str, Any]) -> list[str]:
    """A sentence for each parameter that no link knows. Topos keep notes of their own among them."""
    known = (*_OURS, *_OTHER_QUEUES, *_OFFLOADS, *_HARMLESS)
    return [unknown("parameter", name, (*_OURS, "mtu", "shape_edge")) for name in params if name not in known]


def number(value: Any, name: str, unit: str, least: float, most: float, place: str) -> float | None:
    """The value as a number, or None if it is None. Raises InputError unless it lies in the range."""
    if value is None:
        return None
    try:
        if not isinstance(value, bool) and least <= float(value) <= most:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{place}: {name} must be a number from {least:,g} to {most:,.0f} ({unit}), not {value!r}"
    )


def _milliseconds(value: Any, name: str, place: str) -> float:
    """A time as `tc` reads it: without a unit it is in microseconds."""
    if value is None or value == "":
        return 0.0
    try:
        if found := _TIME.fullmatch(str(value).strip().lower()):
            milliseconds = float(found[1]) * _MS_PER_UNIT[found[2] or ""]
            if milliseconds <= _LONGEST_MS:
                return milliseconds
    except ValueError:
        pass
    raise InputError(f"{place}: {name} must be a time such as '5ms', up to '60s', not {value!r}")
