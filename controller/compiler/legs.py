"""A tunnel as linked legs, each named by the whole rest of its walk, backups included."""

import hashlib
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from optimizer.model import Detour, Placement


class Leg(NamedTuple):
    """Out of a port of `node`, to the next node or through a function and back.

    `otherwise` is taken if that port is down. `label` is the name of the leg's label among all numbers.
    On a link, the label is a VLAN id if the leg is `tagged`, and otherwise part of the destination address.
    `via` is the midpoint of its cable, if that has one.
    """

    node: str
    to: str
    function: str | None
    then: "Leg | None"
    otherwise: "Leg | None"
    digest: str
    label: str
    functions_ahead: bool
    tagged: bool
    via: str | None = None

    @property
    def ways(self) -> "tuple[Leg, ...]":
        """The leg itself, and its detour if it has one."""
        return (self, self.otherwise) if self.otherwise else (self,)


def digest(*parts: Any) -> str:
    """Stored numbers are filed under digests, so what goes into them is part of the store's format."""
    return hashlib.blake2b("\n".join(map(str, parts)).encode(), digest_size=10).hexdigest()


def first_leg(
    path: Sequence[str],
    functions: Sequence[Placement],
    detours: Sequence[Detour] = (),
    tagged: bool = True,
    midpoints: Collection[str] = (),
) -> Leg | None:
    """The first leg of a walk, linked to all that follow."""
    backups = {
        detour.hop: first_leg(detour.path, detour.functions, midpoints=midpoints) for detour in detours
    }
    leg: Leg | None = None
    for hop in reversed(range(len(path))):
        if hop + 1 < len(path) and path[hop] not in midpoints:
            leg = _before(leg, path[hop], path[hop + 1], None, backups.get(hop), tagged)
            if leg.to in midpoints:
                leg = leg._replace(to=path[hop + 2], via=leg.to)
        for place in reversed(functions):
            if place.hop == hop:
                leg = _before(leg, path[hop], path[hop], place.name, None, tagged)
    return leg


def _before(
    then: Leg | None, node: str, to: str, function: str | None, otherwise: Leg | None, tagged: bool
) -> Leg:
    rest = then.digest if then else None if tagged else "untagged"
    names = _names(node, to, function, rest, otherwise.digest if otherwise else None)
    functions_ahead = bool(function or (then and then.functions_ahead))
    return Leg(node, to, function, then, otherwise, *names, functions_ahead, tagged)


@lru_cache(maxsize=16_384)
def _names(
    node: str, to: str, function: str | None, then: str | None, otherwise: str | None
) -> tuple[str, str]:
    return digest(
        node, to, function or "", then, otherwise
    ), f"labels from {node} to {function or to}\n{then or ''}"
