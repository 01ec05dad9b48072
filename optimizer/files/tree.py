"""YAML and JSON as plain data, within the limits, and the line on which a value stands.

YAML 1.1 would read Norway's `NO` as false and `010` as 8. Here only `true`, `false`, `null` and plain numbers
are anything but text, keys are always text, and a number remembers how it was typed in case it is a name.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import yaml

from optimizer.errors import InputError
from optimizer.files import limits
from optimizer.files.text import Text

Key = str | int

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_WORDS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_NUMBER = re.compile(
    r"(?P<whole>[-+]?[0-9]+)|(?P<hex>0x[0-9a-fA-F]+)|[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
)
_TAGS = {
    None,
    "!",
    *(f"tag:yaml.org,2002:{tag}" for tag in ["str", "int", "float", "bool", "null", "seq", "map"]),
}


class _AsTyped:
    typed: str

    def __str__(self) -> str:
        return self.typed


class _TypedInt(_AsTyped, int): ...


class _TypedFloat(_AsTyped, float): ...


def scalar(typed: str) -> Any:
    """The value of an unquoted word. `str()` of a number gives the word back.

    >>> scalar("NO"), scalar("1e3"), str(scalar("1e3"))
    ('NO', 1000.0, '1e3')
    """
    found = _NUMBER.fullmatch(typed) if len(typed) < 100 else None
    if not found:
        return _WORDS.get(typed, typed)
    value = int(typed, 16) if found["hex"] else int(typed) if found["whole"] else float(typed)
    if str(value) == typed:
        return value
    remembered = _TypedInt(value) if isinstance(value, int) else _TypedFloat(value)
    remembered.typed = typed
    return remembered


def parse_yaml(text: Text) -> Any:
    """The file's one document, or None if it is empty."""
    events = yaml.parse(text.content, _PARSER)
    builder = _Builder(events, text.name)
    try:
        documents = [builder.document() for event in events if isinstance(event, yaml.DocumentStartEvent)]
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # libyaml reads ahead, and may reach its own limit first.
            raise _too_deep(text.name) from None
        raise InputError(_syntax_error(error, text)) from None
    except yaml.YAMLError as error:
        raise InputError(f"{text.name}: not valid YAML: {str(error).splitlines()[0]}") from None
    documents = [document for document in documents if document is not None]
    if len(documents) > 1:
        raise InputError(f"{text.name}: holds {len(documents)} YAML documents, divided by ---; expected one")
    return documents[0] if documents else None


def parse_json(text: Text) -> Any:
    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        built = dict(pairs)
        if len(built) < len(pairs):
            seen: set[str] = set()
            for key, _ in pairs:
                if key in seen:
                    raise InputError(_repeat_in_json(text, key))
                seen.add(key)
        return built

    def constant(word: str) -> None:
        found = re.search(rf"[:,\[]\s*({word})\s*[,\]}}]", text.content)
        raise InputError(f"{text.place(found.start(1) if found else 0)}: {word} is not a usable number")

    try:
        data = json.loads(
            text.content,
            object_pairs_hook=mapping,
            parse_constant=constant,
            parse_float=scalar,
        )
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        raise InputError(f"{text.name}:{error.lineno}: not valid JSON: {cause}") from None
    except ValueError:
        raise InputError(f"{text.name}: a number has thousands of digits") from None
    except RecursionError:
        raise _too_deep(text.name) from None
    check_nesting(data, text.name)
    return data


def check_nesting(data: Any, name: str) -> None:
    level = [data]
    for _ in range(limits.NESTING + 1):
        nested = {id(item): item for item in level if isinstance(item, dict | list | tuple)}.values()
        if not nested:
            return
        level = [child for item in nested for child in (item.values() if isinstance(item, dict) else item)]
    raise _too_deep(name)


def line_of(text: Text, keys: Sequence[Key]) -> int | None:
    """The line of the value at `keys`, or of the last of its parents that is there.

    The text is parsed again, so that reading a good file spends no time or memory on places.
    """
    events = yaml.parse(text.content, _PARSER)
    line = None
    try:
        event: Any = next(event for event in events if isinstance(event, yaml.NodeEvent))
        for key in keys:
            line = event.start_mark.line + 1 if line is None else line
            child = _child(events, event, key)
            if child is None:
                break
            line, event = child
    except (yaml.YAMLError, StopIteration):
        return None
    return line


