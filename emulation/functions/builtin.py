"""The process of a built-in function: `python -m emulation.functions.builtin NAME NODE_NUMBER RULES`."""

import json
import sys
from typing import Any

from emulation.functions.firewall import Firewall
from emulation.functions.function import Function, serve
from emulation.functions.monitor import Monitor
from emulation.functions.nat import PUBLIC, Nat


def built_in(name: str, node_number: int, rules: list[dict[str, Any]]) -> Function:
    """Any function with rules filters. NAT and TM go by their names, and the rest forward and count."""
    if rules:
        return Firewall(rules)
    if name == "NAT":
        return Nat(PUBLIC[node_number])
    return Monitor() if name == "TM" else Function()


if __name__ == "__main__":
    serve(built_in(sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3])))
