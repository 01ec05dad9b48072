"""Pickles for the line between the controller and its workers: quick to read, and small once read.

A plain pickle gives each booking its own copy of every field name, node name and path. Among 50,000 services
that is a quarter of all memory, in each process.
"""

import io
import pickle
import sys
from dataclasses import fields
from functools import cache, lru_cache
from operator import attrgetter
from typing import Any

from pydantic import BaseModel

from optimizer.model import Allocation, Booking, Detour, Match, Service, Tunnel


def dumps(message: Any) -> bytes:
    """What `pickle.loads` turns back into an equal message."""
    buffer = io.BytesIO()
    _Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(message)
    return buffer.getvalue()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind in (Allocation, Booking):
            return kind, _getter(kind)(value)
        if kind in (Tunnel, Detour):
            return _with_shared_paths, (kind, *_getter(kind)(value))
        if isinstance(value, (Service, Match)):
            return _record, (kind, _mask(kind, frozenset(value.model_fields_set)), *_getter(kind)(value))
        return NotImplemented


@cache
def _getter(kind: Any) -> Any:
    """Gives an object's fields, in the order of its class."""
    names = kind.model_fields if issubclass(kind, BaseModel) else (field.name for field in fields(kind))
    return attrgetter(*names)


@cache
def _mask(kind: type[BaseModel], given: frozenset[str]) -> int:
    return sum(1 << number for number, name in enumerate(kind.model_fields) if name in given)


def _with_shared_paths(kind: type, *values: Any) -> Any:
    if kind is Tunnel:
        return Tunnel(_shared(values[0]), *values[1:])
    return Detour(values[0], _shared(values[1]), *values[2:])


@lru_cache(maxsize=32_768)
def _shared(path: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sys.intern(str(node)) for node in path)


def _record(kind: type[BaseModel], given: int, *values: Any) -> BaseModel:
    """Records are frozen, so those that were given the same fields can share the set of their names."""
    names, given_names = _names(kind, given)
    shared = (sys.intern(value) if type(value) is str else value for value in values)
    record = kind.__new__(kind)
    record.__setstate__(
        {"__dict__": dict(zip(names, shared, strict=True)), "__pydantic_fields_set__": given_names}
        | {"__pydantic_extra__": None, "__pydantic_private__": None}
    )
    return record


@cache
def _names(kind: type[BaseModel], given: int) -> tuple[tuple[str, ...], set[str]]:
    names = tuple(kind.model_fields)
    return names, {name for number, name in enumerate(names) if given >> number & 1}
