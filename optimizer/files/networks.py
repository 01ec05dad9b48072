"""Finding a network by name, path or generator, and the options that adjust it."""

import os
import random
import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, create_model, field_validator

from optimizer.errors import InputError
from optimizer.files import formats, rules
from optimizer.files.document import Document
from optimizer.files.draft import Draft, NetworkFile
from optimizer.files.generators import GENERATORS, Generator
from optimizer.files.hub import hub_names, read_hub
from optimizer.files.own import Failures, read_own
from optimizer.files.text import read_text
from optimizer.files.tree import Key, scalar
from optimizer.model.fields import Amount, Count, Mbps, Name

Capacity = Annotated[Mbps, Field(gt=0)]
FileName = Annotated[str, Field(min_length=1, max_length=4096, pattern=r"^[^\x00-\x1f]+$")]
WAXMAN_CAPACITY_MBPS = (100.0, 1000.0)


class Options(Failures):
    """The mapping form of `network`, less a generator's own keys."""

    source: FileName
    capacity_mbps: Capacity | tuple[Capacity, Capacity] | None = None
    default_capacity_mbps: Capacity | None = None
    delay_ms: Amount | None = None
    cores: Count | None = None
    resources: dict[Name, Amount] | None = None
    seed: Count = 0
    encoding: Name | None = None

    @field_validator("capacity_mbps")
    @classmethod
    def _low_to_high(cls, capacity: Any) -> Any:
        if isinstance(capacity, tuple) and capacity[0] > capacity[1]:
            raise ValueError("a range runs from low to high")
        return capacity


_WITH_OPTIONS: dict[str, Any] = {
    name: create_model(name, __base__=(Options, model)) for name, model in GENERATORS.items()
}


def load_network(source: str | Path, **overrides: Any) -> NetworkFile:
    """A network by topohub name, generator or path; the path may be a scenario's. Raises InputError.

    `overrides` are the keys of the mapping form.

    >>> len(load_network("ring", nodes=5, capacity_mbps=20).network.links)
    5
    """
    given = {key: value for key, value in overrides.items() if value is not None}
    return network_at(Document({**given, "source": str(source)}), ())


def network_from_draft(draft: Draft, **overrides: Any) -> NetworkFile:
    """The network of a draft that no file holds. `overrides` are as for `load_network`. Raises InputError."""
    given = {key: value for key, value in overrides.items() if value is not None}
    options = Document({**given, "source": draft.source}).parse(Options)
    return _adjust(_build(draft, options), options, random.Random(options.seed))


def network_at(document: Document, keys: Sequence[Key], opened: tuple[str, ...] = ()) -> NetworkFile:
    """`opened` lists the files that led here, each naming the next as its network."""
    value = document.get(*keys)
    if isinstance(value, dict) and "source" not in value and value.keys() & {"nodes", "links"}:
        return rules.build(read_own(document, keys))
    if not isinstance(value, str | dict):
        raise document.error("expected a network's name, a path, or nodes and links", *keys)
    source = value if isinstance(value, str) else value.get("source")
    given = {"source": source} if isinstance(value, str) else value
    generator, typed = _generator_in(source, document, keys)
    spelt_out = replace(document, data=_nested(keys, {**typed, **given}), name=document.name or str(source))
    options: Options = spelt_out.parse(_WITH_OPTIONS[generator] if generator else Options, *keys)
    rng = random.Random(options.seed)
    notes = []
    if generator == "waxman" and not (options.capacity_mbps or options.default_capacity_mbps):
        options = options.model_copy(update={"capacity_mbps": WAXMAN_CAPACITY_MBPS})
        notes.append(
            "capacities are drawn from {:,g} to {:,g} Mbit/s, the default".format(*WAXMAN_CAPACITY_MBPS)
        )
    with document.at(*keys):
        found = (
            options.draft(options.source, rng)
            if isinstance(options, Generator)
            else _find(options, document, opened)
        )
        if isinstance(found, Draft):
            found = _build(found, options)
    found = replace(found, warnings=(*found.warnings, *notes))
    options.check({link.key for link in found.network.links}, list(found.network.node_index), document, *keys)
    return _adjust(found, options, rng)


