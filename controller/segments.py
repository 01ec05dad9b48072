"""Learning switches between ours: which ports share one, and which of those must be blocked.

A learning switch expects each host on one side only. So, as under spanning tree, it is used only to join
parts of the network that no direct cable joins, and by one port of each part.
"""

from collections.abc import Callable, Hashable, Iterable

from networkx.utils import UnionFind

from controller.wiring import End


class Segments:
    """Each of `members` is two or more ports that hear each other's multicast, and not their LLDP.

    A cable between two ports of one switch counts as a segment too.
    """

    def __init__(self) -> None:
        self.members: list[frozenset[End]] = []

    def __contains__(self, end: End) -> bool:
        return any(end in ports for ports in self.members)

    def join(self, near: End, far: End) -> bool:
        """Note that two ports share a segment. True if that is news."""
        joined = frozenset((near, far)).union(*(ports for ports in self.members if {near, far} & ports))
        if joined in self.members:
            return False
        self.members = sorted([joined, *(ports for ports in self.members if not ports & joined)], key=min)
        return True

    def leave(self, is_gone: Callable[[End], bool]) -> None:
        left = (frozenset(end for end in ports if not is_gone(end)) for ports in self.members)
        self.members = [ports for ports in left if len(ports) > 1]

    def choose(
        self, cables: Iterable[tuple[int, int]], is_usable: Callable[[End], bool]
    ) -> tuple[tuple[tuple[End, ...], ...], frozenset[End]]:
        """The ports to use on each segment, and those to block. `cables` are the direct ones that work."""
        parts = UnionFind()
        for ends in cables if self.members else ():
            parts.union(*ends)
        in_use, blocked = [], set()
        for ports in self.members:
            segment: Hashable = ports
            chosen = []
            for end in sorted(ports):
                if is_usable(end) and parts[end[0]] != parts[segment]:
                    parts.union(end[0], segment)
                    chosen.append(end)
                else:
                    blocked.add(end)
            in_use += [tuple(chosen)] if chosen else []
        return tuple(in_use), frozenset(blocked)