def _child(events: Iterator[Any], parent: Any, key: Key) -> tuple[int, Any] | None:
    if not isinstance(parent, yaml.CollectionStartEvent):
        return None
    for index, event in enumerate(events):
        if isinstance(event, yaml.CollectionEndEvent):
            break
        label: Any = index
        value = event
        if isinstance(parent, yaml.MappingStartEvent):
            label, value = getattr(event, "value", None), next(events)
        if label == key:
            return event.start_mark.line + 1, value
        depth = int(isinstance(value, yaml.CollectionStartEvent))
        while depth:
            inner = next(events)
            depth += isinstance(inner, yaml.CollectionStartEvent) - isinstance(inner, yaml.CollectionEndEvent)
    return None


class _Builder:
    """Builds data from the parser's events, so that a limit stops the parser as soon as it is passed."""

    def __init__(self, events: Iterator[Any], name: str) -> None:
        self.events = events
        self.name = name
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0
        self.aliased = 0

    def document(self) -> Any:
        data = self._value(next(self.events), 1)
        if self.aliased:
            check_nesting(data, self.name)
        return data

    def _place(self, event: Any) -> str:
        return f"{self.name}:{event.start_mark.line + 1}"

    def _value(self, event: Any, depth: int, key: str = "") -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag not in _TAGS:
            raise InputError(f"{self._place(event)}: the YAML tag {event.tag[:80]!r} is not supported")
        before = self.values
        self.values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            quoted = event.style if event.tag is None else event.tag.endswith(("!", ":str"))
            value = event.value if quoted else scalar(event.value)
        elif depth > limits.NESTING:
            raise _too_deep(self._place(event))
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(depth + 1, key)
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.values - before)
        return value

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _list(self, depth: int, key: str) -> list[Any]:
        known = {"nodes": limits.NODES, "links": limits.LINKS, "events": limits.EVENTS}
        limit, what = (known[key], key) if key in known else (limits.ROWS, "items in a list")
        items: list[Any] = []
        for event in self._members():
            if len(items) == limit:
                limits.check_count(limit + 1, limit, what, self._place(event))
            items.append(self._value(event, depth))
        return items

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key in self._members():
            if not isinstance(key, yaml.ScalarEvent):
                raise InputError(f"{self._place(key)}: a key must be plain text")
            if key.value in own:
                raise InputError(f"{self._place(key)}: key {key.value[:80]!r} is repeated")
            value = self._value(next(self.events), depth, key.value)
            if key.value != "<<" or key.style:
                own[key.value] = value
                continue
            for base in reversed(value if isinstance(value, list) else [value]):
                if not isinstance(base, dict):
                    raise InputError(f"{self._place(key)}: << needs a mapping to merge")
                merged.update(base)
        return {**merged, **own} if merged else own

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise InputError(
                f"{self._place(event)}: alias *{event.anchor[:80]} has no finished anchor above it"
            )
        value, size = self.anchors[event.anchor]
        self.values += size
        self.aliased += size
        limits.check_count(self.aliased, limits.ALIAS_VALUES, "values from YAML aliases", self._place(event))
        return value


def _too_deep(place: str) -> InputError:
    return InputError(f"{place}: nested deeper than the limit of {limits.NESTING} levels")


def _repeat_in_json(text: Text, key: str) -> str:
    """Python's JSON parser knows no lines, but JSON is YAML too."""
    try:
        parse_yaml(text)
    except InputError as error:
        if str(error).endswith("is repeated"):
            return str(error)
    return f"{text.name}: key {key[:80]!r} is repeated"


def _syntax_error(error: yaml.MarkedYAMLError, text: Text) -> str:
    line = error.problem_mark.line if error.problem_mark else 0
    cause = error.problem
    if re.match(r" *\t", "".join(text.content.split("\n")[line : line + 1])):
        cause = "a tab is used for indentation; use spaces"
    elif error.context and error.context_mark and error.context_mark.line != line:
        cause = f"{cause} {error.context} from line {error.context_mark.line + 1}"
    return f"{text.name}:{line + 1}: not valid YAML: {cause}"
