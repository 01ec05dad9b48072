"""Numbers and headings as people type them: `1e3`, `2,5`, `1 Gbps`, `Capacity (Gbit/s)`."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal, NamedTuple

from optimizer.errors import InputError
from optimizer.files.messages import shown

DecimalMark = Literal[".", ",", "?"]
"""The mark that a file uses. With "?", nothing in it tells whether `1.250` is one or a thousand and more."""

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_UNITS = {
    **{
        prefix + spelling: ("rate", mbps)
        for prefix, mbps in _PREFIXES.items()
        for spelling in ("bps", "bit/s", "b/s", "bit", "bits", "bitps", "bitpersec")
    },
    **{unit: ("time", ms) for unit, ms in (("us", 1e-3), ("μs", 1e-3), ("ms", 1.0), ("s", 1e3))},
    **{
        unit: ("length", km) for unit, km in (("m", 1e-3), ("km", 1.0), ("mi", 1.609344), ("miles", 1.609344))
    },
}
_QUANTITY = re.compile(r"([-+−]?)([0-9.,][0-9.,'’ \xa0\u202f]*)([eE][-+]?[0-9]+)?\s*([^\W\d][\w/]*)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,'’ \xa0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]*)?")
_LAST_WORD = re.compile(r"(?:^(?!.+[KMGT]bps$)|[ _-]+(?:in )?|(?=[KMGT]bps$))([^\W_]+(?:/s)?)$")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


class Heading(NamedTuple):
    stem: str
    unit: str | None


@lru_cache(maxsize=1024)
def heading(text: str) -> Heading:
    """A column's or an attribute's name, without case and punctuation, and apart from its unit.

    >>> heading("Link capacity (Gbit/s)"), heading("delay_ms")
    (Heading(stem='linkcapacity', unit='Gbit/s'), Heading(stem='delay', unit='ms'))
    """
    text, unit = text[:200].strip(), None
    if text == "LinkSpeedRaw":  # The Topology Zoo's name for a speed in bit/s.
        return Heading("linkspeed", "bps")
    if found := re.fullmatch(r"(.*?)[(\[](.+)[)\]]", text):
        text, unit = found[1] or found[2], found[2].strip()
    elif (found := _LAST_WORD.search(text)) and found[1].casefold() in _UNITS:
        text, unit = text[: found.start()] or found[1], found[1]
    stem = re.sub(r"[\W_]+", "", text.casefold())
    bare_rate = unit == text and _UNITS.get(text.casefold(), ("",))[0] == "rate"
    return Heading("mbps" if bare_rate else stem, unit)


def decimal_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The mark that those of the cells which can be read in only one way agree on."""
    seen: set[DecimalMark] = set()
    for cell in cells:
        found = _QUANTITY.fullmatch(cell) if "," in cell or "." in cell else None
        if found and not _EITHER.fullmatch(digits := found[2].strip()):
            grouped = _GROUPED.fullmatch(digits)
            rest = digits.replace(grouped[1], "") if grouped else digits
            if rest.count(",") + rest.count(".") == 1:
                seen.add("," if "," in rest else ".")
    return seen.pop() if len(seen) == 1 else None


def quantity(
    text: str, unit: str | None = None, stated: str | None = None, mark: DecimalMark | None = None
) -> float:
    """A finite number in `unit`. It is converted from its own unit, or else from the `stated` one.

    Without a `mark`, a point is decimal and `1,250` is ambiguous. Raises InputError with the cause alone.

    >>> quantity("2,5 Gbps", "mbps"), quantity("1e3", "ms", stated="us")
    (2500.0, 1.0)
    """
    found = _QUANTITY.fullmatch(text.strip()) if len(text) < 100 else None
    try:
        if not found or (found[4] and not unit):
            raise ValueError
        value = float(_plain(found[2].strip(), mark) + (found[3] or ""))
    except ValueError:
        raise InputError(f"expected a number, not {shown(text)}") from None
    if unit and (given := found[4] or stated) and (factor := _factor(given, unit)) != 1:
        value = float(f"{value * factor:.15g}")
    if not math.isfinite(value):
        raise InputError(f"expected a finite number, not {shown(text)}")
    return -value if found[1] in ("-", "−") else value


def _plain(digits: str, mark: DecimalMark | None) -> str:
    if _EITHER.fullmatch(digits):
        used = digits[-4]
        if mark == "?" or (mark is None and used == ","):
            whole, fraction = digits.replace(used, ""), digits.replace(used, ".")
            raise InputError(
                f"{digits!r} is ambiguous: write {whole} for thousands, or {digits}0 for {fraction}"
            )
        return digits.replace(used, "." if mark in (used, None) else "")
    if grouped := _GROUPED.fullmatch(digits):
        digits = digits.replace(grouped[1], "")
    return digits.replace(",", ".")


def _factor(given: str, unit: str) -> float:
    kind, size = _UNITS[unit.casefold()]
    if kind == "rate" and re.search(r"B/s|Bps|yte", given):
        raise InputError(f"{given!r} reads as bytes per second; give bits, as in Mbps")
    spelling = given.casefold() + "bps" * (kind == "rate" and given in ("k", "K", "M", "G", "T"))
    given_kind, given_size = _UNITS.get(spelling, ("", 0.0))
    if given_kind != kind:
        raise InputError(f"{given[:40]!r} is not a known unit of {kind}")
    return given_size / size
