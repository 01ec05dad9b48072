"""Transponder modes: the synthetic table, and the reader of a user's own."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated

from pydantic import Field, model_validator

from optimizer.errors import InputError
from optimizer.files import limits
from optimizer.files.draft import validated
from optimizer.files.table import Row, read_table
from optimizer.model.fields import Count, Name, Number, Record

SLOT_GHZ = 12.5
REFERENCE_GHZ = 12.5
"""OSNR counts the noise in 0.1 nm."""
ROLL_OFF = 0.15
MOST_MODES = 100

_COLUMNS = {
    "name": ("mode", "id"),
    "rate_gbps": ("data rate", "bit rate", "line rate", "capacity", "gbps"),
    "width_ghz": ("width", "bandwidth", "bandwidth ghz", "spacing", "spacing ghz", "channel width"),
    "min_osnr_db": ("min osnr", "minimum osnr", "minimum osnr db", "required osnr", "osnr", "osnr db"),
    "modulation": ("modulation format", "format"),
    "gbaud": ("symbol rate", "symbol rate gbaud", "baud rate", "baud rate gbaud"),
    "reach_km": ("optical reach", "max reach"),
}
_FIXED_UNITS = {"width_ghz": "GHz", "min_osnr_db": "dB|dB/0.1 ?nm", "gbaud": "GBd|Gbaud"}
"""Units that the table reader does not convert. The first of each is the one to ask for."""


class Mode(Record):
    """One setting of a bandwidth-variable transponder (eq. 3.2)."""

    name: Name | None = None
    rate_gbps: Annotated[Count, Field(ge=1, le=10_000)]
    width_ghz: Annotated[Number, Field(ge=SLOT_GHZ, le=1000)]
    min_osnr_db: Annotated[Number, Field(ge=0, le=60)]
    modulation: Name | None = None
    gbaud: Annotated[Number, Field(ge=1)] | None = None
    reach_km: Annotated[Number, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _fits_the_grid(self) -> "Mode":
        if self.width_ghz % SLOT_GHZ:
            raise ValueError(f"width_ghz must be a multiple of {SLOT_GHZ}, not {self.width_ghz:g}")
        if self.signal_ghz > self.width_ghz:
            raise ValueError(f"{self.signal_ghz:g} GBd do not fit in {self.width_ghz:g} GHz")
        return self

    @cached_property
    def label(self) -> str:
        return self.name or " ".join(filter(None, (f"{self.rate_gbps}G/{self.width_ghz:g}", self.modulation)))

    @cached_property
    def slots(self) -> int:
        return round(self.width_ghz / SLOT_GHZ)

    @cached_property
    def signal_ghz(self) -> float:
        """The symbol rate, which is the width of the signal's flat top."""
        return self.gbaud or self.width_ghz / (1 + ROLL_OFF)


def synthetic_modes() -> tuple[Mode, ...]:
    """26 stand-ins for the paper's unpublished modes.

    Each needs Shannon's SNR for two polarisations, plus a gap of 3 dB and 0.9 dB for each 100 Gbit/s. That
    line is fitted to the four examples of Table 3.1.
    """
    rates_by_width = {37.5: (100, 250), 50.0: (100, 350), 62.5: (150, 500), 75.0: (250, 600)}
    modes = []
    for width_ghz, (lowest, highest) in rates_by_width.items():
        gbaud = width_ghz / (1 + ROLL_OFF)
        for rate_gbps in range(lowest, highest + 1, 50):
            shannon = (2 ** (rate_gbps / (2 * gbaud)) - 1) * gbaud / REFERENCE_GHZ
            osnr_db = round(10 * math.log10(shannon) + 3 + 0.009 * rate_gbps, 1)
            modes.append(Mode(rate_gbps=rate_gbps, width_ghz=width_ghz, min_osnr_db=osnr_db))
    return tuple(modes)


def read_modes(path: str | Path, slots: int) -> tuple[tuple[Mode, ...], list[str]]:
    """The modes in a CSV file, for a band of so many slots, and warnings. An InputError names the row."""
    table = read_table(path, _COLUMNS, optional=("name", "modulation", "gbaud", "reach_km"))
    if not table.rows:
        raise InputError(f"{table.name}: the table has no modes")
    for column, units in _FIXED_UNITS.items():
        if (stated := table.units.get(column)) and not re.fullmatch(units, stated, re.IGNORECASE):
            place = f"{table.name}:{table.header.number if table.header else 1}"
            raise InputError(f"{place}: {column}: give it in {units.partition('|')[0]}, not {stated[:20]!r}")
    modes = tuple(_mode(row) for row in table.rows)
    check_modes(modes, [row.place for row in table.rows], slots)
    return modes, table.warnings


def check_modes(modes: Sequence[Mode], places: Sequence[str], slots: int) -> None:
    seen: set[str] = set()
    for mode, place in zip(modes, places, strict=True):
        if mode.label in seen:
            raise InputError(f"{place}: mode {mode.label!r} is listed twice; give each a name of its own")
        if mode.slots > slots:
            raise InputError(f"{place}: {mode.width_ghz:g} GHz is wider than the band of {slots} slots")
        seen.add(mode.label)
        limits.check_count(len(seen), MOST_MODES, "modes", place)


def _mode(row: Row) -> Mode:
    if row.cells.get("name", "").casefold() in ("total", "sum", "grand total"):
        raise row.error("this looks like a row of totals; delete it, or rename the mode", "name")
    bare = {
        column: re.sub(rf"(?<=\d) ?({units})$", "", row.cells.get(column, ""), flags=re.IGNORECASE)
        for column, units in _FIXED_UNITS.items()
    }
    row = replace(row, cells={**row.cells, **bare})
    return validated(
        Mode,
        row.place,
        **{column: row.cells.get(column) or None for column in ("name", "modulation")},
        **{column: row.number(column) for column in ("rate_gbps", "width_ghz", "min_osnr_db")},
        **{column: row.optional_number(column) for column in ("gbaud", "reach_km")},
    )
