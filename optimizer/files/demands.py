"""Demands in CSV: a list with one row for each, or a matrix with a row for each source."""

from collections.abc import Collection

from optimizer.errors import InputError, unknown
from optimizer.files import limits
from optimizer.files.draft import DraftDemand
from optimizer.files.messages import shown, some
from optimizer.files.quantities import heading
from optimizer.files.table import (
    BLANKS,
    HEADER_WITHIN,
    Line,
    Row,
    Table,
    fill,
    find_table,
    header_candidates,
    lines,
    missing_header,
    starts_as_number,
)
from optimizer.files.text import Text

END_COLUMNS = {
    "src": ("a", "src", "source", "from", "origin", "node a", "node 1", "source node", "start", "u"),
    "dst": (
        "b",
        "dst",
        "target",
        "to",
        "destination",
        "dest",
        "node b",
        "node z",
        "node 2",
        "target node",
        "end",
        "v",
    ),
}
RATE_NAMES = ("demand", "traffic", "volume", "value", "demand value")
_COLUMNS = {**END_COLUMNS, "mbps": (*RATE_NAMES, "rate", "bandwidth", "bw"), "id": ("name", "demand id")}


def read_demand_table(text: Text, nodes: Collection[str] = ()) -> tuple[list[DraftDemand], list[str]]:
    """The demands and the warnings. The network's `nodes` help to find a matrix that is not square."""
    if found := matrix_header(text, nodes):
        return _read_matrix(text, *found, nodes)
    if table := find_table(text, _COLUMNS, ["id"], "demands"):
        if table.units["mbps"] is None and any(not row.text("mbps")[-1].isalpha() for row in table.rows):
            table.warnings.append("demands have no unit: read as Mbit/s")
        return [
            DraftDemand(row.cells.get("id"), row.text("src"), row.text("dst"), row.number("mbps"), row.place)
            for row in table.rows
        ], table.warnings
    raise InputError(
        f"{missing_header(text, _COLUMNS, ['id'])} (or give a matrix, with nodes along both sides)"
    )


def holds_demands(text: Text) -> bool:
    """Whether a table of unknown purpose is more like demands than like links."""
    own = {heading(name).stem for name in (*RATE_NAMES, "mbps")}
    headers = ({heading(cell).stem for cell in line.cells} for _, line in header_candidates(text))
    return bool(matrix_header(text)) or any(len(stems) > 2 and stems & own for stems in headers)


def matrix_header(text: Text, nodes: Collection[str] = ()) -> tuple[str, Line] | None:
    """The separator, and the row whose cells are nodes: known ones, or those that start the rows below it."""
    candidates: dict[str, list[Line]] = {}
    for separator, line in header_candidates(text):
        if not line.comment:
            candidates.setdefault(separator, []).append(line)
    for separator, start in candidates.items():
        filled = [[cell for cell in line.cells if cell] for line in start]
        for index, line in enumerate(start[:-1]):
            across = [cell for cell in line.cells[1:] if cell]
            if len(across) < 2 or starts_as_number(line.cells[0]):
                continue
            down = {cells[0] for cells in filled[index + 1 :]}
            known = sum(cell in nodes or cell in down for cell in across)
            values = [
                cell for cells in filled[index + 1 :] for cell in cells[1:] if cell.casefold() not in BLANKS
            ]
            # In a list of links or demands, half of these cells or more are names.
            numeric = 3 * sum(map(starts_as_number, values)) > 2 * len(values)
            if numeric and 2 * known > min(len(across), HEADER_WITHIN):
                return separator, line
    return None


def _read_matrix(
    text: Text, separator: str, header: Line, nodes: Collection[str]
) -> tuple[list[DraftDemand], list[str]]:
    body = [line for line in lines(text, separator) if line.number > header.number]
    data = [line.cells for line in body if not line.comment]
    margin = min(next(index for index, cell in enumerate(cells) if cell) for cells in data)
    no_corner = header.cells[margin:][:1] == [data[0][margin]] and max(map(len, data)) > len(header.cells)
    corner, *across = [""] * no_corner + header.cells[margin:] or [""]
    _check_side(across, [f"{text.name}:{header.number}"] * len(across), nodes)
    positions = [str(index) for index in range(len(across))]
    table = fill(
        Table(text.name, warnings=list(text.warnings)), [*[None] * margin, "src", *positions], body, separator
    )
    _check_side([row.text("src") for row in table.rows], [row.place for row in table.rows], nodes)
    table.units["mbps"] = heading(corner).unit
    if table.units["mbps"] is None:
        table.warnings.append("demands have no unit: read as Mbit/s, from each row's node to each column's")
    if not nodes and (odd := {row.text("src") for row in table.rows}.symmetric_difference(across)):
        table.warnings.append(f"names on only one side of the matrix ({some(sorted(odd))}): read as nodes")
    demands = []
    for row in table.rows:
        for position, dst in zip(positions, across, strict=True):
            cell = Row(table, row.line, {"mbps": row.cells.get(position, "")})
            try:
                mbps = cell.optional_number("mbps")
            except InputError as error:
                raise InputError(str(error).replace(": mbps: ", f": column {shown(dst)}: ", 1)) from None
            if mbps:
                demands.append(DraftDemand(None, row.text("src"), dst, mbps, row.place))
        limits.check_count(len(demands), limits.DEMANDS, "demands", row.place)
    return demands, table.warnings


def _check_side(names: list[str], places: list[str], nodes: Collection[str]) -> None:
    seen: set[str] = set()
    for name, place in zip(names, places, strict=True):
        if name in seen:
            raise InputError(f"{place}: node {shown(name)} is repeated")
        if nodes and name not in nodes:
            raise InputError(f"{place}: {unknown('node', name, nodes)}")
        seen.add(name)