def _nested(keys: Sequence[Key], value: Any) -> Any:
    """Data that holds `value` at `keys`, so that errors in it are placed as in the original."""
    for key in reversed(keys):
        value = {key: value}
    return value


def _generator_in(source: Any, document: Document, keys: Sequence[Key]) -> tuple[str | None, dict[str, Any]]:
    """The generator and options in text such as `waxman:30,seed=2` or `grid:3x4`."""
    name, _, rest = str(source).partition(":")
    if name.lower() not in GENERATORS or os.path.isfile(document.path(str(source))):
        return None, {}
    sizes = list(GENERATORS[name.lower()].model_fields)
    typed: dict[str, Any] = {}
    for item in filter(None, rest.replace(" ", "").split(",")):
        key, equals, value = item.partition("=")
        pairs = [(key, value)] if equals else list(zip(sizes, item.split("x", len(sizes) - 1), strict=False))
        for key, value in pairs:
            if key in typed:
                raise document.error(f"{key} is given twice in {source!r}", *keys)
            typed[key] = scalar(value)
    return name.lower(), typed


def _find(options: Options, document: Document, opened: tuple[str, ...]) -> Draft | NetworkFile:
    path = document.path(options.source)
    if not os.path.exists(path):
        if name := hub_names().get(options.source.lower()):
            return read_hub(name)
        if not re.search(r"\.\w+$", options.source):
            raise InputError(_unknown_source(options.source))
    if os.path.realpath(path) in opened:
        raise InputError(f"{path} names itself as its network")
    found = formats.read_any(read_text(path, options.encoding))
    if isinstance(found, Draft):
        return found
    if found.get("network") is None:
        raise found.error("found no network: expected nodes and links, or a scenario with the key 'network'")
    inner = network_at(found, ("network",), (*opened, os.path.realpath(path)))
    return replace(inner, warnings=(*found.warnings, *inner.warnings))


def _unknown_source(source: str) -> str:
    """Names are compared without their group, which would make any two in one group look alike."""
    group, _, short = source.lower().rpartition("/")
    names = sorted([*GENERATORS, *hub_names().values()], key=lambda name: name.startswith(f"{group}/"))
    by_short = {name.rpartition("/")[2].lower(): name for name in names}
    nearest = get_close_matches(short[:80], by_short, n=1, cutoff=0.7)
    hint = (
        f"did you mean {by_short[nearest[0]]!r}?"
        if nearest
        else "no file, generator or topohub network has that name"
    )
    return f"unknown network {source[:200]!r}; {hint}"


def _build(draft: Draft, options: Options) -> NetworkFile:
    if options.delay_ms is not None:
        for link in draft.links:
            link.delay_ms = options.delay_ms
    found = rules.build(draft, options.default_capacity_mbps, replaced=options.capacity_mbps is not None)
    return replace(found, cabling=draft.cabling and draft.cabling.fitted_to(found.network))


def _adjust(found: NetworkFile, options: Options, rng: random.Random) -> NetworkFile:
    def link_values() -> dict[str, Any]:
        values = options.model_dump(include={"capacity_mbps", "delay_ms"}, exclude_none=True)
        if isinstance(options.capacity_mbps, tuple):
            low, high = options.capacity_mbps
            values["capacity_mbps"] = min(high, max(low, round(rng.uniform(low, high), 1)))
        return values

    node_values = options.model_dump(include={"cores", "resources"}, exclude_none=True)
    network = replace(
        found.network,
        nodes=tuple(node.model_copy(update=node_values) for node in found.network.nodes),
        links=tuple(link.model_copy(update=link_values()) for link in found.network.links),
        **rules.failure_keys(options.key_links, options.fail_together),
    )
    cabling = found.cabling
    if cabling and options.delay_ms is not None:
        cables = tuple(replace(cable, delay_ms=options.delay_ms) for cable in cabling.cables)
        cabling = replace(cabling, cables=cables)
    return replace(found, network=network, cabling=cabling and cabling.fitted_to(network))
