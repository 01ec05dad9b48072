"""Demands in CSV: a list with one row for each, or a matrix with a row for each source."""

from collections.abc import Collection

from optimizer.errors import InputError, unknown
from optimizer.files import limits
from optimizer.files.draft import DraftDemand
from optimizer.files.messages import shown
from optimizer.files.quantities import heading
from optimizer.files.table import Line, Row, Table, fill, find_table, header_candidates, lines, missing_header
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
    if table := find_table(text, _COLUMNS, optional=["id"]):
        if table.units["mbps"] is None and any(not row.text("mbps")[-1].isalpha() for row in table.rows):
            table.warnings.append("demands have no unit: read as Mbit/s")
        return [
            DraftDemand(row.cells.get("id"), row.text("src"), row.text("dst"), row.number("mbps"), row.place)
            for row in table.rows
        ], table.warnings
    if found := matrix_header(text, nodes):
        return _read_matrix(text, *found, nodes)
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
        candidates.setdefault(separator, []).append(line)
    for separator, start in candidates.items():
        for index, line in enumerate(start[:-1]):
            across = [cell for cell in line.cells[1:] if cell]
            below = [row.cells for row in start[index + 1 :] if not row.comment]
            down = [next(filter(None, cells)) for cells in below]
            square = len(across) > 1 and down in (across[: len(down)], line.cells[: len(down)])
            square = square and len(down) >= min(len(across), 50) and max(map(len, below)) > 2
            known = len(across) > 1 and 2 * sum(cell in nodes for cell in across) > len(across)
            if below and (known or square) and _numeric(below[:1] if known else below):
                return separator, line
    return None


def _numeric(rows: list[list[str]]) -> bool:
    """Whether nothing but the first cell of each row is a word. In an edge list, the second is one too."""
    cells = (cell for row in rows for cell in [cell for cell in row if cell][1:])
    return not any(cell[0].isalpha() and cell.casefold() not in ("na", "n/a", "nan") for cell in cells)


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
