"""Reads how this machine's network interfaces are shaped, for a Mininet that runs beside the controller."""

import json
import os
import subprocess
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

_SHAPERS = ("htb", "tbf", "hfsc", "cake")
_SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])


class Interface(NamedTuple):
    """`has_priority` says that a filter picks out 802.1Q frames. It is None unless that was asked."""

    mac: str
    mtu: int
    is_shaped: bool
    has_priority: bool | None = None


def read_interfaces(macs: Mapping[str, str], with_filters: Collection[str]) -> dict[str, Interface]:
    """Those of these interfaces, given by name and address, that are here. It needs no privilege.

    Without `ip` and `tc`, none is found.
    """
    try:
        links = json.loads(_output("ip", "-json", "link", "show"))
        qdiscs = json.loads(_output("tc", "-json", "qdisc", "show"))
        shaped = {qdisc["dev"] for qdisc in qdiscs if _limits_rate(qdisc)}
        found = {}
        for link in links:
            if (name := link["ifname"]) in macs and macs[name] == link.get("address"):
                priority = _sorts_tags(name, qdiscs) if name in shaped and name in with_filters else None
                found[name] = Interface(link["address"], link["mtu"], name in shaped, priority)
        return found
    except (OSError, ValueError, KeyError, subprocess.SubprocessError):
        return {}


def _limits_rate(qdisc: dict[str, Any]) -> bool:
    return qdisc["kind"] in _SHAPERS or (qdisc["kind"] == "netem" and "rate" in qdisc.get("options", {}))


def _sorts_tags(name: str, qdiscs: list[dict[str, Any]]) -> bool:
    handles = (qdisc["handle"] for qdisc in qdiscs if qdisc["dev"] == name and "fifo" not in qdisc["kind"])
    return any(
        "802.1Q" in _output("tc", "filter", "show", "dev", name, "parent", handle) for handle in handles
    )


def _output(*command: str) -> str:
    environment = {**os.environ, "PATH": _SEARCH_PATH}
    return subprocess.run(
        command, capture_output=True, text=True, timeout=10, env=environment, check=False
    ).stdout
