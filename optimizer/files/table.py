"""CSV as spreadsheets and people write it, and CSV that a spreadsheet will not run as formulas."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from optimizer.errors import InputError
from optimizer.files import limits
from optimizer.files.messages import counted, shown, some
from optimizer.files.quantities import DecimalMark, decimal_mark, heading, quantity
from optimizer.files.text import Text, read_text

Columns = Mapping[str, Sequence[str]]
"""Each column's name, with its other spellings. A unit in the name, as in `reach_km`, is the one returned."""

HEADER_WITHIN = 100
"""Rows of title and notes that may stand above the header."""
BLANKS = frozenset(("", "-", "–", "—", "n/a", "na", "#n/a", "null", "none"))
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


class Line(NamedTuple):
    number: int
    cells: list[str]
    comment: bool


@dataclass
class Table:
    name: str
    holding: str = "rows"
    header: Line | None = None
    mark: DecimalMark | None = None
    units: dict[str, str | None] = field(default_factory=dict)
    """The columns that were found, each with the unit in its heading."""
    rows: list["Row"] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Row:
    table: Table = field(repr=False)
    line: int
    cells: Mapping[str, str]

    @property
    def place(self) -> str:
        return f"{self.table.name}:{self.line}"

    def error(self, message: str, column: str) -> InputError:
        return InputError(f"{self.place}: {column}: {message}")

    def text(self, column: str) -> str:
        if not self.cells.get(column):
            raise self.error("the cell is empty", column)
        return self.cells[column]

    def number(self, column: str, signed: bool = False) -> float:
        """The cell, in the unit of the column's name. Refuses NaN, and a negative unless `signed`."""
        typed = self.text(column)
        try:
            value = quantity(typed, heading(column).unit, self.table.units.get(column), self.table.mark)
        except InputError as error:
            raise self.error(str(error), column) from None
        if value < 0 and not signed:
            raise self.error(f"cannot be negative, but is {typed}", column)
        return value

    def optional_number(self, column: str, signed: bool = False) -> float | None:
        return None if self.cells.get(column, "").casefold() in BLANKS else self.number(column, signed)


def read_table(source: str | Path | Text, columns: Columns, optional: Sequence[str] = ()) -> Table:
    """The rows under the first header that has every column but the `optional` ones. Raises InputError."""
    text = source if isinstance(source, Text) else read_text(source)
    table = find_table(text, columns, optional)
    if table is None:
        raise missing_header(text, columns, optional)
    return table


def find_table(
    text: Text, columns: Columns, optional: Sequence[str] = (), holding: str = "rows"
) -> Table | None:
    """As `read_table`, but None if there is no such header. What it is `holding` decides its limit."""
    spellings = _spellings(columns)
    for separator, header in sorted(header_candidates(text), key=lambda candidate: candidate[1].comment):
        named = {spellings.get(heading(cell).stem) for cell in header.cells}
        if named >= columns.keys() - optional and not any(map(starts_as_number, header.cells)):
            table = Table(text.name, holding, header, warnings=list(text.warnings))
            names = _name_columns(table, header, spellings)
            return fill(table, names, _below(table, header, lines(text, separator)), separator)
    return None


def starts_as_number(cell: str) -> bool:
    return bool(re.match(r"[-+]?[.,]?\d", cell))


def fill(table: Table, names: Sequence[str | None], body: Iterable[Line], separator: str) -> Table:
    """Add the lines as rows. `names` has the column at each position, or None for one that is not used."""
    skipped = []
    limit = {"rows": limits.ROWS, "links": limits.LINKS, "demands": limits.DEMANDS}[table.holding]
    for line in body:
        if line.comment:
            skipped += [str(line.number)] * (len(line.cells) > 1)
            continue
        if len(line.cells) > len(names):
            hint = "; quote a cell that holds a comma" if separator == "," else ""
            raise InputError(
                f"{table.name}:{line.number}: {len(line.cells)} cells, for {len(names)} columns{hint}"
            )
        limits.check_count(len(table.rows) + 1, limit, table.holding, table.name)
        cells = {name: cell for name, cell in zip(names, line.cells, strict=False) if name}
        table.rows.append(Row(table, line.number, cells))
    if skipped:
        table.warnings.append(
            f"{counted(len(skipped), 'row')} starting with # (line {some(skipped)}): skipped"
        )
    mark = decimal_mark(cell for row in table.rows for cell in row.cells.values())
    table.mark = mark or ("?" if separator == ";" else None)
    return table


