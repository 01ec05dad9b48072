"""A CSV edge list: one row for each link."""

import re
from itertools import islice
from pathlib import Path
from unicodedata import normalize

from optimizer.errors import InputError
from optimizer.files.attributes import LINK_VALUES, check_capacity
from optimizer.files.demands import END_COLUMNS, matrix_header
from optimizer.files.draft import Draft, DraftLink, DraftNode
from optimizer.files.messages import some
from optimizer.files.quantities import heading
from optimizer.files.table import Table, fill, find_table, lines, missing_header, starts_as_number
from optimizer.files.text import Text

_COLUMNS = {"a": END_COLUMNS["src"], "b": END_COLUMNS["dst"], **LINK_VALUES}


def read_edge_list(text: Text) -> Draft:
    if matrix_header(text):
        raise InputError(
            f"{text.name}: this is a matrix; a network needs one row for each link: a, b, capacity_mbps"
        )
    table = find_table(text, _COLUMNS, tuple(LINK_VALUES), "links") or _without_header(text)
    if table is None:
        if text.name.lower().endswith((".csv", ".tsv")):
            raise missing_header(text, _COLUMNS, tuple(LINK_VALUES))
        formats = "YAML, JSON, GraphML, GML, SNDlib, or a table with the columns source and target"
        raise InputError(f"{text.name}: the format is not known; expected {formats}")
    draft = Draft(text.name, Path(text.name).stem, geographic=False, warnings=table.warnings)
    nodes: set[str] = set()
    for row in table.rows:
        ends = row.text("a"), row.text("b")
        values = {name: row.optional_number(name) for name in LINK_VALUES}
        typed, unit = row.cells.get("capacity_mbps", ""), table.units.get("capacity_mbps")
        check_capacity(draft, values["capacity_mbps"], typed, unit, row.place)
        draft.add_link(DraftLink(ends[0], ends[1], row.place, **values))
        for end in ends:
            if end not in nodes:
                nodes.add(end)
                draft.add_node(DraftNode(end, row.place))
    _check_header(table, nodes)
    spellings: dict[str, list[str]] = {}
    for node in draft.nodes:
        spellings.setdefault(re.sub(r"[\s.]", "", normalize("NFKC", node.id).casefold()), []).append(
            repr(node.id)
        )
    if alike := [" and ".join(names) for names in spellings.values() if names[1:]]:
        draft.warn(
            f"names that differ only in case, spaces or points ({some(alike)}): kept as different nodes"
        )
    return draft


def _check_header(table: Table, nodes: set[str]) -> None:
    """With two columns and nodes called a and b, the row `a,b` could be the header or a link."""
    header = table.header
    if header is None or len(header.cells) > 2 or nodes.isdisjoint(header.cells):
        return
    if not any(sorted(row.cells.values()) == sorted(header.cells) for row in table.rows):
        cause = "this row could be the header or a link; use the header source,target"
        raise InputError(f"{table.name}:{header.number}: {cause}")


def _without_header(text: Text) -> Table | None:
    """Rows of two names, then perhaps a capacity and a delay, with no row of headings."""
    headings = {heading(name).stem for column, others in _COLUMNS.items() for name in (column, *others)}
    for separator in ",;\t ":
        start = [line for line in islice(lines(text, separator, strict=False), 20) if not line.comment]
        if len(start) < 2 or not all(2 <= len(line.cells) <= 4 for line in start):
            continue
        first = start[0].cells
        numbers = all(map(starts_as_number, first[2:]))
        named = any(len(cell) > 2 and heading(cell).stem in headings for cell in first[:2])
        if numbers and not named and not (separator == "," and ";" in "".join(first)):
            names = list(_COLUMNS)[:4]
            note = f"no header row: the columns are read as {', '.join(names[: len(first)])}"
            table = Table(text.name, "links", warnings=[*text.warnings, note])
            return fill(table, names, lines(text, separator), separator)
    return None
