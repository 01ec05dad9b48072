"""YAML or JSON data that knows where each of its values came from."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, overload

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError

from optimizer.errors import InputError
from optimizer.files import limits, tree
from optimizer.files.messages import diagnose, dotted, shown
from optimizer.files.text import Text, decode, read_text
from optimizer.files.tree import Key

if TYPE_CHECKING:
    from optimizer.files.draft import NetworkFile

T = TypeVar("T")
VERSION = 1


class PlacedError(InputError):
    """An InputError whose message starts with its file and place already."""


@dataclass(frozen=True)
class Document:
    """`data` is plain lists, mappings and scalars. Keys are text, and `str()` of a number is as it was typed.

    Methods take the keys and list indices that lead to a value, as in `parse(Service, "events", 2, "add")`.
    """

    data: Any
    name: str = ""
    folder: Path = Path()
    text: Text | None = field(default=None, repr=False)

    @classmethod
    def from_data(cls, data: Any, name: str = "", folder: str | Path = ".") -> Document:
        tree.check_nesting(data, name or "data")
        return cls(data, name, Path(folder))

    @classmethod
    def from_json(cls, body: bytes, name: str = "request") -> Document:
        """A request body. Raises InputError if it is too long, repeats a key or holds NaN."""
        limits.check_count(len(body), limits.BODY_BYTES, "bytes", name)
        return cls(tree.parse_json(decode(body, name, "utf-8")), name)

    @classmethod
    def from_text(cls, text: Text) -> Document:
        """JSON if the name says so, and otherwise YAML."""
        if not text.content.strip():
            raise InputError(f"{text.name}: the file is empty")
        folder = Path(text.name).parent
        if text.name.lower().endswith((".json", ".json.gz", ".mn", ".mn.gz")):
            return cls(tree.parse_json(text), text.name, folder, text)
        if text.content.lstrip().startswith("{"):
            with suppress(InputError):  # Nearly all JSON is YAML too, but this parser is far quicker.
                return cls(tree.parse_json(text), text.name, folder, text)
        return cls(tree.parse_yaml(text), text.name, folder, text)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.text.warnings if self.text else ()

    def get(self, *keys: Key) -> Any:
        """The value at those keys, or None."""
        value = self.data
        for key in keys:
            if isinstance(value, dict):
                value = value.get(key)
            elif isinstance(value, list | tuple) and isinstance(key, int) and key < len(value):
                value = value[key]
            else:
                return None
        return value

    @overload
    def parse(self, expected: type[T], *keys: Key) -> T: ...

    @overload
    def parse(self, expected: Any, *keys: Key) -> Any: ...

    def parse(self, expected: Any, *keys: Key) -> Any:
        """Validate the value at those keys as a pydantic type. An absent section counts as an empty one."""
        value = self.get(*keys)
        try:
            if value is None:
                with suppress(ValidationError):
                    return _adapter(expected).validate_python(None)
            return _adapter(expected).validate_python({} if value is None else value)
        except ValidationError as error:
            below, cause = diagnose(error, expected)
            if value is None and not below and cause.endswith("a mapping"):
                cause = "a value is missing"
            raise self.error(cause, *keys, *below) from None
        except InputError as error:
            raise self.error(str(error), *keys) from None

    def place(self, *keys: Key) -> str:
        line = tree.line_of(self.text, keys) if self.text else None
        return ": ".join(filter(None, (f"{self.name}:{line}" if line else self.name, dotted(keys))))

    def error(self, message: str, *keys: Key) -> InputError:
        """An error to raise: `file:line: events[2].add.mbps: message`."""
        return PlacedError(": ".join(filter(None, (self.place(*keys), message))))

    @contextmanager
    def at(self, *keys: Key) -> Iterator[None]:
        """Give this place to an InputError raised inside, such as that of `network.node(name)`."""
        try:
            yield
        except PlacedError:
            raise
        except InputError as error:
            raise self.error(str(error), *keys) from None

    def path(self, name: str) -> Path:
        """A file that the document names. Relative paths count from the document's folder."""
        path = self.folder / os.path.expanduser(name)
        return path if os.path.exists(path) else self.folder / os.path.expanduser(name.replace("\\", "/"))

    def check_version(self, *keys: Key) -> None:
        """Refuse a `version` other than ours. A file without one is taken to be current."""
        version = self.get(*keys, "version")
        if version is not None and str(version) not in (f"{VERSION}", f"{VERSION}.0"):
            raise self.error(f"this release reads version {VERSION}, not {shown(version)}", *keys, "version")

    def network(self, *keys: Key) -> NetworkFile:
        """The network at those keys: a name, a path, a mapping with `source`, or `nodes` and `links`."""
        from optimizer.files.networks import network_at  # That module reads documents in its turn.

        return network_at(self, keys)


def read_document(path: str | Path) -> Document:
    """Read a YAML or JSON file. Raises InputError."""
    return Document.from_text(read_text(path))


def _adapter(expected: Any) -> TypeAdapter[Any]:
    try:
        return _cached_adapter(expected)
    except TypeError:  # An annotation with unhashable metadata.
        return _cached_adapter.__wrapped__(expected)


@lru_cache(maxsize=256)
def _cached_adapter(expected: Any) -> TypeAdapter[Any]:
    try:
        return TypeAdapter(expected, config=ConfigDict(coerce_numbers_to_str=True, allow_inf_nan=False))
    except PydanticUserError:  # A model brings its own configuration.
        return TypeAdapter(expected)