def missing_header(text: Text, columns: Columns, optional: Sequence[str] = ()) -> InputError:
    """The error for a table without its header, about the row that comes nearest to being one."""
    spellings = _spellings(columns)
    required = [name for name in columns if name not in optional]

    def present(line: Line) -> set[str | None]:
        return {spellings.get(heading(cell).stem) for cell in line.cells} - {None}

    best = max(
        (line for _, line in header_candidates(text)), key=lambda line: len(present(line)), default=None
    )
    if best is None or not present(best):
        return InputError(f"{text.name}: found no header row with the columns {', '.join(required)}")
    missing = next((name for name in required if name not in present(best)), None)
    if missing is None:
        return InputError(f"{text.name}:{best.number}: a header row cannot hold numbers")
    own = [stem for stem, name in spellings.items() if name == missing]
    typos = [(cell, near) for cell in best.cells for near in get_close_matches(heading(cell).stem, own, 1)]
    hint = f"; did you mean {typos[0][1]!r} for {shown(typos[0][0])}?" if typos else ""
    return InputError(f"{text.name}:{best.number}: the header has no column {missing!r}{hint}")


def header_candidates(text: Text) -> Iterator[tuple[str, Line]]:
    """The first rows under each separator that the file might use."""
    limits.check_count(text.content.count("\n"), limits.ROWS, "rows", text.name)
    start = Text(text.content[:1_000_000], text.name)
    for separator in ",;\t| ":
        if separator == "," or separator in start.content:
            for line in islice(lines(start, separator, strict=False), HEADER_WITHIN):
                if separator != " " or not (line.comment or re.search(r"[,;|]", "".join(line.cells))):
                    yield separator, line


def lines(text: Text, separator: str, strict: bool = True) -> Iterator[Line]:
    """Each row that holds something, with its cells trimmed and the empty ones at its end left off."""
    source = io.StringIO(text.content)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    while True:
        number, offset = reader.line_num + 1, source.tell()
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if strict:
                raise InputError(f"{text.name}:{number}: not valid CSV: {error}") from None
            return
        if strict and reader.line_num > number and text.content.count('"', offset, source.tell()) % 2:
            raise InputError(f"{text.name}:{number}: a quote is never closed")
        cells = [_as_typed(cell.strip()) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Line(number, cells, text.content.startswith("#", offset))


def safe_cell(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe. `read_table` removes it."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    out = io.StringIO()
    plain = csv.writer(out, lineterminator="\n")
    quoted = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in (header, *rows):
        cells = [safe_cell(value) for value in row]
        # Where Excel divides at semicolons, an unquoted one would start a new cell.
        risky = any(isinstance(cell, str) and re.search(r"^#|[;\t\r]", cell) for cell in cells)
        (quoted if risky else plain).writerow(cells)
    return out.getvalue()


def _as_typed(cell: str) -> str:
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _below(table: Table, header: Line, every: Iterable[Line]) -> Iterator[Line]:
    """The lines under the header, less its repeats where files were joined. Two names alone may be data."""
    above = []
    for line in every:
        if line.number < header.number:
            above += [str(line.number)] * (len(line.cells) >= len(header.cells) and not line.comment)
        elif line.number > header.number and (line.cells != header.cells or len(line.cells) <= 2):
            yield line
    if above:
        table.warnings.append(
            f"{counted(len(above), 'full row')} above the header (line {some(above)}): skipped"
        )


def _spellings(columns: Columns) -> dict[str, str]:
    return {heading(spelling).stem: name for name, others in columns.items() for spelling in (name, *others)}


def _name_columns(table: Table, header: Line, spellings: Mapping[str, str]) -> list[str | None]:
    place = f"{table.name}:{header.number}"
    names = [spellings.get(heading(cell).stem) for cell in header.cells]
    for cell, name in zip(header.cells, names, strict=True):
        if name in table.units:
            raise InputError(
                f"{place}: two columns give {name}: {header.cells[names.index(name)]!r} and {cell!r}"
            )
        if name:
            table.units[name] = heading(cell).unit
    unused = [cell for cell, name in zip(header.cells, names, strict=True) if cell and not name]
    absent = [stem for stem, name in spellings.items() if name not in table.units]
    for cell in unused:
        if near := get_close_matches(heading(cell).stem, absent, 1, cutoff=0.82):
            raise InputError(f"{place}: unknown column {shown(cell)}; did you mean {spellings[near[0]]!r}?")
    if unused:
        table.warnings.append(
            f"{counted(len(unused), 'column')} not used: {some([shown(c) for c in unused])}"
        )
    return names
