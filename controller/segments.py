"""Learning switches between ours: which ports share one, and which of those must be blocked.

A learning switch expects each host on one side only. So, as under spanning tree, it is used only to join
parts of the network that no direct cable joins, and by one port of each part.
"""

from collections.abc import Callable, Hashable, Iterable

from networkx.utils import UnionFind

from controller.wiring import End

MOST_MISSES = 3


class Segments:
    """Each of `members` is two or more ports that hear each other's multicast, and not their LLDP.

    A cable between two ports of one switch counts as a segment too.
    """

    def __init__(self) -> None:
        self.members: list[frozenset[End]] = []
        self._misses: dict[frozenset[End], int] = {}  # rounds of probes since two ports have heard each other

    def __contains__(self, end: End) -> bool:
        return any(end in ports for ports in self.members)

    def join(self, near: End, far: End) -> bool:
        """Note that two ports hear each other. True if that changes a segment."""
        is_new = (pair := frozenset((near, far))) not in self._misses
        self._misses[pair] = 0
        return is_new and self._regroup()

    def leave(self, is_gone: Callable[[End], bool]) -> None:
        if self._misses:
            self._misses = {pair: n for pair, n in self._misses.items() if not any(map(is_gone, pair))}
            self._regroup()

    def count_round(self, is_probed: Callable[[End], bool]) -> bool:
        """Part the ports that have long not heard each other, as no port shows a cut between two learning
        switches. True if that changes a segment."""
        counted = {pair: n + all(map(is_probed, pair)) for pair, n in self._misses.items()}
        self._misses = {pair: n for pair, n in counted.items() if n <= MOST_MISSES}
        return len(self._misses) < len(counted) and self._regroup()

    def _regroup(self) -> bool:
        groups = UnionFind()
        for pair in self._misses:
            groups.union(*pair)
        before, self.members = self.members, sorted(map(frozenset, groups.to_sets()), key=min)
        return self.members != before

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
