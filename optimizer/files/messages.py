"""Pydantic's validation errors as one line: the place, then the cause."""

import re
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from optimizer.errors import unknown
from optimizer.files.tree import Key

_EXPECTED = {
    **dict.fromkeys(("model_type", "dict_type", "model_attributes_type"), "a mapping of keys to values"),
    **dict.fromkeys(("list_type", "tuple_type", "set_type", "frozen_set_type"), "a list"),
    **dict.fromkeys(("float_type", "float_parsing"), "a number"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    "finite_number": "a finite number",
    "string_type": "text",
}


def explain(error: ValidationError, expected: Any) -> str:
    """The first thing wrong with data that failed to validate as the type `expected`."""
    keys, cause = diagnose(error, expected)
    return f"{dotted(keys)}: {cause}" if keys else cause


def diagnose(error: ValidationError, expected: Any) -> tuple[list[Key], str]:
    """The keys that lead to the fault, and its cause."""
    faults = [(*_follow(expected, detail["loc"]), detail) for detail in error.errors(include_url=False)[:200]]
    keys, models, detail = faults[0]
    # Each arm of a union reports. The arm that got furthest is the one that the user meant.
    keys, models, detail = max(
        (fault for fault in faults if fault[0][: len(keys)] == keys),
        key=lambda fault: (len(fault[0]), fault[2]["type"] not in _EXPECTED),
    )
    # A misspelt key is also reported as a missing one, or trips a check of the whole record.
    for fault in faults:
        if fault[2]["type"] == "extra_forbidden" and fault[0][:-1] == keys[: len(fault[0]) - 1]:
            keys, models, detail = fault
            break
    if detail["type"] == "extra_forbidden" and str(keys[-1])[:1].isdigit() and detail["input"] is None:
        return keys[
            :-1
        ], f"a comma cuts a number before {shown(keys[-1])}; write a decimal point, and no commas"
    if detail["type"] == "extra_forbidden":
        return keys, unknown("key", str(keys[-1]), (name for model in models for name in _fields(model)))
    if detail["type"] == "missing" and keys:
        if isinstance(keys[-1], int):
            return keys[:-1], f"too few items in {shown(detail['input'])}"
        return keys[:-1], f"key {keys[-1]!r} is missing"
    return keys, _cause(detail)


def dotted(keys: Sequence[Key]) -> str:
    """
    >>> dotted(["events", 2, "add"])
    'events[2].add'
    """
    parts = (
        f".{key}" if re.fullmatch(r"[^\W\d][\w-]{0,80}", str(key)) else f"[{shown(key)}]" for key in keys
    )
    return "".join(parts).removeprefix(".")


def shown(value: Any) -> str:
    """A user's value, short and on one line."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if value is None or isinstance(value, bool):
        return {None: "nothing", True: "true", False: "false"}[value]
    return (
        repr(value if len(value) <= 60 else f"{value[:60]}...") if isinstance(value, str) else str(value)[:60]
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[str]) -> str:
    """The first few names, for a warning that must stay on one line."""
    return ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")


def _cause(detail: ErrorDetails) -> str:
    kind, value = detail["type"], detail["input"]
    if kind in ("value_error", "assertion_error"):
        return detail["msg"].partition(", ")[2]
    if kind == "literal_error" and isinstance(value, str):
        return unknown("value", value, re.findall(r"'([^']*)'", detail["ctx"]["expected"]) or ["?"])
    if kind == "string_type" and isinstance(value, bool):
        return f"expected text, not {shown(value)}; put it in quotes"
    if kind == "float_parsing" and re.fullmatch(r"\d+,\d+", str(value)):
        return f"expected a number, not {shown(value)}; write a decimal point, and no commas"
    if kind in _EXPECTED:
        return f"expected {_EXPECTED[kind]}, not {shown(value)}"
    message = re.sub(r"^(Input|String|Tuple|List|Value) should", "must", detail["msg"])
    message = message.replace(" after validation", "")
    return message if kind in ("too_long", "too_short") else f"{message}, not {shown(value)}"


def _follow(expected: Any, location: Sequence[Key]) -> tuple[list[Key], list[type[BaseModel]]]:
    """The location without the labels of union arms, and the models that its last key was looked up in."""
    keys: list[Key] = []
    models: list[type[BaseModel]] = []
    current = list(_arms(expected))
    labelled = False
    for part in location:
        here = [arm for arm in current if _is_model(arm)]
        if part == "[key]" or (len(current) > 1 and not labelled):
            current = [model for model in here if re.search(rf"\b{model.__name__}\b", str(part))] or current
            labelled = True
            continue
        keys.append(part)
        below = (arm for parent in current for child in _children(parent, part) for arm in _arms(child))
        current, models, labelled = list(below), here, False
    return keys, models


def _is_model(annotation: Any) -> bool:
    return isinstance(annotation, type) and not get_origin(annotation) and issubclass(annotation, BaseModel)


def _arms(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from _arms(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, types.UnionType):
        for arm in get_args(annotation):
            yield from _arms(arm)
    elif annotation is not type(None):
        yield annotation


def _children(parent: Any, key: Key) -> Iterable[Any]:
    arguments = [argument for argument in get_args(parent) if argument is not Ellipsis]
    if arguments and isinstance(key, int):
        return [arguments[min(key, len(arguments) - 1)]]
    if get_origin(parent) in (dict, Mapping):
        return arguments[-1:]
    if _is_model(parent) and key in _fields(parent):
        return [_fields(parent)[str(key)]]
    return []


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}
