"""Which service a packet belongs to, and which services a switch could not tell apart."""

from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from controller.packets import Header
from optimizer.model import Service
from optimizer.model.match import Address, Bits, Pattern, is_within

Ends = tuple[str, str | Address, int]
"""A service's first node, its last node or its `address`, and its IP version."""
MOST_VIEWS = 8
"""How many coarser indexes are kept for the services of one shape."""


class Claim(NamedTuple):
    """The packets that a service claims. Equal claims mean the same ingress rule."""

    src: str
    dst: str | IPv4Address
    pattern: Pattern

    @property
    def ends(self) -> Ends:
        return self.src, self.dst, self.pattern.version


def claim_of(service: Service) -> Claim:
    return Claim(service.src, service.address or service.dst, service.traffic.pattern)


class _Alike:
    """The services between two ends whose matches give the same fields, by as many bits.

    A view files them by fewer bits, so that all which overlap a match of another shape are found at once.
    """

    __slots__ = ("_views", "services")

    def __init__(self) -> None:
        self.services: dict[Bits, Service] = {}
        self._views: dict[Bits, dict[Bits, dict[Bits, None]]] = {}

    def add(self, pattern: Pattern, service: Service) -> None:
        self.services[pattern.values] = service
        for lengths, view in self._views.items():
            view.setdefault(pattern.cut_to(lengths), {})[pattern.values] = None

    def remove(self, pattern: Pattern) -> None:
        del self.services[pattern.values]
        for lengths, view in self._views.items():
            del view[start := pattern.cut_to(lengths)][pattern.values]
            if not view[start]:
                del view[start]

    def overlapping(self, own_lengths: Bits, pattern: Pattern) -> Iterator[Service]:
        common = tuple(map(min, own_lengths, pattern.lengths))
        if (view := self._views.pop(common, None)) is None:
            view = {}
            for values in self.services:
                start = Pattern(pattern.version, own_lengths, values).cut_to(common)
                view.setdefault(start, {})[values] = None
        self._views[common] = view  # the one used last comes last
        if len(self._views) > MOST_VIEWS:
            del self._views[next(iter(self._views))]
        return (self.services[values] for values in view.get(pattern.cut_to(common), ()))


class Claims:
    """Services by their ends and the shapes of their matches. A look-up's cost grows only with the shapes."""

    def __init__(self) -> None:
        self._filed: dict[Ends, dict[Bits, _Alike]] = {}

    def add(self, service: Service) -> None:
        claim = claim_of(service)
        shapes = self._filed.setdefault(claim.ends, {})
        shapes.setdefault(claim.pattern.lengths, _Alike()).add(claim.pattern, service)

    def remove(self, service: Service) -> None:
        claim = claim_of(service)
        shapes, pattern = self._filed.get(claim.ends, {}), claim.pattern
        alike = shapes.get(pattern.lengths)
        if alike and (filed := alike.services.get(pattern.values)) and filed.id == service.id:
            alike.remove(pattern)
            if not alike.services:
                del shapes[pattern.lengths]
            if not shapes:
                del self._filed[claim.ends]

    def exist_between(self, ends: Ends) -> bool:
        return ends in self._filed

    def claiming(self, src: str, dst: str | Address, header: Header) -> Service | None:
        """The narrowest service that a packet from node `src`, to a node or an address, belongs to."""
        return self.covering(src, dst, header.pattern)

    def covering(self, src: str, dst: str | Address, pattern: Pattern) -> Service | None:
        """The narrowest service between these ends that all packets of a pattern fit."""
        shapes = self._filed.get((src, dst, pattern.version), {})
        for lengths in sorted(shapes, key=sum, reverse=True):
            if is_within(lengths, pattern.lengths) and (
                service := shapes[lengths].services.get(pattern.cut_to(lengths))
            ):
                return service
        return None

    def clashing_with(self, service: Service) -> Iterator[Service]:
        """The services that a switch could not tell from this one."""
        claim = claim_of(service)
        pattern = claim.pattern
        for lengths, alike in self._filed.get(claim.ends, {}).items():
            if lengths == pattern.lengths and pattern.values in alike.services:
                yield alike.services[pattern.values]
            elif not (is_within(lengths, pattern.lengths) or is_within(pattern.lengths, lengths)):
                yield from alike.overlapping(lengths, pattern)
