"""Errors that reach the user as one line."""

from collections.abc import Iterable
from difflib import get_close_matches


class SteadyflowError(Exception):
    """Something failed for a cause that the message names. The command line exits with status 1."""


class InputError(SteadyflowError):
    """The user's input is wrong: exit status 2, or HTTP 422."""


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is not among `known`, with the nearest match if there is one.

    >>> unknown("node", "warsw", ["Warsaw", "Poznan"])
    "unknown node 'warsw'; did you mean 'Warsaw'?"
    """
    folded = {choice.casefold(): choice for choice in known}
    message = f"unknown {what} {name[:80]!r}"
    if nearest := get_close_matches(name[:80].casefold(), folded, n=1):
        return f"{message}; did you mean {folded[nearest[0]]!r}?"
    if 0 < len(folded) <= 12:
        return f"{message}; choose from {', '.join(folded.values())}"
    return message
