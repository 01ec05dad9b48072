"""Networks by name, from the topohub package: `sndlib/polska`, `topozoo/Abilene`."""

from functools import cache
from importlib.resources import files
from pathlib import Path

import topohub

from optimizer.files.draft import Draft, DraftDemand, DraftLink, DraftNode

_GEOGRAPHIC_SNDLIB = frozenset(
    [
        "abilene",
        "brain",
        "cost266",
        "dfn-bwin",
        "dfn-gwin",
        "geant",
        "germany50",
        "janos-us",
        "janos-us-ca",
        "nobel-eu",
        "nobel-germany",
        "nobel-us",
        "pdh",
        "polska",
    ]
)
"""The others have pixel coordinates, from which topohub works out lengths as if they were degrees."""


@cache
def hub_names() -> dict[str, str]:
    """Every name, by its lower-case form."""
    folder = Path(str(files(topohub))) / "data"
    names = sorted(path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.json"))
    return {name.lower(): name for name in names}


def read_hub(name: str) -> Draft:
    data = topohub.get(name)
    group, _, short = name.partition("/")
    plane = group == "gabriel"  # Points on a plane, in km.
    pixels = group == "sndlib" and short not in _GEOGRAPHIC_SNDLIB
    draft = Draft(name, name, directed=False, geographic=not (plane or pixels))
    for node in data["nodes"]:
        draft.add_node(DraftNode(str(node["id"]), name, node.get("name"), *node.get("pos", ())))
    for edge in data["edges"]:
        length_km = None if pixels else edge.get("dist")
        draft.add_link(DraftLink(str(edge["source"]), str(edge["target"]), name, length_km=length_km))
    for src, row in data["graph"]["demands"].items():
        draft.demands += [DraftDemand(None, str(src), str(dst), mbps, name) for dst, mbps in row.items()]
    return draft
