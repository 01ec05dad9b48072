"""How much input is accepted. Each limit is far above real use, and is checked before the costly work."""

from optimizer.errors import InputError

FILE_BYTES = 64 * 2**20
BODY_BYTES = 2**20
NESTING = 64
ALIAS_VALUES = 5_000_000
"""Values that the aliases of one YAML file may stand for, all together."""
NODES = 20_000
LINKS = 200_000
EVENTS = 500_000
DEMANDS = EVENTS
ROWS = 2_000_000
"""Of a table, or of any list in YAML. A spreadsheet may save a million empty ones."""
ELEMENTS = 2_000_000
"""Of an XML or a GML file."""


def check_count(count: int, limit: int, what: str, place: str) -> None:
    if count > limit:
        raise InputError(f"{place}: more than the limit of {limit:,} {what}")


def check_listed(tag: str, count: int, place: str) -> None:
    """Stop a parser of XML or GML at the node or link that is one too many."""
    if tag == "node":
        check_count(count, NODES, "nodes", place)
    elif tag in ("edge", "link"):
        check_count(count, LINKS, "links", place)
