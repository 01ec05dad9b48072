"""Writing a network to a file."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from optimizer.errors import InputError
from optimizer.files.document import VERSION
from optimizer.files.draft import NetworkFile
from optimizer.files.graphml import graphml_text
from optimizer.files.own import network_to_data
from optimizer.files.text import write_text
from optimizer.files.tree import scalar

SUFFIXES = (".yaml", ".yml", ".json", ".graphml")


def write_network(found: NetworkFile, path: str | Path) -> list[str]:
    """Write in the format that the extension names. Returns warnings about what that format cannot hold."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: the extension must be one of {', '.join(SUFFIXES)}")
    lost = ["hosts and single cables are not written, only switches and links"] if found.cabling else []
    if suffix == ".graphml":
        write_text(path, graphml_text(found.network))
        return ["GraphML has no place for demands: they are not written"] if found.demands else lost
    data = {"version": VERSION, **network_to_data(found.network, found.demands)}
    write_text(
        path, json.dumps(data, indent=1, ensure_ascii=False) + "\n" if suffix == ".json" else yaml_text(data)
    )
    return lost


def yaml_text(data: Any) -> str:
    """YAML that reads back the same here and in other parsers, with each innermost record on one line."""
    return yaml.dump(
        data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=4096
    )


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        plain = scalar(text) == text and not re.search(r"[\u2028\u2029]", text)
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=None if plain else '"')


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_multi_representer(int, lambda dumper, number: dumper.represent_int(int(number)))
_Dumper.add_multi_representer(float, lambda dumper, number: dumper.represent_float(float(number)))
